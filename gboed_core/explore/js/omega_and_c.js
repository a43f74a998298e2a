/** omega_and_c.py's picture. The EIG is computed in the page, and the scores are read from a table. */

/** @import { Json, Mark, State, View } from "./types.d.ts" */
/** @import { Outcomes } from "./estimators.js" */
import { lossOf, quadrature } from "./estimators.js";
import { outcomesOf, thetaOf } from "./models.js";
import { hold, points, trace } from "./plot.js";
import { fixed, formulas, IMQ, POWER } from "./words.js";

const FIXED = "Fixed c";

/** Of two that are equally near, the lower. @param {number[]} values @param {number} wanted */
const nearest = (values, wanted) =>
  values.reduce((a, b) => Math.abs(b - wanted) < Math.abs(a - wanted) - 1e-6 ? b : a);

/** The sd of y under the belief, noise included. @param {Outcomes} p */
function predictiveSd({ mean, precision }) {
  const centre = mean.reduce((total, x) => total + x) / mean.length;
  const squares = mean.reduce((total, x, j) => total + (x - centre) ** 2 + 1 / precision[j], 0);
  return Math.sqrt(squares / mean.length);
}

/**
 * The Bayesian and the Gibbs EIG of the first design. Without a `c`, it is the predictive sd.
 * @param {string} problem @param {number} omega @param {number | undefined} c @param {Json} curves
 * @returns {number[][]}
 */
function firstCurves(problem, omega, c, { problems, curve, mixture }) {
  const facts = problems[problem];
  const white = facts.white[curve.n_points].map((/** @type {number[]} */ row) =>
    new Float64Array(row)
  );
  const theta = thetaOf(problem, facts, 0, 1, white);
  /** @type {number[][]} */
  const [bayes, gibbs] = [[], []];
  for (const xi of facts.line) {
    // Where the prior is symmetric, the library mirrors the right half.
    const p = outcomesOf("first", problem, facts.model, theta, Math.abs(xi));
    bayes.push(quadrature(lossOf(POWER, 1, 0, mixture), p, curve));
    gibbs.push(quadrature(lossOf(IMQ, omega, c ?? predictiveSd(p), mixture), p, curve));
  }
  return [bayes, gibbs];
}

/** @type {View["scene"]} */
function scene(state, { data, panels: stages }) {
  const { name, stops, first_c: firstC } = data.problems[state.problem];
  const { colours, rivals } = data, rule = data.rules[state.rule];
  const wanted = Object.entries({
    omega: state.omega,
    c: state.loss === FIXED ? state.c : null,
    b: data.losses[state.loss],
    rate: state.rate,
  }).filter(([, x]) => x !== null);
  const shown = Object.fromEntries(wanted.map(([k, x]) => [k, nearest(stops[k], x)]));
  const kernel = shown.b ? `decay, b = ${shown.b}` : shown.c ? `c = ${shown.c}` : "predictive sd";
  const row = (/** @type {State} */ { omega, rate }) =>
    data.table[`${name}|${omega}|${kernel}|${rate ? `${rate}% outliers` : "model right"}`];
  const here = row(shown), panels = [...stages[state.problem]];

  const xi = data.curves.problems[state.problem].line;
  const c = shown.b ? firstC : shown.c;
  const [bayes, gibbs] = firstCurves(state.problem, shown.omega, c, data.curves);
  panels[0] = hold(panels[0], Math.max(...bayes, ...gibbs));
  const eig = [trace(xi, bayes, colours.boed, { width: 6 }), trace(xi, gibbs, colours.ours)];

  const top = panels[1].ylim[1], inside = here[rule] <= top;
  /** @type {Mark[][]} */
  const scores = ["omega", "rate"].map((across) => {
    /** @type {number[]} */
    const x = stops[across];
    const line = (/** @type {string} */ method) =>
      x.map((value) => row({ ...shown, [across]: value })[method]);
    return [
      ...Object.keys(rivals).map((k) => trace(x, line(k), colours[k], { label: rivals[k] })),
      trace(x, line(rule), colours.ours, { label: "GBOED" }),
      points(inside ? "*" : "^", [shown[across]], [Math.min(here[rule], top)], {
        colour: colours.ours,
        label: inside ? "this setting" : "this setting, higher still",
      }),
    ];
  });

  /** @type {Record<string, string>} */
  const numbers = { "NLL, GBOED": fixed(here[rule]) };
  for (const k of Object.keys(rivals)) numbers[`NLL, ${rivals[k]}`] = fixed(here[k]);
  const notes = [
    data.notes.diagnosis.replace("{}", here.replications).replace("{}", here.diagnosis),
  ];
  if (wanted.some(([k, x]) => shown[k] !== x)) {
    const words = `ω = ${shown.omega}, ${kernel}, ${shown.rate}% outliers`;
    notes.push(data.notes.nearest.replace("{}", words));
  }
  const formula = formulas.imq(shown.omega, `{${shown.omega}}`, shown.c ? `{${shown.c}}` : "c");
  return { panels, marks: [eig, ...scores], formula, numbers, notes };
}

/** @type {View} */
export const view = {
  main: [1],
  scene,
  idle: ({ loss }) => ({ ...loss !== FIXED && { c: "not fixed" } }),
  buttons: { reset: (_, spec) => spec.start },
};
