/** The paper's three models, as in models.py. Their constants come from there. */

/** @import { Json } from "./types.d.ts" */
/** @import { Outcomes } from "./estimators.js" */
import { exp, log, reused } from "./fast.js";

export const [REGRESSION, DRUG] = ["Linear regression", "Pharmacokinetics"];
export const LOCATION = "Location finding";

/** @param {number} x */
const squared = (x) => x * x;

/**
 * θ in its own units, a row a parameter, from standard normal rows. See `model_for`.
 * The next call overwrites it.
 * @param {string} name @param {Json} problem @param {number} shift @param {number} spread
 * @param {Float64Array[]} white
 */
export function thetaOf(name, { mean, sd, direction }, shift, spread, white) {
  return white.map((row, k) => {
    const centre = mean[k] + shift * sd[k] * direction[k], scale = spread * sd[k];
    const values = reused(`theta ${k} ${row.length}`, row.length);
    for (let j = 0; j < values.length; j++) values[j] = centre + scale * row[j];
    if (name === DRUG) { for (let j = 0; j < values.length; j++) values[j] = exp(values[j]); }
    return values;
  });
}

/**
 * p(y | θ, ξ) at one design. `xi2` is its second coordinate, in location finding.
 * @param {string} slot where it is kept, until the next call with that slot
 * @param {string} name @param {Json} model @param {Float64Array[]} theta @param {number} xi
 * @returns {Outcomes}
 */
export function outcomesOf(slot, name, model, [a, b, c, d], xi, xi2 = 0) {
  const n = a.length;
  const [mean, precision, logPeak] = [0, 1, 2].map((k) => reused(`${slot} ${n} ${k}`, n));
  if (name !== DRUG) {
    precision.fill(model.sigma ** -2);
    logPeak.fill(-Math.log(Math.sqrt(2 * Math.PI) * model.sigma));
  }
  if (name === REGRESSION) {
    for (let j = 0; j < n; j++) mean[j] = a[j] + b[j] * xi;
  } else if (name === LOCATION) {
    const { background, strength, saturation } = model;
    for (let j = 0; j < n; j++) {
      const first = saturation + squared(a[j] - xi) + squared(b[j] - xi2);
      const second = saturation + squared(c[j] - xi) + squared(d[j] - xi2);
      mean[j] = log(background + strength / first + strength / second);
    }
  } else {
    const { dose, multiplicative_variance: times, additive_variance: plus } = model;
    for (let j = 0; j < n; j++) {
      const z = dose / c[j] * a[j] / (a[j] - b[j]) * (exp(-b[j] * xi) - exp(-a[j] * xi));
      mean[j] = z;
      precision[j] = 1 / (times * z * z + plus);
      logPeak[j] = log(precision[j] / (2 * Math.PI)) / 2;
    }
  }
  return { mean, precision, logPeak };
}
