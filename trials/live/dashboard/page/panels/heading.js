// The top of the page: which trial this is, its buttons, and its totals.

import { byId, h, render } from "../dom.js";
import { clock, figure, whole } from "../words.js";

const STATES = {
  recording: ["recording", "good"],
  idle: ["not recording", "warning"],
  stopped: ["not recording", "warning"],
  replay: ["replay", ""],
};

export function drawHeading({ site, trial, now_s: nowS, controls }) {
  const [state, level] = trial.closed ? ["ended", ""] : STATES[trial.state];
  const isRecording = trial.state === "recording" && !trial.closed;
  const name = trial.name && `${trial.state === "stopped" ? "last trial" : "trial"} ${trial.name}`;
  const title = `${site.name} · fogtrail`;
  if (document.title !== title) document.title = title;
  render(
    byId("heading"),
    h("h1", {}, site.name),
    h("span", { class: `badge ${level}` }, state),
    (isRecording || trial.state === "replay") &&
      h("span", { class: "clock" }, clock(nowS), trial.seconds && h("span", { class: "soft" }, ` / ${clock(trial.seconds)}`)),
    h("span", { class: "soft" }, [name, trial.mode, `policy ${trial.policy}`, `${trial.migration} migration`].filter(Boolean).join(" · ")),
  );
  const offers = (control) => controls.includes(control);
  render(
    byId("buttons"),
    offers("trust") && h("button", { key: "trust", "data-open": "trust" }, "Enrol a phone"),
    offers("start") && !isRecording && h("button", { key: "start", class: "primary", "data-open": "start" }, "Start a trial"),
    offers("stop") && isRecording && h("button", { key: "stop", "data-open": "stop" }, "Stop the trial"),
  );
}

export function drawTotals({ totals }) {
  const tile = (name, title, value, unit, isBad) =>
    h("div", { id: `total-${name}`, class: isBad && "error" }, h("dt", {}, title), h("dd", {}, value, unit && [" ", h("small", {}, unit)]));
  const isMeasured = totals.measured_mj !== null;
  render(
    byId("totals"),
    tile("completed", "Results", whole(totals.completed), totals.overdue > 0 && `${whole(totals.overdue)} waiting`),
    tile("lost", "Lost tasks", whole(totals.lost), "", totals.lost > 0),
    tile("latency", "Latency now", figure(totals.latency_ms), "ms"),
    tile("energy", isMeasured ? "Measured energy" : "Modelled energy", figure(totals.measured_mj ?? totals.modelled_mj), "mJ/task"),
    tile("handovers", "Handovers", whole(totals.handovers)),
    tile("migrations", "Migrations", whole(totals.migrations)),
  );
}
