/** one_outlier.py's picture, read from its table. */

/** @import { Mark, Spec, State, View } from "./types.d.ts" */
import { fitted, hold, points, trace } from "./plot.js";
import { fixed, formulas, IMQ, POWER } from "./words.js";

/** @param {State} state @param {Spec} spec */
function scene({ problem, loss, error, c, omega }, { data, panels: stages }) {
  const { designs: xi, errors, colours, table } = data;
  const { at, readings, sigma, truth, what } = data.problems[problem];
  const notes = [...data.problems[problem].notes];
  const [k, panels] = [errors.indexOf(error), [...stages[problem]]];
  const setting = loss === IMQ ? c : loss === POWER ? omega : 1;
  const methods = [
    { who: "Bayes", label: "Bayes' rule", colour: colours.Bayes, width: 6, key: `${POWER}|1` },
    {
      who: "Gibbs",
      label: `Gibbs: ${loss}`,
      colour: colours[loss],
      width: 3,
      key: `${loss}|${setting}`,
    },
  ];
  /** @type {Mark[][]} */
  const [fit, weight, design] = [[], [], []];
  /** @type {Record<string, string>} */
  const numbers = { weight: "" };
  for (const { who, label, colour, width, key } of methods) {
    const row = table[`${problem}|${key}`], eig = row.eig[k], best = row.best[k];
    fit.push(...fitted(xi, row.fit[k], colour, { width, label }));
    weight.push(
      trace(errors, row.weights, colour, { width }),
      points("X", [error], [row.weights[k]]),
    );
    design.push(
      trace(xi, eig, colour, { width }),
      points("*", [xi[best]], [eig[best]], { colour }),
    );
    panels[2] = hold(panels[2], eig[best]);
    numbers.weight = fixed(row.weights[k]);
    numbers[`${who} ${what}`] = fixed(row.median[k]);
    numbers[`${who} next ξ`] = fixed(xi[best]);
  }
  if (loss === IMQ) {
    const { centre } = table[`${problem}|${loss}|${c}`];
    const pen = { width: 2, dashes: "6 4", label: "centre γ" };
    weight.push(trace([centre, centre], [0, 1], "#666", pen));
    const miss = Math.abs(centre);
    if (miss > 0.85) notes.push(data.off_centre.replace("{}", miss.toFixed(1)));
  }
  fit.push(
    trace(xi, truth, "#000", { width: 2, dashes: "2 3", label: "truth" }),
    points("o", at.slice(0, -1), readings.slice(0, -1), { label: "inliers" }),
    points("X", at.slice(-1), [readings.at(-1) + sigma * error], {
      label: "the last observation",
    }),
  );
  const formula = loss === IMQ
    ? formulas.imq(sigma ** 2 / 2, "1", `{${c}}`)
    : loss === POWER
    ? formulas.power(omega)
    : formulas.mixture(data.mixture);
  return { panels, marks: [fit, weight, design], formula, numbers, notes };
}

/** @type {View} */
export const view = {
  main: [0],
  scene,
  idle: ({ problem, loss }, { data }) => ({
    ...loss !== IMQ && { c: "not used" },
    ...loss !== POWER && {
      omega: `fixed at ${
        loss === IMQ ? data.problems[problem].sigma ** 2 / 2 : data.mixture.omega
      }`,
    },
  }),
  buttons: { reset: (_, spec) => spec.start },
};
