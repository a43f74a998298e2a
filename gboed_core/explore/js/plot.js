/** Panels and their marks, in SVG. still.py draws the same ones in matplotlib. */

/** @import { Mark, Panel } from "./types.d.ts" */
import { html, svg } from "./dom.js";

/** Each marker's outline, from its centre. */
const OUTLINES = {
  ".": "m-3.5 0a3.5 3.5 0 1 0 7 0a3.5 3.5 0 1 0-7 0",
  "o": "m-5 0a5 5 0 1 0 10 0a5 5 0 1 0-10 0",
  "^": "m0-7l7 12h-14z",
  "X": "m0-4l5-5 4 4-5 5 5 5-4 4-5-5-5 5-4-4 5-5-5-5 4-4z",
  "+": "m-2-2v-9h4v9h9v4h-9v9h-4v-9h-9v-4z",
  "*": "m0-12l3 8h8.5l-6.7 5.4 2.6 8.6-7.4-5-7.4 5 2.6-8.6-6.7-5.4h8.5z",
};
const [TOP, BOTTOM, UNDER] = [32, 240, 50];

/** @param {number[]} x @param {number[]} y @param {string} colour @param {Partial<Mark>} more @returns {Mark} */
export const trace = (x, y, colour, more = {}) => ({ shape: "line", x, y, colour, ...more });

/** @param {Mark["shape"]} shape @param {number[]} x @param {number[]} y @param {Partial<Mark>} more @returns {Mark} */
export const points = (shape, x, y, more = {}) => ({ shape, x, y, ...more });

/** A median inside its band. @param {number[]} x @param {number[][]} fit @param {string} colour @param {Partial<Mark>} more @returns {Mark[]} */
export function fitted(x, [low, median, high], colour, more = {}) {
  const outline = { x: [...x, ...x.toReversed()], y: [...low, ...high.toReversed()] };
  return [{ shape: "band", ...outline, colour }, trace(x, median, colour, more)];
}

/** Raise the top of the axis to hold `peak`, by big steps so that it seldom moves. @param {Panel} panel @param {number} peak */
export function hold(panel, peak) {
  let top = panel.ylim[1];
  while (top < peak) top *= 1.6;
  return { ...panel, ylim: [panel.ylim[0], top] };
}

/** @param {number} low @param {number} high */
function ticks(low, high) {
  const unit = 10 ** Math.floor(Math.log10((high - low) / 6));
  const step = unit * ([1, 2, 5].find((k) => high - low <= 6 * k * unit) ?? 10);
  const [first, last] = [Math.ceil(low / step), Math.floor(high / step + 1e-9)];
  return Array.from({ length: last - first + 1 }, (_, k) => +((first + k) * step).toPrecision(6));
}

/** @param {number} x @param {number} y @param {string | number} words @param {string} [kind] */
const text = (x, y, words, kind) =>
  svg(
    "text",
    { x, y, class: kind },
    typeof words === "number" ? `${words}`.replace("-", "−") : words,
  );

/** @param {Mark} mark @param {(x: number) => number} px @param {(y: number) => number} py */
function shapeOf({ shape, x, y, colour = "#000", width = 3, dashes, map }, px, py) {
  if (shape === "cells") return cells(x, y, /** @type {NonNullable<Mark["map"]>} */ (map), px, py);
  const at = x.map((each, k) => `${px(each).toFixed(2)} ${py(y[k]).toFixed(2)}`);
  if (shape === "band") return svg("path", { d: `M${at.join("L")}z`, fill: colour, opacity: 0.2 });
  if (shape === "line") {
    const pen = { stroke: colour, "stroke-width": width, "stroke-dasharray": dashes };
    return svg("path", { d: `M${at.join("L")}`, fill: "none", "stroke-linejoin": "round", ...pen });
  }
  const d = at.map((place) => `M${place}${OUTLINES[shape]}`).join("");
  const edge = shape === "." ? { opacity: 0.45 } : { stroke: shape === "*" ? "#000" : "#fff" };
  // With the outlines beneath all the fills, markers that overlap do not erase each other.
  return svg("path", {
    d,
    fill: colour,
    "paint-order": shape === "*" ? "fill" : "stroke",
    ...edge,
  });
}

/** @param {number[]} x @param {number[]} y @param {NonNullable<Mark["map"]>} map @param {(x: number) => number} px @param {(y: number) => number} py */
function cells(x, y, { values, top, palette }, px, py) {
  const size = +(px(x[1]) - px(x[0])).toFixed(2);
  /** One path for each colour paints sooner than one for each cell. @type {Map<string, string>} */
  const paths = new Map();
  values.forEach((value, k) => {
    const fill = palette[Math.max(0, Math.round(value / top * (palette.length - 1)))];
    const corner = `M${(px(x[k]) - size / 2).toFixed(2)} ${(py(y[k]) - size / 2).toFixed(2)}`;
    paths.set(fill, `${paths.get(fill) ?? ""}${corner}h${size}v${size}h-${size}z`);
  });
  const squares = Array.from(paths, ([fill, d]) => svg("path", { d, fill }));
  return svg("g", { class: "cells", "shape-rendering": "crispEdges" }, ...squares);
}

