/** The browser's own menus, sliders and buttons, which keyboards and screen readers know. */

/** @import { Control } from "./types.d.ts" */
import { html } from "./dom.js";

/**
 * @typedef {object} Handle
 * @property {HTMLElement} element
 * @property {(value: unknown, idle: string | undefined) => void} show
 */

/**
 * Report a slider's moves. A browser moves the handle as soon as a finger lands, even to scroll, so
 * a touch counts only once it has gone sideways or has proved to be a tap.
 * @param {HTMLInputElement} track @param {(done: boolean) => void} report
 */
function listen(track, report) {
  /** A touch that does not count: where it began, and the value before it. @type {{x: number, y: number, value: string, over?: true} | null} */
  let touch = null;
  track.oninput = track.onchange = ({ type }) => {
    if (!touch) report(type === "change");
    else if (touch.over) track.value = touch.value;
  };
  track.onpointerdown = ({ pointerType, screenX: x, screenY: y }) => {
    touch = pointerType === "mouse" ? null : { x, y, value: track.value };
  };
  track.onpointermove = ({ screenX: x, screenY: y }) => {
    if (touch && Math.abs(x - touch.x) > Math.max(6, Math.abs(y - touch.y))) touch = null;
  };
  track.onpointerup = track.onpointercancel = ({ type, screenY: y }) => {
    if (!touch) return;
    if (type === "pointerup" && Math.abs(y - touch.y) < 12) {
      touch = null;
      return report(true);
    }
    // Firefox sets the value once more, just after the finger has lifted.
    const ended = touch = { ...touch, over: true };
    track.value = ended.value;
    setTimeout(() => touch === ended && (touch = null), 200);
  };
}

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
    // This shows when the state is none of the options, and cannot be chosen.
    const none = html("option", { value: "", disabled: "", hidden: "" }, "choose one");
    const menu = html("select", { "aria-label": label }, ...items, none);
    menu.onchange = () => menu.value && act(menu.value, true);
    return {
      element: html("label", attributes, label, menu),
      show: (value) => menu.value = `${value ?? ""}`,
    };
  }
  const track = html("input", { type: "range", max: options.length - 1, "aria-label": label });
  const shown = html("span", { class: "value" });
  listen(track, (done) => act(options[track.valueAsNumber], done));
  return {
    element: html("label", attributes, html("span", {}, label), shown, track),
    show(value, idle) {
      track.valueAsNumber = options.indexOf(/** @type {number} */ (value));
      track.disabled = idle !== undefined;
      track.ariaValueText = shown.textContent = idle ?? `${value}`.replace("-", "−");
    },
  };
}
