/** A frame takes some two million exponentials and logarithms. These are right to 1e-8, and quick. */

const POWERS = Float64Array.from({ length: 64 * 256 }, (_, k) => Math.exp(k / 256 - 32));

/**
 * From a table and Taylor's series, for x below 32. Below −32 it is exp(−32), as good as zero:
 * a test for that would cost more than all the rest.
 * @param {number} x
 */
export const exp = (x) => {
  const at = (x + 32 + Math.abs(x + 32)) * 128, k = at | 0, t = (at - k) * (1 / 256);
  return POWERS[k] * (1 + t * (1 + t * 0.5));
};

const SINGLE = new Float32Array(1), BITS = new Int32Array(SINGLE.buffer);
/** Every positive float32 that has only its first eight bits of mantissa. */
const ROUND = new Float32Array(Int32Array.from({ length: 2 ** 16 }, (_, k) => k << 15).buffer);
const LOGS = Float64Array.from(ROUND, Math.log), INVERSES = Float64Array.from(ROUND, (x) => 1 / x);

/** Likewise, for x between 1e-37 and 1e38. @param {number} x */
export const log = (x) => {
  SINGLE[0] = x;
  const k = BITS[0] >> 15, t = x * INVERSES[k] - 1;
  return LOGS[k] + t * (1 - t * (0.5 - t * (1 / 3)));
};

/** @type {Map<string, Float64Array>} */
const arrays = new Map();

/** The same array for the same name, so that a drag makes no garbage. @param {string} name @param {number} n */
export function reused(name, n) {
  if (arrays.get(name)?.length !== n) arrays.set(name, new Float64Array(n));
  return /** @type {Float64Array} */ (arrays.get(name));
}
