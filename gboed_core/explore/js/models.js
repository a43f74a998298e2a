/** The paper's three models, as in models.py. Their constants come from there. */

/** @import { Json } from "./types.d.ts" */
/** @import { Outcomes } from "./estimators.js" */

export const [REGRESSION, DRUG] = ["Linear regression", "Pharmacokinetics"];
export const LOCATION = "Location finding";

/**
 * θ in its own units, a row a parameter, from standard normal rows. See `model_for`.
 * @param {string} name @param {Json} problem @param {number} shift @param {number} spread
 * @param {ArrayLike<number>[]} white
 */
export function thetaOf(name, { mean, sd, direction }, shift, spread, white) {
  return white.map((row, k) => {
    const centre = mean[k] + shift * sd[k] * direction[k], scale = spread * sd[k];
    const values = new Float64Array(row);
    for (let j = 0; j < values.length; j++) values[j] = centre + scale * values[j];
    if (name === DRUG) { for (let j = 0; j < values.length; j++) values[j] = Math.exp(values[j]); }
    return values;
  });
}

/**
 * p(y | θ, ξ) at one design. `xi2` is its second coordinate, in location finding.
 * @param {string} name @param {Json} model @param {Float64Array[]} theta @param {number} xi
 * @returns {Outcomes}
 */
export function outcomesOf(name, model, [a, b, c, d], xi, xi2 = 0) {
  const n = a.length, mean = new Float64Array(n);
  const precision = new Float64Array(n).fill(model.sigma ** -2);
  const logPeak = new Float64Array(n).fill(-Math.log(Math.sqrt(2 * Math.PI) * model.sigma));
  if (name === REGRESSION) {
    for (let j = 0; j < n; j++) mean[j] = a[j] + b[j] * xi;
  } else if (name === LOCATION) {
    const { background, strength, saturation } = model;
    for (let j = 0; j < n; j++) {
      const first = saturation + (a[j] - xi) ** 2 + (b[j] - xi2) ** 2;
      const second = saturation + (c[j] - xi) ** 2 + (d[j] - xi2) ** 2;
      mean[j] = Math.log(background + strength / first + strength / second);
    }
  } else {
    const { dose, multiplicative_variance: times, additive_variance: plus } = model;
    for (let j = 0; j < n; j++) {
      const z = dose / c[j] * a[j] / (a[j] - b[j]) * (Math.exp(-b[j] * xi) - Math.exp(-a[j] * xi));
      mean[j] = z;
      precision[j] = 1 / (times * z * z + plus);
      logPeak[j] = Math.log(precision[j] / (2 * Math.PI)) / 2;
    }
  }
  return { mean, precision, logPeak };
}
