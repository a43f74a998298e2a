/**
 * The library's losses and its two estimators, for a scalar Gaussian outcome and one design.
 * losses.py, beyond/quadrature.py and eig.py explain them, and a test holds these to those.
 */

/** @import { Json } from "./types.d.ts" */
import { exp, log, reused } from "./fast.js";
import { IMQ, POWER, RECOMMENDED, SCORE } from "./words.js";

/** @typedef {{kind: number, omega: number, c: number, rate: number, spread: number, near: number}} Loss */
/** @typedef {{mean: Float64Array, precision: Float64Array, logPeak: Float64Array}} Outcomes p(y | θ, ξ) under each θ */
/** @typedef {{outer: Outcomes, inner: Outcomes, y: Float64Array}} Draws */

const KINDS = [POWER, SCORE, IMQ, RECOMMENDED];
const [LOG, PLAIN, WEIGHTED, MIXTURE] = [0, 1, 2, 3];
/** Terms this far below the largest, in nats, are left out of a sum. */
const NEGLIGIBLE = 25;
/** The hump of beyond/outliers.py: its centre in its own widths, and Φ of that. */
const [HUMP, HUMP_MASS] = [2.75, 0.997020236764945];
const NODE = new Float64Array(1);

/** @param {string} name @param {number} omega @param {number} c @param {Json} mixture @returns {Loss} */
export function lossOf(name, omega, c, { rate, spread, near, omega: own }) {
  const kind = KINDS.indexOf(name);
  return {
    kind,
    omega: kind === MIXTURE ? own : omega,
    c: kind === WEIGHTED ? c : 0,
    rate,
    spread,
    near,
  };
}

/**
 * −ω ℓ under each θ, at one outcome or at one for each θ. The IMQ bump is at `centre`, and its
 * height is ω. Each loss has a loop of its own, for speed.
 * @param {Loss} loss @param {Outcomes} p @param {Float64Array} y @param {number} centre
 * @param {Float64Array} logs where the answer goes
 */
function logGibbs(loss, { mean, precision, logPeak }, y, centre, logs) {
  const { kind, omega, c, rate, spread, near } = loss;
  const n = mean.length, stride = y.length > 1 ? 1 : 0;
  if (kind === WEIGHTED) {
    const scale = -(omega ** 3) * c * c;
    for (let j = 0, u = 0, inverse = 0; j < n; j++) {
      if (stride || !j) inverse = 1 / (c * c + (u = y[j] - centre) * u);
      const s = (mean[j] - centre - u) * precision[j];
      logs[j] = scale * inverse * (s * (s - 4 * u * inverse) - 2 * precision[j]);
    }
  } else if (kind === PLAIN) {
    for (let j = 0; j < n; j++) {
      const s = (mean[j] - y[j * stride]) * precision[j];
      logs[j] = -omega * (s * s - 2 * precision[j]);
    }
  } else if (kind === LOG) {
    for (let j = 0; j < n; j++) {
      const gap = mean[j] - y[j * stride];
      logs[j] = omega * (logPeak[j] - gap * gap * precision[j] / 2);
    }
  } else {
    const tails = rate * (1 - near) * spread * Math.sqrt(2 / Math.PI);
    const hump = rate * near / (spread * HUMP_MASS);
    for (let j = 0; j < n; j++) {
      const gap = mean[j] - y[j * stride], z2 = gap * gap * precision[j];
      const off = 2 * Math.sqrt(z2) / spread - HUMP;
      const bad = tails / (z2 + spread * spread) + hump * exp(-off * off / 2);
      const density = (1 - rate) * exp(-z2 / 2) + bad;
      logs[j] = omega * (logPeak[j] + log(density));
    }
  }
}

/** The distance in y over which exp(−ω ℓ) changes. @param {Loss} loss @param {number} sd */
function widthOf({ kind, omega, c }, sd) {
  if (kind === LOG || kind === MIXTURE) return kind === LOG ? sd / Math.sqrt(omega) : sd;
  const width = sd * sd / Math.sqrt(2 * omega);
  return kind === PLAIN ? width : Math.min(width / omega, c / 2);
}

/** @param {Float64Array} values */
function average(values) {
  let total = 0;
  for (let k = 0; k < values.length; k++) total += values[k];
  return total / values.length;
}

/** log π̃(y), and KL(Gibbs posterior ‖ belief) after y. @param {Loss} loss @param {Outcomes} p @param {number} y @param {number} centre @param {Float64Array} logs scratch */
function marginal(loss, p, y, centre, logs) {
  const n = p.mean.length;
  let peak = -Infinity, total = 0, moment = 0;
  NODE[0] = y;
  logGibbs(loss, p, NODE, centre, logs);
  for (let j = 0; j < n; j++) if (logs[j] > peak) peak = logs[j];
  for (let j = 0; j < n; j++) {
    const relative = logs[j] - peak;
    const term = exp(relative);
    total += term;
    moment += term * relative;
  }
  const logMean = Math.log(total / n);
  return { log: peak + logMean, divergence: moment / total - logMean };
}

