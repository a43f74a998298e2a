/** eig_curves.py's picture, computed in the page. */

/** @import { Json, Mark, Spec, State, View } from "./types.d.ts" */
import { lossOf, nested, quadrature, twinRandom } from "./estimators.js";
import { reused } from "./fast.js";
import { DRUG, LOCATION, outcomesOf, thetaOf } from "./models.js";
import { fitted, hold, points, trace } from "./plot.js";
import { fixed, formulas, IMQ, POWER, RECOMMENDED, SCORE } from "./words.js";

const PINNED = ["problem", "loss", "omega", "c", "shift", "spread"];

/** @type {Map<string, {key: string, value: unknown}>} */
const latest = new Map();

/** Reuse a slot's last result while its key stays the same. @template T @param {string} slot @param {unknown[]} parts @param {() => T} compute @returns {T} */
function keep(slot, parts, compute) {
  const key = parts.join();
  if (latest.get(slot)?.key !== key) latest.set(slot, { key, value: compute() });
  return /** @type {T} */ (latest.get(slot)?.value);
}

/** @param {State} state */
const priorOf = ({ problem, shift, spread }) => [problem, shift, spread];

/** The outcomes at each design, under n fixed points of the prior. @param {State} state @param {Json} data @param {number} n @param {number[][]} designs */
function outcomesAt(state, data, n, designs) {
  return keep(`outcomes ${n}`, priorOf(state), () => {
    const { problem, shift, spread } = state, facts = data.problems[problem];
    const white = facts.white[n].map((/** @type {number[]} */ row) => new Float64Array(row));
    const theta = thetaOf(problem, facts, shift, spread, white);
    return designs.map(([xi, xi2], k) => outcomesOf(`${k}`, problem, facts.model, theta, xi, xi2));
  });
}

/** @param {string} slot @param {State} state @param {Json} data @returns {number[]} */
function curveOf(slot, state, data) {
  const loss = lossOf(state.loss, state.omega, state.c, data.mixture);
  return keep(slot, [...priorOf(state), ...Object.values(loss)], () => {
    /** @type {number[]} */
    const line = data.problems[state.problem].line.slice(state.problem === DRUG ? 0 : 20);
    const values = outcomesAt(state, data, data.curve.n_points, line.map((xi) => [xi]))
      .map((p) => quadrature(loss, p, data.curve));
    return state.problem === DRUG ? values : [...values.slice(1).reverse(), ...values];
  });
}

/** The 17 × 17 map, row by row, from one quadrant. @param {State} state @param {Json} data */
function mapOf(state, data) {
  const loss = lossOf(state.loss, state.omega, state.c, data.mixture);
  const designs = Array.from({ length: 81 }, (_, k) => [k % 9 / 2, Math.floor(k / 9) / 2]);
  const quadrant = outcomesAt(state, data, data.map.n_points, designs)
    .map((p) => quadrature(loss, p, data.map));
  const x = Array.from({ length: 289 }, (_, k) => k % 17 / 2 - 4);
  const y = x.map((_, k) => Math.floor(k / 17) / 2 - 4);
  return { x, y, values: x.map((xi, k) => quadrant[18 * Math.abs(y[k]) + 2 * Math.abs(xi)]) };
}

/** The 5%, 50% and 95% quantiles of the mean. @param {State} state @param {Json} data */
function expected(state, data) {
  return keep("expected", priorOf(state), () => {
    const designs = data.problems[state.problem].line.map((/** @type {number} */ xi) => [xi]);
    const sorted = outcomesAt(state, data, 256, designs).map(({ mean }) => mean.toSorted());
    return [0.05, 0.5, 0.95].map((share) => {
      const k = Math.floor(255 * share), t = 255 * share - k;
      return sorted.map((means) => (1 - t) * means[k] + t * means[k + 1]);
    });
  });
}

