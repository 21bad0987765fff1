// What stands still on the map: tiles, coverage, clusters, parents and the scale bar.

import { byId, classes, h, render } from "../dom.js";

const TILE_PX = 256, DEEPEST_TILE = 19;
const APART_PX = 30;
const MANY_NODES = 16;

export const isDown = ({ state }) => state === "silent" || state === "lost";
export const isAbsent = ({ state }) => state === "left" || state === "waiting";

/** Where each node is drawn. One above level 1 makes way for others, and stays at the edge if it is beyond it. */
export function nodeSpots(camera, nodes) {
  const spots = new Map();
  const within = (value, low, high) => Math.min(Math.max(value, low), high);
  for (const node of nodes.toSorted((a, b) => a.level - b.level)) {
    let [x, y] = camera.toScreen([node.lat, node.lon]);
    if (node.level > 1) {
      const [wantedX, wantedY] = [within(x, 34, camera.width - 34), within(y, 56, camera.height - 58)];
      const isFree = ([left, top]) => [...spots.values()].every((spot) => Math.hypot(spot[0] - left, spot[1] - top) >= 0.9 * APART_PX);
      const offsets = [[0, 0], [1, -0.5], [-1, -0.5], [1, 0.5], [-1, 0.5], [2, 0], [-2, 0]];
      [x, y] = offsets.map(([dx, dy]) => [wantedX + dx * APART_PX, wantedY + dy * APART_PX]).find(isFree) ?? [wantedX, wantedY];
    }
    spots.set(node.id, [x, y]);
  }
  return spots;
}

export function drawGround(camera, nodes, spots) {
  const working = new Map(nodes.filter((node) => !isDown(node) && node.state !== "left").map((node) => [node.id, node]));
  const line = (kind, from, to) => {
    const [[x1, y1], [x2, y2]] = [spots.get(from), spots.get(to)];
    return h("line", { class: kind, x1, y1, x2, y2 });
  };
  const disc = (node) => {
    const [cx, cy] = spots.get(node.id);
    const kind = classes("coverage", !working.has(node.id) && "down", node.state === "draining" && "draining");
    return h("circle", { class: kind, cx, cy, r: camera.pixels(node.range_m, node.lat) });
  };
  const isOnce = (id, member) => working.has(member) && (id < member || !working.get(member).members.includes(id));
  byId("ground").classList.toggle("dense", nodes.length > MANY_NODES);
  render(
    byId("ground"),
    nodes.filter(({ level }) => level === 1).map(disc),
    [...working.values()].map(({ id, parent, members }) => [
      working.has(parent) && line("parent", id, parent),
      members.filter((member) => isOnce(id, member)).map((member) => line("cluster", id, member)),
    ]),
  );
  drawScale(camera);
}

function drawScale(camera) {
  const mostM = 110 / camera.pixels(1);
  const unit = 10 ** Math.floor(Math.log10(mostM));
  const metres = unit * [5, 2, 1].find((factor) => factor * unit <= mostM);
  byId("scale").style.setProperty("--length", `${camera.pixels(metres)}px`);
  render(byId("scale"), metres < 1000 ? `${metres} m` : `${metres / 1000} km`);
}

export function drawTiles(camera, template) {
  const z = Math.min(Math.round(Math.log2(camera.scale / TILE_PX)), DEEPEST_TILE);
  const count = 2 ** z, size = camera.scale / count;
  const [left, top] = [camera.centre[0] * camera.scale - camera.width / 2, camera.centre[1] * camera.scale - camera.height / 2];
  const tiles = [];
  for (let x = Math.floor(left / size); x * size < left + camera.width; x++) {
    for (let y = Math.max(0, Math.floor(top / size)); y < count && y * size < top + camera.height; y++) {
      const src = template.replaceAll("{z}", z).replaceAll("{x}", ((x % count) + count) % count).replaceAll("{y}", y);
      tiles.push(h("img", { key: `${z}/${x}/${y}`, src, alt: "", "--x": `${x * size - left}px`, "--y": `${y * size - top}px`, "--size": `${size}px` }));
    }
  }
  render(byId("tiles"), tiles);
}
