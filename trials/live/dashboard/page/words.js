// How numbers, times, names and states are written.

import { h } from "./dom.js";

// Okabe and Ito's palette, as in the report.
export const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#555555", "#b8a800"];

const STATES = {
  up: ["up", "good"],
  draining: ["draining", "warning"],
  waiting: ["not heard yet", ""],
  silent: ["silent", "error"],
  lost: ["lost", "error"],
  left: ["left", ""],
  ended: ["ended", ""],
  withdrawn: ["withdrew", "warning"],
  "no-fix": ["no position", "warning"],
  "no-coverage": ["no coverage", "warning"],
  overdue: ["overdue", "warning"],
  "no-room": ["no room", "warning"],
};
const formats = [0, 1, 2].map((n) => new Intl.NumberFormat("en", { minimumFractionDigits: n, maximumFractionDigits: n }));

export const whole = (value, unit = "") => (value === null ? "–" : formats[0].format(value) + unit);

/** To about three figures. */
export function figure(value, unit = "") {
  if (value === null) return "–";
  if (value > 0 && value < 0.1) return value.toPrecision(2) + unit;
  return formats[value >= 100 ? 0 : value >= 10 ? 1 : 2].format(value) + unit;
}

export function clock(seconds) {
  const all = Math.floor(Math.abs(seconds));
  const two = (n) => String(n % 60).padStart(2, "0");
  const minutes = Math.floor(all / 60);
  const lead = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes)}`;
  return `${seconds <= -1 ? "−" : ""}${lead}:${two(all)}`;
}

export const nameOf = (thing) => thing.label || thing.id;

export const shortened = (text, most) => ([...text].length > most ? `${[...text].slice(0, most - 1).join("")}…` : text);

export const badge = (state) => h("span", { class: `badge ${STATES[state][1]}` }, STATES[state][0]);

/** Our own messages put commands in backticks. */
export const withCode = (text) => text.split("`").map((part, index) => (index % 2 ? h("code", {}, part) : part));

export const walkerColours = (walkers) => new Map(walkers.map(({ id }, index) => [id, COLOURS[index % COLOURS.length]]));
