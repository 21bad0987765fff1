// The map: what it looks at, and the motion between one frame and the next.

import { byId } from "../dom.js";
import { Camera } from "./camera.js";
import { followGestures } from "./gestures.js";
import { drawGround, drawTiles, nodeSpots } from "./ground.js";
import { drawMovers } from "./movers.js";

// Few pictures a second, since the browser may share two cores with the nodes that are being measured.
const PICTURE_MS = 100, CROWDED_PICTURE_MS = 250;
const STEP_MS = 700, MOVE_MS = 1500;
// A dropped walker stays under the pointer until it has had time to report from there.
const HOLD_MS = 2000;

export class SiteMap {
  onDrag = () => {};
  #camera = new Camera();
  #frame = null;
  #chosen = null;
  #tiles = null;
  #isSteered = false;
  #drawnNodes = null;
  #spots = new Map();
  // For each walker: where it was shown, where it is, and when that became known.
  #steps = new Map();
  #movesSeenMs = new Map();
  #held = null;
  #timer = null;

  constructor(choose) {
    const camera = this.#camera;
    followGestures(byId("movers"), {
      pan: (dx, dy) => this.#steer(() => camera.pan(dx, dy)),
      zoom: (factor, spot) => this.#steer(() => camera.zoom(factor, spot)),
      tap: choose,
      canDrag: () => this.#frame?.controls.includes("drag"),
      drag: (walker, spot) => this.#hold(walker && { walker, place: camera.toPlace(spot), untilMs: Infinity }),
      drop: (walker, spot) => {
        this.#hold({ walker, place: camera.toPlace(spot), untilMs: performance.now() + HOLD_MS });
        this.onDrag(walker, camera.toPlace(spot));
      },
    });
    byId("zoom").addEventListener("click", ({ target }) => {
      const factor = { in: 1.6, out: 1 / 1.6 }[target.dataset.zoom];
      if (target.dataset.zoom) this.#steer(() => factor && camera.zoom(factor), Boolean(factor));
    });
    new ResizeObserver(([{ contentRect }]) => {
      [camera.width, camera.height] = [contentRect.width, contentRect.height];
      this.#drawAll();
    }).observe(byId("map"));
  }

  useTiles(template, credit) {
    this.#tiles = template;
    byId("credit").textContent = credit;
    byId("credit").hidden = !(template && credit);
  }

  show(frame, { walker: chosen }, hasJumped) {
    const nowMs = performance.now();
    const isStill = hasJumped || matchMedia("(prefers-reduced-motion)").matches;
    [this.#frame, this.#chosen] = [frame, chosen];
    const step = ([id, path]) => {
      const [old, to] = [this.#steps.get(id), path.at(-1)];
      if (old && String(old.to) === String(to)) return [id, old];
      const isLeap = !old || isStill || Math.abs(old.to[1] - to[1]) > 1;
      return [id, { from: isLeap ? to : this.#placeOf(id, nowMs), to, sinceMs: nowMs }];
    };
    this.#steps = new Map(Object.entries(frame.spots).map(step));
    this.#movesSeenMs = new Map(frame.moves.map(({ key }) => [key, this.#movesSeenMs.get(key) ?? (isStill ? -Infinity : nowMs)]));
    if (frame.nodes !== this.#drawnNodes) this.#drawAll();
    else if (!this.#timer) this.#drawMovers();
  }

  #steer(change, isSteered = true) {
    this.#isSteered = isSteered;
    byId("map").classList.toggle("zoomed", isSteered);
    change();
    this.#drawAll();
  }

  #hold(held) {
    this.#held = held;
    this.#drawMovers();
  }

  #drawAll() {
    const nodes = this.#frame?.nodes;
    if (!nodes?.length) return;
    if (!this.#isSteered) this.#camera.fit(worthShowing(nodes));
    this.#drawnNodes = nodes;
    this.#spots = nodeSpots(this.#camera, nodes);
    if (this.#tiles) drawTiles(this.#camera, this.#tiles);
    drawGround(this.#camera, nodes, this.#spots);
    this.#drawMovers();
  }

  #drawMovers() {
    const frame = this.#frame, nowMs = performance.now();
    if (!this.#drawnNodes) return;
    // The trail's last point may be ahead of the walker as it is shown.
    const pathOf = ([id, path]) => [id, [...path.slice(0, -2), this.#placeOf(id, nowMs)].map((place) => this.#camera.toScreen(place))];
    const alike = new Map();
    const moves = frame.moves.map((move) => {
      const way = `${move.from} ${move.to}`;
      alike.set(way, (alike.get(way) ?? -1) + 1);
      return { ...move, bend: 0.2 + 0.1 * (alike.get(way) % 4), progress: Math.min(1, (nowMs - this.#movesSeenMs.get(move.key)) / MOVE_MS) };
    });
    drawMovers(frame, this.#chosen, this.#spots, new Map(Object.entries(frame.spots).map(pathOf)), moves);
    const isMoving = moves.some(({ progress }) => progress < 1) || [...this.#steps.values()].some(({ sinceMs }) => nowMs - sinceMs < STEP_MS);
    clearTimeout(this.#timer);
    this.#timer = isMoving ? setTimeout(() => this.#drawMovers(), this.#steps.size > 20 ? CROWDED_PICTURE_MS : PICTURE_MS) : null;
  }

  #placeOf(id, nowMs) {
    if (this.#held?.walker === id && nowMs < this.#held.untilMs) return this.#held.place;
    const { from, to, sinceMs } = this.#steps.get(id);
    const share = Math.min(1, (nowMs - sinceMs) / STEP_MS);
    return from.map((start, axis) => start + (to[axis] - start) * share);
  }
}

/** Level 1's coverage, and the higher nodes that are near it. A cloud may be a continent away. */
function worthShowing(nodes) {
  const lowest = Math.min(...nodes.map(({ level }) => level));
  const edge = nodes.filter(({ level }) => level === lowest);
  const apartM = (a, b) => 111_200 * Math.hypot(a.lat - b.lat, (a.lon - b.lon) * Math.cos((a.lat * Math.PI) / 180));
  const near = nodes.filter((node) => node.level > lowest && edge.some((other) => apartM(node, other) < 2 * other.range_m));
  return [...edge, ...near.map((node) => ({ ...node, range_m: edge[0].range_m / 3 }))];
}
