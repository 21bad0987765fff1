// Holds the latest frame and the viewer's choices, and redraws the panels that a change touches.

import { byId, render } from "./dom.js";
import { SiteMap } from "./map/map.js";
import { drawCharts } from "./panels/charts.js";
import { drawHeading, drawTotals } from "./panels/heading.js";
import { drawAlerts, drawEvents } from "./panels/news.js";
import { drawLinks, drawNodes, drawWalkers } from "./panels/tables.js";
import { withCode } from "./words.js";

// Each panel, and the sections of a frame that it shows.
const PANELS = [
  [drawHeading, ["site", "trial", "now_s", "controls"]],
  [drawTotals, ["totals"]],
  [drawAlerts, ["alerts"]],
  [drawEvents, ["events", "controls"]],
  [drawWalkers, ["walkers", "moves"]],
  [drawNodes, ["nodes", "controls"]],
  [drawLinks, ["links"]],
  [drawCharts, ["chart"]],
];
const ENDED = "This run has ended. Its report’s address is in the terminal, and `fogtrail replay` plays it again.";
const AWAY = "fogtrail does not answer, so this is out of date. Check that it runs and is in reach; this page keeps trying.";

export class Screen {
  frame = {};
  view = { walker: null, span: "recent", events: "all", dismissed: new Set() };
  map = new SiteMap((walker) => this.choose(walker));
  onFocus = () => {};

  constructor() {
    document.addEventListener("click", ({ target }) => {
      const { span, events, dismiss } = target.dataset;
      const row = target.closest("tr[data-walker], button[data-walker]");
      if (row) this.choose(row.dataset.walker);
      else if (span) this.#change({ span }, this.onFocus);
      else if (events) this.#change({ events });
      else if (dismiss) this.#change({ dismissed: this.view.dismissed.add(dismiss) });
    });
    new ResizeObserver(() => this.frame.chart && drawCharts(this.frame, this.view)).observe(byId("charts"));
  }

  get query() {
    return { walker: this.view.walker ?? "", span: this.view.span };
  }

  /** Choosing a walker twice, or none, goes back to all of them. */
  choose(walker) {
    const chosen = walker === this.view.walker ? null : walker;
    if (chosen !== this.view.walker) this.#change({ walker: chosen }, this.onFocus);
  }

  show(sections, { hasJumped = false } = {}) {
    Object.assign(this.frame, sections);
    this.#say(this.frame.trial.closed ? ENDED : null, false);
    for (const [draw, shown] of PANELS) if (shown.some((name) => name in sections)) draw(this.frame, this.view);
    this.map.show(this.frame, this.view, hasJumped);
  }

  lost(reason) {
    if (reason || !this.frame.trial?.closed) this.#say(reason ?? AWAY, true);
  }

  #change(choices, then) {
    Object.assign(this.view, choices);
    if (!this.frame.trial) return;
    for (const [draw] of PANELS) draw(this.frame, this.view);
    this.map.show(this.frame, this.view, false);
    then?.();
  }

  #say(text, isStale) {
    const banner = byId("connection");
    render(banner, withCode(text ?? ""));
    banner.hidden = !text;
    document.body.classList.toggle("stale", isStale);
  }
}
