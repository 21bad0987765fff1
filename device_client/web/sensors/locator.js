// The phone's position: its latest fix while that is fresh, with a velocity even where the phone gives none.

import { offsetM, velocityMps } from "./geo.js";

const STALE_S = 10;
// Some phones say nothing while they stand still, so after this long they are asked.
const ASK_AFTER_S = 3;
// Over less time than this, a receiver's scatter would swamp a walker's movement.
const BASELINE_S = 3;
// A fix that states a larger error is a guess from a mast or an address, and could lie in any nearby cell.
const VAGUE_FIX_M = 100;
const PERMISSION_DENIED = 1;
const OPTIONS = { enableHighAccuracy: true, maximumAge: 0 };

export class Locator {
  isDenied = false;
  // The latest usable fix, however old: {lat, lon, east_mps, north_mps, accuracy_m}.
  last = null;
  #clock;
  #onFix;
  #watch = null;
  #lastAt = -Infinity;
  #askedAt;
  #trail = [];

  constructor(clock, onFix) {
    this.#clock = clock;
    this.#onFix = onFix;
    this.#askedAt = clock.now();
    this.#begin();
  }

  /** The latest fix, or null if that is stale. Call it often. */
  read() {
    const now = this.#clock.now();
    if (now - Math.max(this.#lastAt, this.#askedAt) > ASK_AFTER_S) this.#ask();
    return !this.isDenied && now - this.#lastAt <= STALE_S ? this.last : null;
  }

  close() {
    navigator.geolocation.clearWatch(this.#watch);
    this.#onFix = () => {};
  }

  #begin() {
    navigator.geolocation.clearWatch(this.#watch);
    this.#watch = navigator.geolocation.watchPosition(this.#accept, this.#fail, OPTIONS);
  }

  /** A refusal ends the watch, so it is begun again in case the walker has changed the setting. */
  #ask() {
    this.#askedAt = this.#clock.now();
    if (this.isDenied) return this.#begin();
    navigator.geolocation.getCurrentPosition(this.#accept, this.#fail, { ...OPTIONS, timeout: ASK_AFTER_S * 1000 });
  }

  #fail = (error) => {
    this.isDenied = error.code === PERMISSION_DENIED;
  };

  #accept = ({ coords: { latitude: lat, longitude: lon, accuracy, speed, heading } }) => {
    this.isDenied = false;
    if (!(Math.abs(lat) <= 90 && Math.abs(lon) <= 180) || (!lat && !lon) || accuracy > VAGUE_FIX_M) return;
    const derived = this.#derive({ lat, lon, t: this.#clock.now() });
    const isTold = speed === 0 || (speed > 0 && Number.isFinite(heading));
    const [east_mps, north_mps] = isTold ? velocityMps(speed, heading || 0) : derived;
    this.last = { lat, lon, east_mps, north_mps, accuracy_m: Number.isFinite(accuracy) ? accuracy : null };
    this.#lastAt = this.#clock.now();
    this.#onFix(this.last);
  };

  #derive(point) {
    if (point.t - this.#lastAt > STALE_S) this.#trail = [];
    const trail = this.#trail;
    trail.push(point);
    while (trail.length > 2 && point.t - trail[1].t >= BASELINE_S) trail.shift();
    const takenS = point.t - trail[0].t;
    const velocity = offsetM(trail[0], point).map((metres) => metres / takenS);
    // A leap from a network's guess to the first true fix is not a speed.
    return takenS >= 0.5 && Math.hypot(...velocity) < 1000 ? velocity : [0, 0];
  }
}