/** The paper's estimator, with draws of its own at each design. @param {State} state @param {Json} data */
function dotsOf(state, data) {
  const { problem, shift, spread } = state, facts = data.problems[problem];
  /** @type {number[]} */
  const designs = facts.dots;
  const white = keep("white", [problem], () => {
    const normal = twinRandom(), { n_outer, n_inner } = data.paper, p = facts.mean.length;
    const rows = (/** @type {number} */ n) => {
      const all = normal(p * n);
      return Array.from({ length: p }, (_, k) => all.subarray(k * n, (k + 1) * n));
    };
    return designs.map(() => ({ sets: [rows(n_outer), rows(n_inner)], noise: normal(n_outer) }));
  });
  const draws = keep("draws", priorOf(state), () =>
    white.map(({ sets, noise }, k) => {
      const [outer, inner] = sets.map((rows) =>
        outcomesOf(
          `dot ${k}`,
          problem,
          facts.model,
          thetaOf(problem, facts, shift, spread, rows),
          designs[k],
        )
      );
      const { mean, precision } = outer, y = reused(`y ${k}`, noise.length);
      for (let i = 0; i < y.length; i++) y[i] = mean[i] + noise[i] / Math.sqrt(precision[i]);
      return { outer, inner, y };
    }));
  const loss = lossOf(state.loss, state.omega, state.c, data.mixture);
  return draws.map((each, k) => ({ xi: designs[k], ...nested(loss, each, data.paper) }));
}

/** @param {string} pin @returns {State} */
const unpack = (pin) =>
  Object.fromEntries(pin.split(",").map((text, k) => [PINNED[k], k < 2 ? text : parseFloat(text)]));

/** @param {State} state @returns {string[]} */
const pinsOf = (state) => state.pins.split(";").filter(Boolean);

/** @param {State} state */
const otherPins = (state) => pinsOf(state).filter((pin) => !pin.startsWith(state.problem));

/** @param {State} pin */
function pinWords({ loss, omega, c, shift, spread }) {
  const settings = (loss === RECOMMENDED ? "" : `, ω = ${omega}`) +
    (loss === IMQ ? `, c = ${c}` : "");
  return `Pinned: ${loss}${settings}, prior shift ${shift} and sd × ${spread}.`;
}

/** @param {State} state @param {Json} data */
function whyAbove({ problem, loss, omega }, { notes, problems }) {
  if (loss === POWER) return notes.above.replace("{}", `ω = ${omega}`);
  if (problem === DRUG) return notes["above, uneven"];
  const [words, power] = loss === IMQ ? ["up to 2ω³/σ²", 3] : ["2ω/σ²", 1];
  const times = 2 * omega ** power / problems[problem].model.sigma ** 2;
  return notes.above.replace("{}", `${words} = ${fixed(times)}`);
}

/** @param {State} state @param {Json} data */
function formulaOf({ loss, omega, c }, data) {
  if (loss === IMQ) return formulas.imq(omega, `{${omega}}`, `{${c}}`);
  if (loss === RECOMMENDED) return formulas.mixture(data.mixture);
  return loss === SCORE ? formulas.score(omega) : formulas.power(omega);
}

/** @param {number} at @param {number[]} x @param {number[]} y */
function interpolate(at, x, y) {
  const k = Math.max(1, x.findIndex((each) => each >= at));
  return y[k - 1] + (y[k] - y[k - 1]) * (at - x[k - 1]) / (x[k] - x[k - 1]);
}

