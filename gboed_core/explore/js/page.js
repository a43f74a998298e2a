/** An explorer outside Jupyter. The address holds its state, and `gboed teach` stands in for a kernel. */

/** @import { Json, Model, Spec, State, View } from "./types.d.ts" */
import { html } from "./dom.js";
import { mount } from "./mount.js";

/**
 * The state in the address, and the names in it that were refused.
 * @param {View} view @param {Spec} spec @param {Json | null} answer @returns {[State, string[]]}
 */
function readAddress(view, spec, answer) {
  const [state, refused] = [{ ...spec.defaults }, /** @type {string[]} */ ([])];
  const given = [...new URLSearchParams(location.hash.slice(1))];
  /** @type {State} */
  const memory = {};
  for (const [name, text] of given) {
    const control = spec.controls.find((each) => each.name === name);
    const options = control?.kind === "tick" ? [true, false] : control?.options ?? [];
    const value = options.find((option) => `${option}` === text);
    if (value !== undefined) state[name] = value;
    else if (!control && Object.hasOwn(state, name)) memory[name] = text;
    else refused.push(name);
  }
  if (view.possible?.({ ...state, ...memory }, spec, answer)) Object.assign(state, memory);
  else refused.push(...Object.keys(memory));
  return [state, refused];
}

/** @param {View} view */
export function standAlone(view) {
  const el = /** @type {HTMLElement} */ (document.getElementById("explorer"));
  /** @type {Spec} */
  const spec = JSON.parse(document.getElementById("spec")?.textContent ?? "");
  const live = "gboedLive" in globalThis;
  if (!live) view.narrow?.(spec);
  /** @type {Json} */
  const values = { spec, state: spec.defaults, answer: live ? {} : null };
  const events = new EventTarget();
  const warning = html("p", { class: "refused", role: "alert" });
  let [asking, timer] = [false, 0];

  /** One question at a time, and always about the latest state. */
  async function ask() {
    if (asking || !view.narrow || view.scene(values.state, spec, values.answer)) return;
    const { state } = values;
    asking = true;
    try {
      const reply = await fetch(`answer?${new URLSearchParams({ state: JSON.stringify(state) })}`);
      model.set("answer", await reply.json());
    } catch {
      model.set("answer", { error: "gboed teach does not answer. Is it still running?" });
    }
    asking = false;
    if (values.state !== state) ask();
  }

  /** @type {Model} */
  const model = {
    get: (name) => values[name],
    set(name, value) {
      values[name] = value;
      events.dispatchEvent(new Event(`change:${name}`));
    },
    on: (event, listener) => events.addEventListener(event, listener),
    off: (event, listener) => events.removeEventListener(event, listener),
    save_changes() {
      warning.textContent = "";
      clearTimeout(timer); // Browsers limit how often an address may change.
      timer = setTimeout(() => {
        const changed = Object.entries(values.state).filter(([k, v]) => v !== spec.defaults[k]);
        history.replaceState(null, "", `#${new URLSearchParams(changed)}`);
      }, 100);
      ask();
    },
  };

  function open() {
    if (location.hash.length > 1 && !location.hash.includes("=")) return; // a link to a heading
    const [state, refused] = readAddress(view, spec, values.answer);
    warning.textContent = refused.length
      ? `This page cannot show what the address gives for ${refused.join(", ")}.`
      : "";
    model.set("state", state);
    ask();
  }

  open();
  addEventListener("hashchange", open);
  mount(view, { model, el });
  el.prepend(warning);
}
