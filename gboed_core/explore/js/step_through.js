/** step_through.py's picture, from the stored runs or from Python's answer. See runs.py. */

/** @import { Json, Mark, Panel, Spec, State, View } from "./types.d.ts" */
import { fitted, hold, points, trace } from "./plot.js";
import { fixed, formulas, RECOMMENDED } from "./words.js";

const DECAY = "IMQ, decaying c";

/** Each method's steps so far, or null if any is not at hand. @param {State} state @param {Json} data @param {Json | null} answer @returns {Json[][] | null} */
function runsOf({ problem, loss, b, seed, history }, data, answer) {
  const runs = ["BOED|0", `${loss}|${loss === DECAY ? b : 0}`].map((method) =>
    Array.from({ length: history.length + 1 }, (_, done) => {
      const key = `${problem}|${method}|${seed}|${history.slice(0, done)}`;
      return data.table[key] ?? answer?.[key];
    })
  );
  return runs.flat().every(Boolean) ? runs : null;
}

/** @param {Json[]} steps @param {string} history @param {number[][]} truth @param {Panel} panel @param {string} colour */
function marksOf(steps, history, [x, y], panel, colour) {
  const { belief, design } = steps[history.length];
  const marks = design.length === 2
    ? [points(".", belief[0], belief[1], { colour }), points("+", x, y, { label: "sources" })]
    : [
      ...fitted(x, belief, colour),
      trace(x, y, "#000", { width: 2, dashes: "2 3", label: "truth" }),
    ];
  /** @param {string} kind @returns {[number[], number[]]} */
  const readings = (kind) => {
    const some = steps.slice(1).filter((_, k) => history[k] === kind);
    return [some.map(({ seen }) => seen[0]), some.map(({ seen }) => seen[1])];
  };
  return [
    ...marks,
    points("*", [design[0]], [design[1] ?? panel.ylim[0]], {
      colour: "#fff",
      label: "next design",
    }),
    points("o", ...readings("0"), { label: "inlier" }),
    points("X", ...readings("1")),
  ];
}

/** @param {State} state @param {Spec} spec @param {Json | null} answer */
function scene(state, { data, panels: stages, shown }, answer) {
  const runs = runsOf(state, data, answer);
  if (!runs) return null;
  const { problem, loss, b, history } = state, facts = data.problems[problem];
  const [panels, done] = [[...stages[problem]], [...runs[0].keys()]];
  const bad = done.filter((step) => history[step - 1] === "1");
  /** @type {Record<string, string>} */
  const numbers = { experiments: `${history.length}`, outliers: `${bad.length}` };
  /** @type {Mark[][]} */
  const marks = [[], [], []];
  ["BOED", "GBOED"].forEach((who, k) => {
    const [colour, errors] = [data.colours[k ? loss : who], runs[k].map(({ error }) => error)];
    marks[k] = marksOf(runs[k], history, facts.truth, panels[k], colour);
    const label = k ? `${who}: ${loss}` : who;
    const width = k ? 3 : 7; // BOED's line shows beneath GBOED's where they agree.
    marks[2].push(trace(done, errors, colour, { label, width }));
    marks[2].push(points("o", done, errors, { colour }));
    panels[2] = hold(panels[2], Math.max(...errors));
    numbers[`${who} error`] = fixed(errors[history.length]);
  });
  marks[2].push(points("X", bad, bad.map(() => 0), { label: "outlier" }));

  const imq = formulas.imq(facts.sigma ** 2 / 2, "1", "c");
  let formula = loss === RECOMMENDED
    ? formulas.mixture(data.mixture)
    : [...imq, "c = predictive sd"];
  if (loss === DECAY) {
    const { q1, q2 } = data.decay;
    numbers["next c"] = fixed(q1 * Math.exp(-b * history.length) + q2);
    formula = [...imq, `c = ${q1} exp(−{${b}} × {${history.length}}) + ${q2}`];
  }
  const buttons = shown.controls?.includes("next") ?? true;
  const notes = buttons && history.length === facts.steps ? [data.finished] : [];
  if (buttons && !answer) {
    notes.push(`This page replays stored runs, which have no outlier or ${facts.stored}.`);
    notes.push("With make teach or in Jupyter, any observation can be an outlier.");
  }
  return { panels, marks, formula, numbers, notes };
}

/** @type {NonNullable<View["objection"]>} */
function objection(state, { data }, answer) {
  const { steps, stored } = data.problems[state.problem];
  if (!/^[01]*$/.test(state.history) || state.history.length > steps) {
    return `history must be at most ${steps} digits: 0 for an inlier, and 1 for an outlier.`;
  }
  if (!answer && !runsOf(state, data, null)) {
    return `The run with seed ${state.seed} and history “${state.history}” needs make teach or ` +
      `Jupyter. Without them, this page has only its stored runs: seeds ${
        data.seeds.join(", ")
      }, ` +
      `with no outlier or ${stored}.`;
  }
}

/** @type {View} */
export const view = {
  main: [0, 1],
  scene,
  objection,
  question: ({ history }) => `this run as far as experiment ${history.length}`,
  restart: { history: "" },
  idle(state, spec, answer) {
    const barred = (/** @type {string} */ kind) =>
      objection({ ...state, history: state.history + kind }, spec, answer);
    return {
      ...state.loss !== DECAY && { b: "not used" },
      ...barred("0") && { next: "" },
      ...barred("1") && { inject: "" },
    };
  },
  buttons: {
    next: ({ history }) => ({ history: `${history}0` }),
    inject: ({ history }) => ({ history: `${history}1` }),
    reset: () => ({ history: "" }),
  },
  storedStops: ({ data }) => ({ seed: data.seeds }),
};
