/** An explorer's layout, and the path from a control to the picture, which never leaves the page. */

/** @import { Control, Model, Spec, State, View } from "./types.d.ts" */
import { addressOf } from "./address.js";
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
  /** The last state that was drawn, to go back to if Python fails. @type {State | undefined} */
  let drawn;
  let [waiting, keyed, failure] = [0, "", ""];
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
    failure = "";
    moving = !done;
    if (done) {
      slow = 0;
      tell();
    }
    redraw();
  }

  /** @param {Control} control @param {unknown} value @param {boolean} done */
  function act({ name, kind }, value, done) {
    if (kind !== "button") {
      change({ ...name === "problem" && view.restart, [name]: value }, done);
    } else if (!(name in view.idle(state, spec, model.get("answer")))) {
      // The button's look may be a frame behind the state, so it is the state that decides.
      change(view.buttons[name](state, spec), true);
    }
  }

  const stops = model.get("answer") ? {} : view.storedStops?.(spec) ?? {};
  const handles = spec.controls
    .filter(({ name }) => spec.shown.controls?.includes(name) ?? true)
    .map((control) => ({ ...control, options: stops[control.name] ?? control.options }))
    .map((control) => ({
      ...control,
      ...build(control, (value, done) => act(control, value, done)),
    }));
  const names = Object.keys(spec.presets);
  const presets = build(
    { name: "preset", kind: "choice", label: "preset", options: names },
    (name) => change({ ...spec.defaults, ...spec.presets[`${name}`] }, true),
  );
  const menu = spec.shown.controls ? [] : [presets.element];
  const row = (/** @type {Control["kind"][]} */ ...kinds) =>
    handles.filter(({ kind }) => kinds.includes(kind)).map(({ element }) => element);
  const whole = html("a", {}, `Open “${spec.title}” with all its controls`);
  const links = spec.whole ? [whole] : [];
  // Jupyter would leave the notebook for the lesson. Voilà serves no lessons.
  if (spec.lesson && !location.pathname.includes("/voila/render/")) {
    const { href, title } = spec.lesson;
    links.push(html("a", { href, target: href.endsWith(".ipynb") ? "_blank" : undefined }, title));
  }

  const { panels } = spec.shown, plots = panels.map(() => new Plot(redraw));
  const main = panels.length < 3 ? panels : view.main;
  for (const k of main) {
    plots[panels.indexOf(k)].element.classList.add("main", main.length > 1 ? "half" : "full");
  }
  const [key, formula] = [html("div", { class: "legend" }), html("div", { class: "formula" })];
  const [numbers, notes] = [html("p", { class: "numbers" }), html("p", { class: "notes" })];
  const readout = html("div", { class: "readout", role: "status" }, numbers, notes);
  const root = html(
    "div",
    {
      class: `explorer${spec.shown.controls ? " compact" : ""}`,
      "data-lm-suppress-shortcuts": "true",
    },
    html(
      "div",
      { class: "layout", style: `--panels: ${panels.length}` },
      html("div", { class: "choices" }, ...menu, ...row("choice")),
      html("div", { class: "sliders" }, ...row("slider")),
      html("div", { class: "actions" }, ...row("button"), ...row("tick"), ...links),
      key,
      ...plots.map((plot) => plot.element),
      ...spec.readout === false ? [] : [formula, readout],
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
    presets.show(chosen, undefined);
    whole.href = spec.whole + addressOf(state, spec);

    const [hurried, start] = [moving && slow >= 3, performance.now()];
    const scene = view.scene(state, spec, answer, hurried);
    if (!hurried) slow = performance.now() - start > BUDGET ? slow + 1 : 0;
    moving = false;
    clearTimeout(pause);
    if (hurried) pause = setTimeout(redraw, PAUSE);
    root.classList.toggle("waiting", !scene);
    root.ariaBusy = String(!scene || hurried);
    if (!scene) {
      notes.textContent = failure || view.objection?.(state, spec, answer) ||
        `Waiting for Python to compute ${view.question?.(state)}.`;
      if (model.get("state") !== state) tell();
      return;
    }
    drawn = state;
    plots.forEach((plot, k) => plot.draw(scene.panels[panels[k]], scene.marks[panels[k]]));
    const marks = panels.flatMap((k) => scene.marks[k]);
    const labels = marks.map(({ label, colour }) => label && label + colour).join();
    if (labels !== keyed) key.replaceChildren(...legend(marks));
    keyed = labels;
    formula.replaceChildren(...scene.formula.map(typeset));
    numbers.replaceChildren(
      ...Object.entries(scene.numbers).map(([k, v]) =>
        html("span", {}, `${k}: `, html("b", {}, v))
      ),
    );
    notes.textContent = [failure, ...scene.notes].join(" ").trim();
    notes.classList.toggle("failure", failure !== "");
    root.dataset.frames = String(Number(root.dataset.frames ?? 0) + 1);
  }

  function follow() {
    state = model.get("state");
    redraw();
  }

  /** What Python could not compute is undone, so that the controls never run ahead of the picture. */
  function answered() {
    const answer = model.get("answer");
    if (answer.error && !view.scene(state, spec, answer)) {
      if (drawn) change(drawn, true);
      failure = `That could not be computed${drawn ? ", and was undone" : ""}: ${answer.error}`;
    }
    redraw();
  }

  model.on("change:state", follow);
  model.on("change:answer", answered);
  el.replaceChildren(root);
  draw();
  return () => {
    cancelAnimationFrame(waiting);
    clearTimeout(pause);
    model.off("change:state", follow);
    model.off("change:answer", answered);
    for (const plot of plots) plot.close();
  };
}