/** `Quadrature`'s nodes in y, each with the log of its spacing. @param {Loss} loss @param {Outcomes} p @param {number} centre @param {Json} settings */
function nodesOf(loss, p, centre, { window: sds, max_nodes: most }) {
  const n = p.mean.length;
  let low = Infinity,
    high = -Infinity,
    narrowest = Infinity,
    scale = 0,
    noise = 0,
    sd = 0,
    width = 0;
  for (let j = 0; j < n; j++) {
    if (!j || p.precision[j] !== p.precision[j - 1]) {
      sd = 1 / Math.sqrt(p.precision[j]);
      width = widthOf(loss, sd);
    }
    const reach = loss.kind === LOG || loss.kind === PLAIN ? 6 * width : sds * sd;
    low = Math.min(low, p.mean[j] - reach);
    high = Math.max(high, p.mean[j] + reach);
    narrowest = Math.min(narrowest, width);
    scale += (Math.abs(p.mean[j] - centre) + 2 * width) / n;
    noise += sd / n;
  }
  const tail = loss.kind === MIXTURE ? 30 * loss.spread * noise : 0;
  const needed = (tail ? 4 : 1) * (high - low) / narrowest;
  const length = Math.ceil(Math.min(Math.max(needed, 16), most));
  const between = (/** @type {number} */ a, /** @type {number} */ b) =>
    Array.from({ length }, (_, k) => a + (b - a) * (k + 0.5) / length);
  if (!tail && needed <= most) return between(low, high).map((y) => [y, 0]);
  return between(
    Math.asinh((low - tail - centre) / scale),
    Math.asinh((high + tail - centre) / scale),
  )
    .map((u) => [centre + scale * Math.sinh(u), Math.log(Math.cosh(u))]);
}

/** `Quadrature`. @param {Loss} loss @param {Outcomes} p @param {Json} settings */
export function quadrature(loss, p, settings) {
  const [centre, logs] = [average(p.mean), reused("terms", p.mean.length)];
  const rows = nodesOf(loss, p, centre, settings).map(([y, logSpacing]) => {
    const { log, divergence } = marginal(loss, p, y, centre, logs);
    return [log + logSpacing, divergence];
  });
  const peak = Math.max(...rows.map(([log]) => log));
  let mass = 0, total = 0;
  for (const [log, divergence] of rows) {
    mass += Math.exp(log - peak);
    total += Math.exp(log - peak) * divergence;
  }
  return total / mass;
}

/** `NestedMonteCarlo` and its lower bound, with the inner sum read off parabolas. @param {Loss} loss @param {Draws} draws @param {Json} settings */
export function nested(loss, { outer, inner, y }, settings) {
  const [n, centre] = [y.length, average(outer.mean.subarray(0, settings.n_predictive))];
  const [own, logWeights] = [reused("own", n), reused("weights", n)];
  logGibbs(loss, outer, y, centre, own);
  let low = Infinity, high = -Infinity, peak = -Infinity;
  for (let i = 0; i < n; i++) {
    const residual = y[i] - outer.mean[i];
    logWeights[i] = own[i] - outer.logPeak[i] + residual * residual * outer.precision[i] / 2;
    if (logWeights[i] > peak) peak = logWeights[i];
    if (y[i] < low) low = y[i];
    if (y[i] > high) high = y[i];
  }
  const step = widthOf(loss, 1 / Math.sqrt(Math.max(...inner.precision))) / 3;
  const nodes = new Float64Array(Math.ceil((high - low) / step) + 3).fill(NaN);
  const logs = new Float64Array(inner.mean.length);
  let mass = 0, squares = 0, total = 0, lower = 0;
  for (let i = 0; i < n; i++) {
    if (logWeights[i] < peak - NEGLIGIBLE) continue;
    const position = (y[i] - low) / step + 1;
    const k = Math.floor(position + 0.5), t = position - k;
    for (let at = k - 1; at <= k + 1; at++) {
      if (Number.isNaN(nodes[at])) {
        nodes[at] = marginal(loss, inner, low + (at - 1) * step, centre, logs).log;
      }
    }
    const slope = nodes[k + 1] - nodes[k - 1], bend = nodes[k + 1] - 2 * nodes[k] + nodes[k - 1];
    const weight = exp(logWeights[i] - peak);
    mass += weight;
    squares += weight * weight;
    const gain = own[i] - nodes[k] - t * (slope + t * bend) / 2;
    total += weight * gain;
    lower -= weight * log(1 + logs.length * exp(Math.min(-gain, 31)));
  }
  lower = Math.log(logs.length + 1) + lower / mass;
  return { value: total / mass, lower, ess: mass * mass / squares };
}

/** The draws of twin_random.py, as a function from a count to that many. */
export function twinRandom() {
  const modulus = 2 ** 31 - 1;
  let last = 20251110;
  const uniform = () => {
    last *= 48271;
    last -= Math.floor(last / modulus) * modulus;
    return last / modulus;
  };
  return (/** @type {number} */ n) => {
    const draws = new Float64Array(n);
    for (let k = 0; k < n; k++) draws[k] = Math.sqrt(-2 * Math.log(uniform()));
    for (let k = 0; k < n; k++) draws[k] *= Math.cos(2 * Math.PI * uniform());
    return draws;
  };
}
