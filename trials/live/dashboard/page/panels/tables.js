// The walkers, with where their modules run; the nodes, with their health; and the links, with how full they are.

import { byId, classes, h, render } from "../dom.js";
import { badge, figure, nameOf, walkerColours, whole } from "../words.js";

const HEALTH = [
  { title: "CPU", field: "cpu_percent", unit: "%", high: 90 },
  { title: "memory", field: "memory_percent", unit: "%", high: 90 },
  { title: "temp.", field: "temperature_c", unit: " °C", high: 80 },
  { title: "lag", field: "lag_ms", unit: " ms", high: 100 },
];
const IN_TROUBLE = ["silent", "lost", "no-fix", "no-coverage", "no-room", "overdue"];
// Beyond this many rows some are out of sight, so those in trouble go first.
const FEW = 8;
const FULL_PERCENT = 95;

function card(id, title, things, head, row, emptiness, all = things.length) {
  const troubled = things.filter(({ state }) => IN_TROUBLE.includes(state));
  const ordered = things.length > FEW ? new Set([...troubled, ...things]) : things;
  const count = troubled.length ? `${things.length}, ${troubled.length} in trouble` : all;
  const table = h("table", {}, h("thead", {}, h("tr", {}, head)), h("tbody", {}, [...ordered].map(row)));
  render(
    byId(id),
    h("div", { class: "head" }, h("h2", {}, `${title} `, h("small", {}, count))),
    things.length ? h("div", { class: "scroll" }, table) : h("p", { class: "empty" }, emptiness),
  );
}

const th = (title, kind) => h("th", { class: kind, scope: "col" }, title);

export function drawWalkers({ walkers, moves }, view) {
  const colours = walkerColours(walkers);
  const moved = new Set(moves.map((move) => `${move.device} ${move.to}`));
  const hasBattery = walkers.some((walker) => walker.battery_percent !== null);
  const hasResults = walkers.some((walker) => walker.result);
  const hasRadio = walkers.some((walker) => walker.radio);
  const row = (walker) => {
    const { id, radio, battery_percent: battery } = walker;
    const name = h("button", { class: "name", "aria-pressed": String(view.walker === id), title: `${id}, running ${walker.app}` }, nameOf(walker));
    return h(
      "tr",
      { key: id, "data-walker": id, class: view.walker === id && "chosen" },
      h("td", {}, h("i", { class: "dot", "--colour": colours.get(id) }), name),
      h("td", {}, walker.state === "up" ? (walker.controller ?? "–") : badge(walker.state)),
      h("td", { class: "modules" }, hosts(walker).map(([node, modules]) => h("span", { class: moved.has(`${id} ${node}`) && "moved" }, `${modules.join(", ")} on `, h("b", {}, node))), result(walker)),
      hasRadio && h("td", { class: "number signal", title: radio?.access_point && `from ${radio.access_point}` }, whole(radio?.rssi_dbm ?? null, " dBm").replace("-", "−")),
      hasRadio && h("td", { class: "number rate" }, figure(radio?.mbps ?? null, " Mbit/s")),
      h("td", { class: "number" }, figure(walker.latency_ms, " ms")),
      hasBattery && h("td", { class: classes("number", battery !== null && battery < 20 && "error") }, whole(battery, "%")),
    );
  };
  const head = [th("walker"), th("controller"), th(hasResults ? "modules, latest result" : "modules", "modules"), hasRadio && [th("signal", "number signal"), th("rate", "number rate")], th("latency", "number"), hasBattery && th("battery", "number")];
  card("walkers", "Walkers", walkers, head, row, "None has been heard yet. Enrol a phone, or start fogtrail device.");
}

function result({ result: text }) {
  return Boolean(text) && h("div", { class: "result", title: text }, text);
}

function hosts({ modules }) {
  const byNode = new Map();
  for (const [module, node] of modules) byNode.set(node, [...(byNode.get(node) ?? []), module]);
  return [...byNode];
}

export function drawNodes({ nodes, controls }) {
  const columns = HEALTH.filter(({ field }) => nodes.some((node) => node[field] !== null));
  const row = (node) =>
    h(
      "tr",
      { key: node.id, "data-node": node.id },
      h("td", { class: "id", title: `${node.id}, at level ${node.level}` }, nameOf(node)),
      h("td", {}, badge(node.state)),
      h("td", { class: "number" }, `${whole(node.instances)} / ${whole(node.slots)}`),
      columns.map(({ field, unit, high }) =>
        h("td", { class: classes("number", node[field] >= high && "error") }, whole(node[field], unit)),
      ),
      controls.length > 0 && h("td", { class: "orders" }, buttons(node, controls)),
    );
  const titles = columns.map(({ title }) => th(title, "number"));
  card("nodes", "Nodes", nodes, [th("node"), th("state"), th("slots", "number"), titles, controls.length > 0 && h("th", { "aria-label": "orders" })], row);
}

export function drawLinks({ links }) {
  byId("links").hidden = !links;
  if (!links) return;
  const row = ({ name, percent, mbps, queue_ms: wait }) =>
    h(
      "tr",
      { key: name, "--share": `${percent}%` },
      h("td", { class: "id" }, name),
      h("td", { class: classes("number", percent >= FULL_PERCENT && "error") }, whole(percent, "%")),
      h("td", { class: "number" }, figure(mbps)),
      h("td", { class: "number" }, whole(wait, " ms")),
    );
  const head = [th("link"), th("busy", "number"), th("Mbit/s", "number"), th("wait", "number")];
  const count = links.count > links.fullest.length ? `the fullest ${links.fullest.length} of ${links.count}` : links.count;
  card("links", "Links in use", links.fullest, head, row, "All are idle.", count);
}

function buttons({ id, state }, controls) {
  const button = (order, text) => h("button", { key: order, "data-order": order, "data-node": id, "aria-label": `${text} ${id}` }, text);
  const isThere = state === "up" || state === "draining";
  return [
    state === "up" && button("drain", "Drain"),
    state === "draining" && button("undrain", "Undrain"),
    isThere && controls.includes("kill") && button("kill", "Kill"),
    !isThere && state !== "waiting" && controls.includes("restart") && button("restart", "Restart"),
  ];
}
