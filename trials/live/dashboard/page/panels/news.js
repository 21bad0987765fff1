// Alerts and the event list.

import { byId, h, render } from "../dom.js";
import { clock, withCode } from "../words.js";

const MOST_EVENTS = 100;

export function drawAlerts({ alerts }, { dismissed }) {
  // A trouble that has passed is forgotten, so that it is shown again if it comes back.
  for (const key of dismissed) if (!alerts.some((alert) => alert.key === key)) dismissed.delete(key);
  const card = ({ key, level, title, about, fix }) =>
    h(
      "div",
      { key, class: `alert ${level}` },
      h("b", { role: "alert" }, title),
      about && `: ${about}`,
      h("p", {}, withCode(fix)),
      h("button", { "data-dismiss": key, "aria-label": `Dismiss: ${title}` }, "×"),
    );
  render(byId("alerts"), alerts.filter(({ key }) => !dismissed.has(key)).map(card));
}

export function drawEvents({ events, controls }, view) {
  const option = (name, text) => h("button", { "data-events": name, "aria-pressed": String(view.events === name) }, text);
  render(byId("events-head"), h("h2", {}, "Events"), h("div", { class: "switch" }, option("all", "All"), option("problems", "Problems"), option("notes", "Notes")));
  byId("note").hidden = !controls.includes("note");
  const isWanted = ({ kind, level, device }) =>
    (!view.walker || !device || device === view.walker) && { all: true, problems: level !== "info", notes: kind === "note" }[view.events];
  const line = ({ t, kind, level, text }) =>
    h("li", { key: `${t} ${text}`, class: kind === "note" ? kind : level }, h("time", {}, clock(t)), h("span", {}, kind === "note" ? text : withCode(text)));
  const lines = events.filter(isWanted).slice(0, MOST_EVENTS).map(line);
  render(byId("events"), lines.length ? lines : h("li", { class: "soft" }, "Nothing yet."));
}
