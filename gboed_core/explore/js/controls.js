/** The browser's own menus, sliders and buttons, which keyboards and screen readers know. */

/** @import { Control } from "./types.d.ts" */
import { html } from "./dom.js";

/**
 * @typedef {object} Handle
 * @property {HTMLElement} element
 * @property {(value: unknown, idle: string | undefined) => void} show
 */

/**
 * @param {Control} control
 * @param {(value: unknown, done: boolean) => void} act `done` is false during a drag
 * @returns {Handle}
 */
export function build({ name, kind, label, options }, act) {
  const attributes = { class: `${kind} control-${name}` };
  if (kind === "button") {
    // A button that is truly disabled would drop the keyboard's focus.
    const element = html("button", { ...attributes, type: "button" }, label);
    element.onclick = () => element.ariaDisabled === "true" || act(null, true);
    return { element, show: (_, idle) => element.ariaDisabled = String(idle !== undefined) };
  }
  if (kind === "tick") {
    const box = html("input", { type: "checkbox" });
    box.onchange = () => act(box.checked, true);
    return { element: html("label", attributes, box, label), show: (on) => box.checked = !!on };
  }
  if (kind === "choice") {
    const items = options.map((option) => html("option", {}, `${option}`));
    const menu = html("select", { "aria-label": label }, ...items);
    menu.onchange = () => act(menu.value, true);
    return { element: html("label", attributes, label, menu), show: (v) => menu.value = `${v}` };
  }
  const track = html("input", { type: "range", max: options.length - 1, "aria-label": label });
  const shown = html("span", { class: "value" });
  track.oninput = () => act(options[track.valueAsNumber], false);
  track.onchange = () => act(options[track.valueAsNumber], true);
  return {
    element: html("label", attributes, html("span", {}, label), shown, track),
    show(value, idle) {
      track.valueAsNumber = options.indexOf(/** @type {number} */ (value));
      track.disabled = idle !== undefined;
      track.ariaValueText = shown.textContent = idle ?? `${value}`.replace("-", "−");
    },
  };
}
