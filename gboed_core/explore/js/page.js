/** An explorer outside Jupyter. On its own page, the address holds its state, and `gboed teach` stands in for a kernel. */

/** @import { Json, Model, Spec, View } from "./types.d.ts" */
import { addressOf, presetNamed, readAddress } from "./address.js";
import { html } from "./dom.js";
import { mount } from "./mount.js";

/** In ms: how long the server may take over an answer. */
const PATIENCE = 120_000;

/** What anywidget would provide. @param {Json} values @returns {Model} */
function modelOf(values) {
  const events = new EventTarget();
  return {
    get: (name) => values[name],
    set(name, value) {
      values[name] = value;
      events.dispatchEvent(new Event(`change:${name}`));
    },
    on: (event, listener) => events.addEventListener(event, listener),
    off: (event, listener) => events.removeEventListener(event, listener),
    save_changes: () => events.dispatchEvent(new Event("save")),
  };
}

/** Ask the server for each state that the page cannot draw, one at a time and the latest first. @param {View} view @param {Model} model @param {Spec} spec */
function askServer(view, model, spec) {
  let asking = false;
  async function ask() {
    const state = model.get("state");
    if (asking || view.scene(state, spec, model.get("answer"))) return;
    asking = true;
    const query = new URLSearchParams({ state: JSON.stringify(state) });
    const answer = await fetch(`answer?${query}`, { signal: AbortSignal.timeout(PATIENCE) })
      .then((reply) => reply.json())
      .catch(() => ({ error: "the server does not answer. Is make teach still running?" }));
    asking = false;
    // An answer to an earlier question could replace the one that is on show.
    if (model.get("state") !== state) ask();
    else model.set("answer", answer.error ? { ...model.get("answer"), ...answer } : answer);
  }
  model.on("change:state", ask);
}

/** Keep the state and the address in step. @param {View} view @param {Model} model @param {Spec} spec @param {HTMLElement} warning */
function followAddress(view, model, spec, warning) {
  let timer = 0;
  model.on("save", () => {
    warning.textContent = "";
    clearTimeout(timer); // Browsers limit how often an address may change.
    timer = setTimeout(
      () => history.replaceState(null, "", addressOf(model.get("state"), spec)),
      100,
    );
  });

  function open() {
    const hash = location.hash.slice(1);
    if (document.getElementById(hash)) return; // a link to a heading
    clearTimeout(timer);
    const [state, complaints] = readAddress(hash, view, spec, model.get("answer"));
    warning.textContent = complaints.length
      ? `This is not quite what the address asks for. ${complaints.join(" ")}`
      : "";
    model.set("state", state);
    if (presetNamed(spec, hash)) scrollTo(0, 0);
  }

  // A link to a preset's heading sets the sliders, and so does a click on that heading.
  for (const section of document.querySelectorAll("section[id]")) {
    const heading = section.querySelector("h2, h3, h4");
    if (heading && presetNamed(spec, section.id)) {
      const link = html("a", { href: `#${section.id}` }, heading.firstChild ?? "");
      link.addEventListener("click", () => location.hash === link.hash && open());
      heading.prepend(link);
      section.removeAttribute("id");
    }
  }
  open();
  addEventListener("hashchange", open);
}

/** Mount the first explorer of this name that is still waiting. @param {View} view @param {string} name @param {boolean} embedded */
export function standAlone(view, name, embedded) {
  const source = /** @type {Element} */ (document.querySelector(`script[data-explorer=${name}]`));
  const el = /** @type {HTMLElement} */ (source.parentElement);
  /** @type {Spec} */
  const spec = JSON.parse(source.textContent ?? "");
  source.remove();
  const live = !embedded && "gboedLive" in globalThis;
  const model = modelOf({ spec, state: spec.start, answer: live ? {} : null });
  if (live && view.question) askServer(view, model, spec);
  if (!embedded) {
    const warning = html("p", { class: "refused", role: "alert" });
    el.before(warning);
    followAddress(view, model, spec, warning);
  }
  mount(view, { model, el });
}