/** @param {NonNullable<Mark["map"]>} map @param {number} x @param {number} bottom */
function colourBar({ top, palette }, x, bottom) {
  const height = (bottom - TOP) / palette.length;
  const shades = palette.map((fill, k) =>
    svg("rect", { x, y: bottom - (k + 1) * height, width: 10, height: height + 0.5, fill })
  );
  const labels = ticks(0, top).map((t) =>
    text(x + 14, bottom + 5 - t / top * (bottom - TOP), t, "bar")
  );
  return [...shades, ...labels];
}

/** One panel. Its axes are rebuilt only when they change. */
export class Plot {
  element = svg("svg", { role: "img", class: "panel" });
  #axes = svg("g");
  #drawn = "";
  /** In pixels, or 0 until it is known. */
  #room = 0;
  #observer;

  /** @param {() => void} resized */
  constructor(resized) {
    this.#observer = new ResizeObserver(([{ contentRect: { width } }]) => {
      if (Math.abs(width - this.#room) > 1) resized();
      this.#room = width;
    });
    this.#observer.observe(this.element);
  }

  close() {
    this.#observer.disconnect();
  }

  /** @param {Panel} panel @param {Mark[]} marks */
  draw(panel, marks) {
    // A narrow panel is drawn narrower, not smaller, so that its text can still be read.
    this.#room ||= this.element.getBoundingClientRect().width;
    const map = marks.find((mark) => mark.map)?.map;
    const most = this.element.matches(":only-of-type") ? 640 : 400;
    const width = Math.round(Math.min(Math.max(1.2 * (this.#room || most), 230), most));
    const room = width - (map ? 112 : 72),
      span = panel.aspect ? Math.min(room, BOTTOM - TOP) : room;
    const left = 62 + (room - span) / 2, right = left + span;
    const bottom = panel.aspect ? TOP + span : BOTTOM;
    const [[x0, x1], [y0, y1]] = [panel.xlim, panel.ylim];
    const px = (/** @type {number} */ x) => left + (x - x0) / (x1 - x0) * (right - left);
    const py = (/** @type {number} */ y) => bottom - (y - y0) / (y1 - y0) * (bottom - TOP);
    const key = JSON.stringify([panel, map?.top, width]);
    if (key !== this.#drawn) {
      this.#drawn = key;
      this.element.setAttribute("viewBox", `0 0 ${width} ${bottom + UNDER}`);
      this.element.setAttribute("aria-label", `${panel.title}: ${panel.ylabel} by ${panel.xlabel}`);
      const [middle, side, levels] = [(left + right) / 2, left - 46, ticks(y0, y1)];
      const notches = panel.xticks.map((t) => `M${px(t)} ${bottom}v5`).join("") +
        levels.map((t) => `M${left} ${py(t)}h-5`).join("");
      this.#axes.replaceChildren(
        svg("path", { d: `M${left} ${TOP}V${bottom}H${right}${notches}`, class: "frame" }),
        text(width < 300 ? width / 2 + 10 : middle, 18, panel.title, "title"),
        text(middle, bottom + UNDER - 6, panel.xlabel),
        svg(
          "text",
          { transform: `translate(${side} ${(TOP + bottom) / 2}) rotate(-90)` },
          panel.ylabel,
        ),
        ...panel.xticks.map((t) => text(px(t), bottom + 22, t, "x")),
        ...levels.map((t) => text(left - 8, py(t), t, "y")),
        ...(map ? colourBar(map, right + 8, bottom) : []),
      );
    }
    // An inner <svg> cuts off what leaves the axes. Stars and crosses may lie on their edge.
    const box = { x: left, y: TOP, width: right - left, height: bottom - TOP };
    const inside = svg("svg", { ...box, viewBox: Object.values(box).join(" ") });
    const above = svg("g");
    for (const mark of marks) {
      const node = shapeOf(mark, px, py);
      node.setAttribute("data-shape", mark.shape);
      if (mark.faded) node.setAttribute("opacity", "0.2");
      ("*X^".includes(mark.shape) ? above : inside).append(node);
    }
    this.element.replaceChildren(this.#axes, inside, above);
  }
}

/** A key to the labelled marks. @param {Mark[]} marks */
export function legend(marks) {
  const labelled = new Map(marks.filter((mark) => mark.label).map((mark) => [mark.label, mark]));
  return Array.from(labelled, ([label = "", mark]) => {
    const x = mark.shape === "line" ? [0, 26] : [13];
    const sample = shapeOf({ ...mark, x, y: [13, 13] }, (x) => x, (y) => y);
    return html(
      "span",
      {},
      svg("svg", { viewBox: "0 0 26 26", "aria-hidden": "true" }, sample),
      label,
    );
  });
}
