// Plays a trial's folder: the slider, the speed, and a request for each moment.

import { Refusal, pause, request } from "./api.js";
import { byId, h, render } from "./dom.js";
import { clock } from "./words.js";

const TICK_MS = 250;
const KEY_STEPS_S = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1 };

export class Player {
  #screen;
  #atS = 0;
  #endS = 0;
  #timer = null;
  #isAsking = false;
  #isBehind = false;
  #hasJumped = false;

  constructor(screen) {
    this.#screen = screen;
    byId("player").hidden = false;
    byId("play").addEventListener("click", () => (this.#timer ? this.#pause() : this.#play()));
    byId("slider").addEventListener("input", ({ target }) => this.#seek(target.valueAsNumber));
    byId("slider").addEventListener("keydown", (event) => {
      if (!(event.key in KEY_STEPS_S)) return;
      event.preventDefault();
      this.#seek(this.#atS + KEY_STEPS_S[event.key]);
    });
    byId("marks").addEventListener("click", ({ target }) => target.dataset.at && this.#seek(Number(target.dataset.at)));
    document.addEventListener("visibilitychange", () => this.#pause());
    this.refresh();
  }

  /** One request at a time, and always for the latest moment, however fast the slider moves. */
  async refresh() {
    this.#isBehind = true;
    if (this.#isAsking) return;
    this.#isAsking = true;
    while (this.#isBehind) {
      const hasJumped = this.#hasJumped;
      this.#isBehind = this.#hasJumped = false;
      try {
        const frame = await (await request("frame", { ...this.#screen.query, t: this.#atS })).json();
        this.#describe(frame.trial);
        this.#screen.show(frame, { hasJumped });
      } catch (error) {
        this.#screen.lost(error instanceof Refusal ? error.message : null);
        this.#isBehind = true;
        await pause(1000);
      }
    }
    this.#isAsking = false;
  }

  #describe({ end_s: endS, marks }) {
    byId("slider").max = this.#endS = endS;
    const mark = ({ t, kind, text }) => {
      const title = `${clock(t)} ${text}`;
      return h("button", { class: kind, title, "aria-label": title, "data-at": t, "--at": `${(100 * Math.max(t, 0)) / endS}%` });
    };
    render(byId("marks"), marks.map(mark));
    this.#showTime();
  }

  #play() {
    if (this.#atS >= this.#endS) this.#seek(0);
    let lastMs = performance.now();
    this.#timer = setInterval(() => {
      const nowMs = performance.now();
      this.#go(this.#atS + (Number(byId("speed").value) * (nowMs - lastMs)) / 1000);
      lastMs = nowMs;
      if (this.#atS >= this.#endS) this.#pause();
    }, TICK_MS);
    byId("play").textContent = "Pause";
  }

  #pause() {
    clearInterval(this.#timer);
    this.#timer = null;
    byId("play").textContent = "Play";
  }

  #seek(atS) {
    this.#hasJumped = true;
    this.#go(atS);
  }

  #go(atS) {
    // A slider rounds its value, and its right end must be the trial's very end.
    this.#atS = atS > this.#endS - 1e-6 ? this.#endS : Math.max(atS, 0);
    byId("slider").value = this.#atS;
    this.#showTime();
    this.refresh();
  }

  #showTime() {
    byId("played").textContent = `${clock(this.#atS)} / ${clock(this.#endS)}`;
  }
}
