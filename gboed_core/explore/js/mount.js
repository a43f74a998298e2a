/** An explorer's layout, and the path from a control to the picture, which never leaves the page. */

/** @import { Control, Model, Spec, State, View } from "./types.d.ts" */
import { build } from "./controls.js";
import { html } from "./dom.js";
import { legend, Plot } from "./plot.js";
import { typeset } from "./words.js";

/** In ms: the most that a frame's sums may take during a drag, and the pause that ends the hurry. */
const [BUDGET, PAUSE] = [22, 120];

/** @param {View} view @param {{model: Model, el: HTMLElement}} context */
export function mount(view, { model, el }) {
  const spec = /** @type {Spec} */ (model.get("spec"));
  let state = model.get("state");
  let [waiting, keyed] = [0, ""];
  /** Is a slider moving, how many frames running were over budget, and the timer for a pause. */
  let [moving, slow, pause] = [false, 0, 0];

  /** However fast the events come, a frame draws only the latest state. */
  function redraw() {
    waiting ||= requestAnimationFrame(draw);
  }

  function tell() {
    model.set("state", state);
    model.save_changes();
  }

  /** @param {State} changes @param {boolean} done */
  function change(changes, done) {
    state = { ...state, ...changes };
    moving = !done;
    if (done) {
      slow = 0;
      tell();
    }
    redraw();
  }

  const handles = spec.controls.map((control) => {
    const { name, kind } = control;
    const handle = build(control, (value, done) => {
      if (kind === "button") change(view.buttons[name](state, spec), true);
      else change(value === state[name] ? {} : { ...view.restart, [name]: value }, done);
    });
    return { ...control, ...handle };
  });
  const names = Object.keys(spec.presets);
  const presets = build(
    { name: "preset", kind: "choice", label: "preset", options: ["", ...names] },
    (name) => change({ ...spec.defaults, ...spec.presets[`${name}`] }, true),
  );
  const row = (/** @type {Control["kind"][]} */ ...kinds) =>
    handles.filter(({ kind }) => kinds.includes(kind)).map(({ element }) => element);
  // Jupyter would leave the notebook for the lesson. Voilà serves no lessons.
  const target = spec.lesson.href.endsWith(".ipynb") ? "_blank" : undefined;
  const lesson = location.pathname.includes("/voila/render/")
    ? []
    : [html("a", { href: spec.lesson.href, target }, spec.lesson.title)];

  const plots = [new Plot(), new Plot(), new Plot()];
  plots[view.main].element.classList.add("main");
  const [key, formula] = [html("div", { class: "legend" }), html("div", { class: "formula" })];
  const [numbers, notes] = [html("p", { class: "numbers" }), html("p", { class: "notes" })];
  const root = html(
    "div",
    { class: "explorer", "data-lm-suppress-shortcuts": "true" },
    html(
      "div",
      { class: "layout" },
      html("div", { class: "choices" }, presets.element, ...row("choice")),
      html("div", { class: "sliders" }, ...row("slider")),
      html("div", { class: "actions" }, ...row("button"), ...row("tick"), ...lesson),
      key,
      ...plots.map((plot) => plot.element),
      formula,
      html("div", { class: "readout", role: "status" }, numbers, notes),
    ),
  );

  function draw() {
    waiting = 0;
    try {
      show();
    } catch (error) {
      notes.textContent = `The picture is out of date: ${error}`;
      throw error;
    }
  }

  function show() {
    const answer = model.get("answer");
    const idle = view.idle(state, spec, answer);
    for (const handle of handles) handle.show(state[handle.name], idle[handle.name]);
    const chosen = names.find((name) =>
      Object.entries({ ...spec.defaults, ...spec.presets[name] }).every(([k, v]) => state[k] === v)
    );
    presets.show(chosen ?? "", undefined);

    const [hurried, start] = [moving && slow >= 3, performance.now()];
    const scene = view.scene(state, spec, answer, hurried);
    if (!hurried) slow = performance.now() - start > BUDGET ? slow + 1 : 0;
    moving = false;
    clearTimeout(pause);
    if (hurried) pause = setTimeout(redraw, PAUSE);
    root.classList.toggle("waiting", !scene);
    root.ariaBusy = String(!scene || hurried);
    if (!scene) {
      notes.textContent = answer.error
        ? `The picture is out of date: ${answer.error}`
        : "Waiting for Python, since this run is not among the stored ones.";
      if (model.get("state") !== state) tell();
      return;
    }
    plots.forEach((plot, k) => plot.draw(scene.panels[k], scene.marks[k]));
    const labels = scene.marks.flat().map(({ label, colour }) => label && label + colour).join();
    if (labels !== keyed) key.replaceChildren(...legend(scene.marks.flat()));
    keyed = labels;
    formula.replaceChildren(...scene.formula.map(typeset));
    numbers.replaceChildren(
      ...Object.entries(scene.numbers).map(([k, v]) =>
        html("span", {}, `${k}: `, html("b", {}, v))
      ),
    );
    notes.textContent = scene.notes.join(" ");
    root.dataset.frames = String(Number(root.dataset.frames ?? 0) + 1);
  }

  function follow() {
    state = model.get("state");
    redraw();
  }

  model.on("change:state", follow);
  model.on("change:answer", redraw);
  el.replaceChildren(root);
  draw();
  return () => {
    cancelAnimationFrame(waiting);
    clearTimeout(pause);
    model.off("change:state", follow);
    model.off("change:answer", redraw);
  };
}
