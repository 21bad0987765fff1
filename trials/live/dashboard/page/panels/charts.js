// Latency and energy over time. A bucket with no result is a gap in the line, never a zero or a bridge.

import { byId, classes, h, render } from "../dom.js";
import { COLOURS, clock, nameOf, whole } from "../words.js";

const [BLUE, ORANGE, GREEN, , PINK, SKY] = COLOURS;
const LEFT = 38, RIGHT = 8, TOP = 9, BOTTOM = 18;
const TIME_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 86400];
const LEAST_SPAN_S = 20;
// When the worst task is this many times the usual mean, a linear axis would flatten the mean.
const LOG_FROM = 8;

export function drawCharts({ chart, walkers, site, events }, view) {
  const walker = walkers.find(({ id }) => id === view.walker);
  const option = (name, text) => h("button", { "data-span": name, "aria-pressed": String(view.span === name) }, text);
  render(
    byId("charts-head"),
    h("h2", {}, walker ? nameOf(walker) : "All walkers"),
    walker && h("button", { class: "back", "data-walker": walker.id, "aria-label": "Show all walkers" }, "×"),
    h("div", { class: "switch" }, option("recent", "2 min"), option("whole", "Whole trial")),
  );
  const handovers = events.filter(({ kind, device }) => kind === "handover" && (walker ? device === walker.id : walkers.length <= 12));
  draw("latency", "Latency (ms)", chart, {
    curves: [{ name: "worst", column: 2, colour: SKY, isThin: true }, { name: "mean", column: 1, colour: BLUE }],
    deadline: site.deadline_ms,
    ticks: handovers.map(({ t }) => t),
  });
  const measured = chart.points.some((point) => point[4] !== null) ? [{ name: "measured", column: 4, colour: ORANGE }] : [];
  draw("energy", "Energy per task (mJ)", chart, { curves: [{ name: "modelled", column: 3, colour: GREEN }, ...measured] });
}

function draw(id, title, chart, { curves, deadline = null, ticks = [] }) {
  const key = (name, colour) => h("span", { class: "key", "--colour": colour }, name);
  const shownTicks = ticks.filter((t) => t >= chart.from_s);
  const valuesOf = ({ column }) => chart.points.map((point) => point[column]).filter((value) => value !== null);
  const axis = valueAxis(curves.flatMap(valuesOf));
  const keys = [curves.map(({ name, colour }) => key(name, colour)), shownTicks.length > 0 && key("handover", PINK)];
  render(byId(`${id}-caption`), h("b", {}, axis.isLog ? title.replace(")", ", log)") : title), keys);
  const { width, height } = byId(id).getBoundingClientRect();
  const spanS = Math.max(chart.to_s - chart.from_s, LEAST_SPAN_S);
  const x = (t) => (LEFT + ((width - LEFT - RIGHT) * Math.min(Math.max(t - chart.from_s, 0), spanS)) / spanS).toFixed(1);
  const y = (value) => (height - BOTTOM - (height - BOTTOM - TOP) * axis.share(value)).toFixed(1);
  const across = (value, kind) => h("line", { class: kind, x1: LEFT, x2: width - RIGHT, y1: y(value), y2: y(value) });
  const label = (value) => (value >= 1e4 ? `${value / 1000}k` : value >= 1000 ? whole(value) : String(Number(value.toPrecision(3))));
  render(
    byId(id),
    chart.points.length > 0 && axis.marks.map((value) => [across(value, "rule"), h("text", { x: LEFT - 5, y: y(value), dy: 3.5, "text-anchor": "end" }, label(value))]),
    timeMarks(chart.from_s, spanS, width).map((t) => h("text", { x: x(t), y: height - 4, "text-anchor": x(t) > width - 26 ? "end" : "middle" }, clock(t))),
    deadline && axis.share(deadline) <= 1 && axis.share(deadline) > 0 && [across(deadline, "deadline"), h("text", { x: LEFT + 3, y: y(deadline), dy: 12 }, "deadline")],
    shownTicks.map((t) => h("line", { class: "tick", "--colour": PINK, x1: x(t), x2: x(t), y1: height - BOTTOM, y2: height - BOTTOM - 7 })),
    curves.map(({ name, column, colour, isThin }) => h("path", { class: classes("curve", name, isThin && "thin"), "--colour": colour, d: path(chart, column, x, y) })),
    !chart.points.length && h("text", { x: (width + LEFT) / 2, y: height / 3, "text-anchor": "middle" }, "No results in this time"),
  );
}

function path({ points, width_s: widthS }, column, x, y) {
  let lastS = -Infinity;
  const steps = points.filter((point) => point[column] !== null).map((point) => {
    const step = `${point[0] - lastS > 1.5 * widthS ? "M" : "L"}${x(point[0])} ${y(point[column])}h0`;
    lastS = point[0];
    return step;
  });
  return steps.join("");
}

function valueAxis(values) {
  const sorted = values.filter((value) => value > 0).sort((a, b) => a - b);
  const most = sorted.at(-1) ?? 1;
  if (most > LOG_FROM * sorted[Math.floor(sorted.length / 4)]) {
    const [low, high] = [Math.floor(Math.log10(sorted[0])), Math.ceil(Math.log10(most))];
    const marks = Array.from({ length: high - low + 1 }, (_, index) => 10 ** (low + index));
    return { isLog: true, marks, share: (value) => Math.max(0, (Math.log10(Math.max(value, 0)) - low) / (high - low)) };
  }
  const unit = 10 ** Math.floor(Math.log10(most / 4));
  const step = unit * [1, 2, 5, 10].find((factor) => most / (unit * factor) <= 4);
  const count = Math.floor(most / step) + 1;
  return { marks: Array.from({ length: count + 1 }, (_, index) => index * step), share: (value) => Math.max(0, value) / (count * step) };
}

function timeMarks(fromS, spanS, width) {
  const most = Math.max(2, width / 65);
  const step = TIME_STEPS_S.find((seconds) => spanS / seconds <= most) ?? spanS;
  const first = Math.ceil(fromS / step);
  return Array.from({ length: Math.floor((fromS + spanS) / step) - first + 1 }, (_, index) => (first + index) * step);
}
