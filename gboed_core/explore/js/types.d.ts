/** What the scripts pass to each other. base.py's `Explorer.spec` makes a Spec. */

// deno-lint-ignore no-explicit-any
export type Json = Record<string, any>;
export type State = Json;

export interface Control {
  name: string;
  kind: "choice" | "slider" | "tick" | "button";
  label: string;
  options: (string | number)[];
}

export interface Panel {
  title: string;
  xlabel: string;
  ylabel: string;
  xlim: number[];
  ylim: number[];
  xticks: number[];
  aspect?: number;
}

export interface Spec {
  title: string;
  controls: Control[];
  /** Null for all the controls, with the menu of presets. */
  shown: { controls: string[] | null; panels: number[] };
  defaults: State;
  start: State;
  presets: Record<string, State>;
  panels: Record<string, Panel[]>;
  lesson: { title: string; href: string } | null;
  /** For an explorer inside another page, the address of its own. */
  whole?: string | null;
  /** False to leave out the formula, the numbers and the notes. */
  readout?: boolean;
  data: Json;
}

export interface Mark {
  /** A line, a band's outline, a square map's cells, or one of matplotlib's markers. */
  shape: "line" | "band" | "cells" | "." | "o" | "^" | "X" | "+" | "*";
  x: number[];
  y: number[];
  colour?: string;
  width?: number;
  dashes?: string;
  label?: string;
  faded?: boolean;
  /** For cells: their values, and the colours from zero to `top`. */
  map?: { values: number[]; top: number; palette: string[] };
}

export interface Scene {
  panels: Panel[];
  marks: Mark[][];
  /** Parts of the formula. A value that a control sets is in braces. */
  formula: string[];
  numbers: Record<string, string>;
  notes: string[];
}

export interface View {
  /** The panels that stay beside the controls on a phone. */
  main: number[];
  /**
   * Null until Python has answered. `answer` is null where there is no Python. When `hurried`, the
   * machine is too slow for the drag, and lesser marks may stay where they were if they are faded.
   */
  scene(state: State, spec: Spec, answer: Json | null, hurried?: boolean): Scene | null;
  /** The controls that are out of use, each with the text that replaces its value. */
  idle(state: State, spec: Spec, answer: Json | null): Record<string, string>;
  /** What each button changes. */
  buttons: Record<string, (state: State, spec: Spec) => State>;
  /** What else changes when the problem does. */
  restart?: State;
  /** Why this state cannot be shown, if each control's value can be and yet it cannot. */
  objection?(state: State, spec: Spec, answer: Json | null): string | undefined;
  /** What Python is asked to compute, in words. Only a view that has this ever asks. */
  question?(state: State): string;
  /** The sliders that have fewer stops where there is no Python, with those stops. */
  storedStops?(spec: Spec): Record<string, number[]>;
}

/** As much of anywidget's model as we use. */
export interface Model {
  get(name: string): Json;
  set(name: string, value: Json): void;
  save_changes(): void;
  on(event: string, listener: () => void): void;
  off(event: string, listener: () => void): void;
}
