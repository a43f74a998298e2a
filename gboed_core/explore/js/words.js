/** The formulas and numbers under a picture. */

/** @import { Json } from "./types.d.ts" */
import { html } from "./dom.js";

export const [POWER, SCORE, IMQ] = ["Power likelihood", "Score matching", "IMQ weight"];
export const RECOMMENDED = "Recommended";

/** Two decimals, and no sign on a zero. @param {number} x */
export const fixed = (x) => x.toFixed(2).replace("-0.00", "0.00");

/** @param {number} omega */
const posterior = (omega) => `belief ∝ prior × exp(−{${omega}} ℓ)`;

export const formulas = {
  /** @param {number} omega */
  power: (omega) => [posterior(omega), "ℓ = −log p(y)"],
  /** @param {number} omega */
  score: (omega) => [posterior(omega), "ℓ = s² + 2s′", "s = ∂ log p(y) / ∂y"],
  /** @param {number} omega @param {string} height @param {string} c */
  imq: (omega, height, c) => [
    posterior(omega),
    "ℓ = r²s² + 2(r²s)′",
    `r = ${height} / √(1 + (y − γ)² / ${c}²)`,
    "s = ∂ log p(y) / ∂y",
  ],
  /** @param {Json} loss */
  mixture: ({ omega, rate, spread }) => [
    posterior(omega),
    `ℓ = −log(${1 - rate} p(y) + ${rate} g(y))`,
    `g: outliers near ±${1.375 * spread} sds, with Cauchy tails`,
  ],
};

/** A part of a formula, with its values marked and its letters in italics. @param {string} part */
export function typeset(part) {
  const pieces = part.split(/(\{.*?\}|(?<![A-Za-z]|: )[a-z](?![a-z]))/).map((piece, k) => {
    if (k % 2 === 0) return piece;
    return piece.length > 1 ? html("b", {}, piece.slice(1, -1)) : html("i", {}, piece);
  });
  return html("span", {}, ...pieces);
}
