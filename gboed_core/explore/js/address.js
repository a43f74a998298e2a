/** An explorer's state as the part of an address after the #, and back. */

/** @import { Control, Json, Spec, State, View } from "./types.d.ts" */

/** A name without its case, spaces and punctuation, as in a heading's anchor. @param {string} name */
const plain = (name) => name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");

/** @param {Spec} spec @param {string} text */
export const presetNamed = (spec, text) =>
  Object.keys(spec.presets).find((name) => plain(name) === plain(text));

/** @param {State} state @param {Spec} spec */
export function addressOf(state, spec) {
  const changed = Object.entries(state).filter(([name, value]) => value !== spec.defaults[name]);
  return `#${new URLSearchParams(changed)}`;
}

/**
 * The value that a text stands for, if any, and a complaint unless it is just what was asked for.
 * @param {Control} control @param {string} text @returns {[unknown, string?]}
 */
function valueOf({ name, kind, options }, text) {
  if (kind === "slider") {
    const [x, stops] = [Number(text.replace("−", "-").trim() || NaN), options.map(Number)];
    const [low, high] = [stops[0], stops[stops.length - 1]];
    if (!(low <= x && x <= high)) {
      return [undefined, `${name} must be a number from ${low} to ${high}, not “${text}”.`];
    }
    const stop = stops.reduce((a, b) => Math.abs(b - x) < Math.abs(a - x) ? b : a);
    return stop === x ? [stop] : [stop, `${name} is shown at ${stop}, the nearest stop to ${x}.`];
  }
  const values = kind === "tick" ? [true, false] : options;
  const value = values.find((each) =>
    plain(`${each}`) === plain(text) || (kind === "tick" && `${+each}` === text)
  );
  if (value !== undefined) return [value];
  return [undefined, `${name} must be one of “${values.join("”, “")}”, not “${text}”.`];
}

/**
 * The state that an address asks for, and a sentence for each part of it that is not shown.
 * @param {string} hash @param {View} view @param {Spec} spec @param {Json | null} answer
 * @returns {[State, string[]]}
 */
export function readAddress(hash, view, spec, answer) {
  const given = new URLSearchParams(hash.includes("=") ? hash : `preset=${hash}`);
  const preset = presetNamed(spec, given.get("preset") ?? "");
  const state = { ...spec.defaults, ...preset && spec.presets[preset] }, complaints = [];
  if (!preset && given.get("preset")) complaints.push(`No preset is “${given.get("preset")}”.`);
  given.delete("preset");
  let refused = false;
  for (const [name, text] of given) {
    const control = spec.controls.find((each) => each.name === name);
    const [value, complaint] = !Object.hasOwn(state, name)
      ? [undefined, `There is no setting “${name}”.`]
      : control
      ? valueOf(control, text)
      : [text];
    if (value !== undefined) state[name] = value;
    else refused ||= Object.hasOwn(state, name);
    if (complaint) complaints.push(complaint);
  }
  if (refused) Object.assign(state, view.restart); // It would be the run of other settings.
  const objection = view.objection?.(state, spec, answer);
  if (!objection) return [state, complaints];
  for (const name of Object.keys(state)) {
    if (!spec.controls.some((each) => each.name === name)) state[name] = spec.defaults[name];
  }
  const shown = view.objection?.(state, spec, answer) ? spec.defaults : state;
  return [shown, [...complaints, objection]];
}
