// Puts a view into the document. Everything goes in as text, never as markup.

import { showPicture } from "./picture.js";
import { ADVICE, MESSAGES } from "./words.js";

// More would push the figures off the screen.
const MOST_ADVICE = 2;

let shownAdvice = "[]";

/** `obey` is given the `data-tap` of each button that is tapped, within the tap. */
export function onTap(obey) {
  document.addEventListener("click", ({ target }) => target.dataset?.tap && obey(target.dataset.tap));
}

export function offerFile(name, bytes) {
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  Object.assign(element("a", ""), { href, download: name }).click();
}

export function showMessage(message, detail) {
  show({ state: "message", message, detail, advice: [] });
}

export function show({ state, message, detail = "", texts = {}, advice, usesMotion, usesCamera, picture, isLive }) {
  const [heading, body] = MESSAGES[message] ?? ["", ""];
  if (document.body.dataset.state !== (message ?? state)) window.scrollTo(0, 0);
  document.body.dataset.state = message ?? state;
  document.body.classList.toggle("live", Boolean(isLive));
  for (const part of all("[data-in]")) part.hidden = !part.dataset.in.split(" ").includes(state);
  for (const part of all("[data-motion]")) part.hidden = !usesMotion;
  for (const part of all("[data-camera]")) part.hidden = !usesCamera;
  showPicture(picture);
  for (const [name, text] of Object.entries({ ...texts, heading, body, detail })) {
    // Writing the same text again would have a screen reader say it again.
    for (const part of all(`[data-text="${name}"]`)) if (part.textContent !== text) part.textContent = text;
  }
  showAdvice(advice.slice(0, MOST_ADVICE));
}

function showAdvice(advice) {
  if (JSON.stringify(advice) === shownAdvice) return;
  shownAdvice = JSON.stringify(advice);
  document.getElementById("advice").replaceChildren(...advice.map(([key, detail]) => card(key, detail)));
}

function card(key, detail) {
  const [heading, body, { link, button } = {}] = ADVICE[key];
  const made = element("div", "");
  made.dataset.advice = key;
  made.append(element("h2", heading), element("p", body));
  if (detail) made.append(element("samp", detail));
  if (link) made.appendChild(element("a", link.label)).href = link.href;
  if (button) made.appendChild(element("button", button.label)).dataset.tap = button.tap;
  return made;
}

function element(tag, textContent) {
  return Object.assign(document.createElement(tag), { textContent });
}

function all(selector) {
  return document.querySelectorAll(selector);
}