/** @type {View["scene"]} */
function scene(state, { data, panels: stages }, _, faded = false) {
  const { problem, loss } = state, xi = data.problems[problem].line;
  const panels = [...stages[problem]], notes = [];
  const pin = pinsOf(state).map(unpack).find((each) => each.problem === problem);
  const pinned = pin && curveOf("pinned", pin, data);
  const bayes = curveOf("bayes", { ...state, loss: POWER, omega: 1 }, data);
  const gibbs = curveOf("gibbs", state, data), peak = Math.max(...gibbs);
  const best = gibbs.findLastIndex((value) => value > peak - 1e-9);
  const map = problem === LOCATION ? mapOf(state, data) : undefined;
  const peaks = {
    "its Gibbs EIG": peak,
    "highest Bayesian EIG": Math.max(...bayes),
    ...map && { "highest on the map": Math.max(...map.values) },
    ...pinned && { "pinned peak": Math.max(...pinned) },
  };
  const numbers = Object.fromEntries(
    Object.entries({ "best design": xi[best], ...peaks }).map(([name, x]) => [name, fixed(x)]),
  );
  panels[1] = hold(panels[1], Math.max(...Object.values(peaks)));
  const top = panels[1].ylim[1];

  /** @type {Mark[][]} */
  const [left, middle, right] = [[], [], []];
  middle.push(
    trace(xi, bayes, data.colours.Bayes, { width: 6, label: "Bayesian EIG" }),
    trace(xi, gibbs, data.colours[loss], { label: `Gibbs EIG: ${loss}` }),
    points("*", [xi[best]], [peak], { colour: "#fff", label: "best design" }),
  );
  if (map) {
    const { x, y, values } = map, highest = Math.max(...values);
    const stars = [...values.keys()].filter((k) => values[k] > highest - 1e-9);
    left.push({ shape: "cells", x, y, map: { values, top, palette: data.palette } });
    if (stars.length <= 4) {
      left.push(points("*", stars.map((k) => x[k]), stars.map((k) => y[k]), { colour: "#fff" }));
    }
    left.push(trace([-4, 4], [0, 0], "#fff", { width: 1, dashes: "2 3" }));
  } else left.push(...fitted(xi, expected(state, data), "#666"));
  if (pin && pinned) {
    middle.push(trace(xi, pinned, "#4d4d4d", { width: 2.5, dashes: "7 4", label: "pinned" }));
    notes.push(pinWords(pin));
  }
  if (loss !== RECOMMENDED && gibbs.some((value, k) => value - bayes[k] > 0.02)) {
    notes.push(whyAbove(state, data));
  }
  if (peak > Math.log(data.curve.n_points) - 2) notes.push(data.notes.rough);
  if (peak < 0.02) notes.push(data.notes.flat);

  if (state.overlay) {
    if (!faded) latest.delete("dots");
    const dots = keep("dots", [problem], () => dotsOf(state, data)), at = dots.map((dot) => dot.xi);
    const [under, over] = [dots.filter((d) => d.value <= top), dots.filter((d) => d.value > top)];
    const label = "the paper's estimator", low = dots.filter((d) => d.lower <= top);
    const grey = { colour: "#999", label: "lower bound", faded };
    middle.push(points("o", low.map((d) => d.xi), low.map((d) => d.lower), grey));
    middle.push(points("o", under.map((d) => d.xi), under.map((d) => d.value), { label, faded }));
    if (over.length) {
      middle.push(
        points("^", over.map((d) => d.xi), over.map(() => top), { label: "higher still", faded }),
      );
    }
    const shares = dots.map((dot) => 100 * dot.ess / data.paper.n_outer);
    right.push(
      trace(at, shares, "#000", { width: 1.5, faded }),
      points("o", at, shares, { faded }),
    );
    numbers["lowest ESS (%)"] = Math.min(...shares).toFixed();
    if (dots.some((d) => d.value - d.lower > 0.5)) notes.push(data.notes.apart);
    if (Math.min(...shares) < 10) notes.push(data.notes.collapsed);
    else if (
      !faded && loss === IMQ &&
      dots.some((d) => Math.abs(d.value - interpolate(d.xi, xi, gibbs)) > 0.25)
    ) {
      notes.push(data.notes.cut);
    }
  }
  return { panels, marks: [left, middle, right], formula: formulaOf(state, data), numbers, notes };
}

/** @type {View} */
export const view = {
  main: [1],
  scene,
  idle: ({ loss }, { data }) => ({
    ...loss === RECOMMENDED && { omega: `fixed at ${data.mixture.omega}` },
    ...loss !== IMQ && { c: "not used" },
  }),
  buttons: {
    pin: (state) => ({ pins: [...otherPins(state), PINNED.map((k) => state[k]).join()].join(";") }),
    unpin: (state) => ({ pins: otherPins(state).join(";") }),
    reset: (_, spec) => spec.start,
  },
  objection(state, { controls }) {
    const known = (/** @type {State} */ pin) =>
      PINNED.every((name) =>
        controls.find((each) => each.name === name)?.options.includes(pin[name])
      );
    if (!pinsOf(state).map(unpack).every(known)) {
      return "pins must be as the Pin button makes them.";
    }
  },
};
