// Turns buttons, forms and dialogs into orders, and shows what came of them.

import { order } from "./api.js";
import { byId, h, render } from "./dom.js";
import { withCode } from "./words.js";

const TOAST_MS = 8000;
let toastTimer = null;

export function connectOrders(screen) {
  document.addEventListener("click", ({ target }) => {
    const { order: name, node, open, close } = target.dataset;
    if (name) attempt(target, () => order(name === "undrain" ? { do: "drain", node, on: false } : { do: name, node }), toast);
    else if (open) openDialog(open, screen.frame);
    else if (close !== undefined) target.closest("dialog").close();
  });
  screen.map.onDrag = (walker, [lat, lon]) => order({ do: "drag", walker, lat, lon }).catch(({ message }) => toast(message));
  connectNote(byId("note"));
  onSubmit("start", (fields, dialog) => order({ do: "start", ...fields }).then(() => dialog.close()));
  onSubmit("stop", (_, dialog) => {
    // The answer waits for the report, which may take a minute.
    dialog.close();
    order({ do: "stop" }).catch(({ message }) => toast(message));
  });
  onSubmit("trust", async (_, dialog) => {
    dialog.close();
    if (screen.frame.controls.includes("enrol")) openDialog("enrol", screen.frame);
    else toast("This hub has no keys to enrol with. Run `fogtrail enrol FLEET` where the fleet was provisioned.");
  });
  onSubmit("enrol", showEnrolment);
  // The codes are credentials, and must not linger in the page.
  for (const dialog of [byId("trust"), byId("enrol")]) {
    dialog.addEventListener("close", () => render(dialog.querySelector(".code")));
  }
}

function toast(message) {
  render(byId("toast"), withCode(message));
  byId("toast").hidden = false;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (byId("toast").hidden = true), TOAST_MS);
}

async function attempt(button, action, complain) {
  if (button.disabled) return;
  button.disabled = true;
  await Promise.resolve(action()).catch(({ message }) => complain(message));
  button.disabled = false;
}

/** A note that could not be sent stays in its box. */
function connectNote(form) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const text = form.text.value;
    const send = () => order({ do: "note", text }).then(() => (form.text.value = form.text.value.replace(text, "")));
    attempt(form.querySelector("button"), send, toast);
  });
  form.text.addEventListener("keydown", (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    form.requestSubmit();
  });
}

function onSubmit(id, action) {
  const dialog = byId(id);
  dialog.addEventListener("submit", (event) => {
    event.preventDefault();
    render(dialog.querySelector(".problem"));
    const fields = Object.fromEntries(new FormData(event.target));
    attempt(dialog.querySelector("menu :last-child"), () => action(fields, dialog), complaintsIn(dialog));
  });
}

const complaintsIn = (dialog) => (message) =>
  dialog.open ? render(dialog.querySelector(".problem"), withCode(message)) : toast(message);

function openDialog(id, { choices, trial }) {
  const dialog = byId(id);
  dialog.querySelector("form").reset();
  render(dialog.querySelector(".problem"));
  for (const select of dialog.querySelectorAll("select")) {
    const usual = select.name === "app" && h("option", { value: "" }, "one that a phone can run");
    render(select, usual, choices[select.name].map((value) => h("option", { value }, value)));
    select.value = trial[select.name] ?? "";
  }
  dialog.showModal();
  if (id === "trust") showGuide(dialog).catch(({ message }) => complaintsIn(dialog)(message));
}

async function showGuide(dialog) {
  const { qr, link, fingerprint, wifi } = await order({ do: "trust" });
  const lines = fingerprint.match(/\S\S( \S\S){7}/g).join("\n");
  showCodes(dialog, wifi, h("img", { src: qr, alt: "The guide’s QR code" }), h("p", {}, link), h("pre", {}, lines));
}

/** On a site with its own network, the code that joins it comes first. */
function showCodes(dialog, wifi, ...parts) {
  if (!dialog.open) return;
  const caption = wifi && h("p", {}, "First join the Wi-Fi ", h("b", {}, wifi.ssid), ".");
  const joining = wifi && h("div", { class: "wifi" }, h("img", { src: wifi.qr, alt: "The Wi-Fi’s QR code" }), caption, h("pre", {}, wifi.password));
  render(dialog.querySelector(".code"), ...(wifi ? [joining] : []), h("div", {}, ...parts));
}

async function showEnrolment(fields, dialog) {
  const place = dialog.querySelector(".code");
  render(place);
  const { qr, device, app, wifi } = await order({ do: "enrol", ...fields });
  const caption = h("p", {}, h("b", {}, device), ` runs ${app}. Whoever scans this becomes that device, so show it to one person.`);
  showCodes(dialog, wifi, h("img", { src: qr, alt: "The enrolment QR code" }), caption);
}
