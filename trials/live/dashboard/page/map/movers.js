// What changes on the map: nodes with the modules that they hold, walkers, and migrations.

import { byId, classes, h, render } from "../dom.js";
import { nameOf, shortened, walkerColours } from "../words.js";
import { isAbsent, isDown } from "./ground.js";

// With more than this, only the chosen walker has a name, and marks for its modules.
const FEW = 12;
const PIP_PX = 8, PIPS_IN_A_COLUMN = 3, MOST_PIPS = 24;

const at = ([x, y]) => `translate(${x.toFixed(1)} ${y.toFixed(1)})`;
const points = (spots) => spots.map(([x, y]) => `${x.toFixed(1)},${y.toFixed(1)}`).join(" ");

/** `spots` are the nodes' pixels; `paths`, each walker's, ending where it is; `moves` have their `progress`. */
export function drawMovers({ nodes, walkers }, chosen, spots, paths, moves) {
  const colours = walkerColours(walkers);
  const isCrowd = walkers.length > FEW;
  const isDetailed = (id) => (chosen ? id === chosen : !isCrowd);
  const look = (id) => ({ "--colour": colours.get(id), class: chosen && id !== chosen && "faded" });
  const shown = walkers.filter(({ id }) => paths.has(id));
  const held = (node) =>
    walkers.filter(({ id }) => isDetailed(id)).flatMap(({ id, modules }) => modules.filter(([, host]) => host === node.id).map(() => colours.get(id)));
  const room = closest(nodes.filter(({ level }) => level === 1).map(({ id }) => spots.get(id)));
  byId("movers").classList.toggle("crowd", isCrowd);
  render(
    byId("movers"),
    h("g", {}, shown.map((walker) => h("g", { key: walker.id, ...look(walker.id) }, ties(walker, paths.get(walker.id), spots)))),
    h("g", {}, moves.filter((move) => spots.has(move.from) && spots.has(move.to)).map((move) => h("g", { key: move.key, ...look(move.device) }, arc(move, spots)))),
    h("g", {}, nodes.map((node) => nodeMark(node, spots.get(node.id), held(node), room))),
    h("g", {}, shown.map((walker) => h("g", { key: walker.id, ...look(walker.id) }, walkerMark(walker, paths.get(walker.id).at(-1), isDetailed(walker.id), walker.id === chosen)))),
  );
}

/** How far a node usually is from the next, in pixels. */
function closest(spots) {
  const nearest = spots.slice(0, 40).map((a) => Math.min(...spots.map((b) => (a === b ? Infinity : Math.hypot(a[0] - b[0], a[1] - b[1])))));
  return nearest.sort((a, b) => a - b)[Math.floor(nearest.length / 2)] ?? Infinity;
}

function ties({ controller }, path, spots) {
  return [
    h("polyline", { class: "trail", points: points(path) }),
    spots.has(controller) && h("polyline", { class: "link", points: points([path.at(-1), spots.get(controller)]) }),
  ];
}

function nodeMark(node, spot, pips, room) {
  const half = room < 36 ? 5 : room < 70 ? 8 : 11;
  const count = half < 8 ? "" : isDown(node) ? "×" : String(node.instances ?? "");
  const wide = Math.max(half, 3.7 * count.length + 4 * Math.sign(count.length));
  const isNamed = room >= (node.level > 1 ? 70 : 48) || isDown(node);
  const kind = classes("node", node.level > 1 && "upper", node.state === "draining" && "draining", isDown(node) && "down", isAbsent(node) && "absent");
  const pip = (colour, index) => {
    const [x, y] = [wide + 2 + PIP_PX * Math.floor(index / PIPS_IN_A_COLUMN), PIP_PX * ((index % PIPS_IN_A_COLUMN) - 1.5)];
    return h("rect", { class: "pip", "--colour": colour, x, y, width: PIP_PX, height: PIP_PX, rx: 2 });
  };
  return h(
    "g",
    { key: node.id, class: kind, transform: at(spot), "data-node": node.id },
    h("title", {}, `${nameOf(node)}: level ${node.level}, ${node.state}, ${node.instances ?? "unknown"} of ${node.slots} slots in use`),
    h("rect", { class: "body", x: -wide, y: -half, width: 2 * wide, height: 2 * half, rx: node.level > 1 ? half : half / 2.5 }),
    h("text", { class: "count", y: 3.7 }, count),
    isNamed && h("text", { class: "label", y: half + 13 }, shortened(nameOf(node), Math.min(22, Math.max(8, Math.floor(room / 7))))),
    pips.slice(0, MOST_PIPS).map(pip),
  );
}

function walkerMark(walker, spot, isDetailed, isChosen) {
  return h(
    "g",
    { class: classes("walker", isChosen && "chosen", walker.state !== "up" && "troubled"), transform: at(spot), "data-walker": walker.id },
    h("title", {}, nameOf(walker)),
    h("circle", { class: "reach", r: isDetailed ? 16 : 8 }),
    h("circle", { class: "body", r: isDetailed ? 7.5 : 4 }),
    isDetailed && h("text", { y: -13 }, shortened(nameOf(walker), 18)),
  );
}

/** A bow from the old node to the new one, along which the module travels. */
function arc({ from, to, progress, bend }, spots) {
  const [[x1, y1], [x2, y2]] = [spots.get(from), spots.get(to)];
  const [viaX, viaY] = [(x1 + x2) / 2 + (y2 - y1) * bend, (y1 + y2) / 2 - (x2 - x1) * bend];
  const along = (a, via, b) => (1 - progress) ** 2 * a + 2 * progress * (1 - progress) * via + progress ** 2 * b;
  return h(
    "g",
    { class: "move" },
    h("path", { d: `M${x1} ${y1}Q${viaX} ${viaY} ${x2} ${y2}` }),
    progress < 1 && h("rect", { x: -6, y: -6, width: 12, height: 12, rx: 3, transform: at([along(x1, viaX, x2), along(y1, viaY, y2)]) }),
  );
}
