// Decides what the screen shows, from the state of the page.

import { SENSOR } from "../session/flows.js";
import { MalformedError } from "../wire/bytes.js";
import { Raw, decode } from "../wire/msgpack.js";
import { boxesIn } from "./picture.js";
import { PICTURES } from "./words.js";

// A reload waits a moment for the lock of the page that it replaces.
const OTHER_TAB_MS = 1000;
// After this long without a result, the last latency says nothing about the present.
const FRESH_S = 3;
// Older boxes would stand where the picture has moved on.
const BOXES_S = 1.5;
const LONGEST_RESULT = 80;
// An iPad calls itself a Mac.
const IS_IOS = /iPhone|iPad|Macintosh/.test(navigator.userAgent) && navigator.maxTouchPoints > 1;
const IS_FIREFOX = /Firefox\//.test(navigator.userAgent);

/** {state, texts, advice}; or {state: "message", message, detail}. */
export function viewOf(page) {
  const { site, activeTab } = page;
  const message = blockingMessage(page);
  if (message) return { state: "message", ...message, advice: storageAdvice(activeTab) };
  const { walk } = activeTab;
  const { sensor } = site.settings.app;
  const texts = { site: site.settings.site, device: site.enrolment.device };
  const view = { texts, usesMotion: sensor.source === "steps", advice: page.isUntrusted ? [["untrusted"]] : [] };
  view.usesCamera = sensor.source === "video";
  texts.pictures = PICTURES[site.settings.record_frames ? "recorded" : "unrecorded"];
  if (!walk) return { ...view, state: "consent" };
  if (page.isAskingToWithdraw) return { ...view, state: "withdraw", advice: [] };
  const { completed, lost, underWay, isOver, stateLost } = walk.session.dataflow;
  const lasting = [...storageAdvice(activeTab), ...(stateLost.length ? [["state-lost"]] : [])];
  if (walk.isSuperseded) lasting.push(["code-in-use"]);
  texts.tally = `${count(completed)} results · ${count(underWay)} waiting · ${count(lost)} lost`;
  if (!walk.sensing) {
    const state = walk.isFinished ? "stopped" : isOver ? "sending" : "stopping";
    return { ...view, state, advice: lasting };
  }
  const advice = [...lasting, ...walkingAdvice(page, walk)];
  const figures = figuresOf(walk, FRESH_S + sensor.interval_ms / 1000);
  const isLive = figures.status === "Recording" && !advice.length;
  return { ...view, state: "walking", advice, isLive, picture: pictureOf(walk), texts: { ...texts, ...figures } };
}

function pictureOf({ sensing: { camera }, results, clock }) {
  const latest = results.at(-1);
  const isFresh = latest && clock.now() - latest.at < BOXES_S;
  return camera && { video: camera.video, isDark: Boolean(camera.problem), boxes: isFresh ? boxesIn(valuesOf(latest)) : [] };
}

function blockingMessage({ site, activeTab, queuedAt }) {
  if (activeTab?.withdrawal) {
    return { message: activeTab.withdrawal, detail: activeTab.withdrawal === "leaving" ? "" : site.enrolment.device };
  }
  if (site.problem === "revoked") return { message: "revoked" };
  if (!site.settings && site.problem === "unreachable" && isOnMobileData()) return { message: "mobile-data" };
  if (!site.settings) return { message: site.problem ?? "loading", detail: site.detail };
  if (queuedAt !== null && performance.now() - queuedAt > OTHER_TAB_MS) return { message: "other-tab" };
  if (activeTab?.journal.problem === "VersionError") return { message: "newer" };
  return activeTab?.isReady ? null : { message: "loading" };
}

function storageAdvice(activeTab) {
  const problem = activeTab?.journal.problem;
  if (!problem || problem === "VersionError") return [];
  return [[problem === "QuotaExceededError" ? "storage-full" : "storage-failed"]];
}

/** The most pressing first. Each is a key of ADVICE, and perhaps a detail. */
function walkingAdvice(page, walk) {
  const { sensing, session } = walk;
  const { notice, controller, plan } = session.attachment;
  const here = (key) => (IS_IOS && key.endsWith("denied") ? `${key}-ios` : key);
  const found = [
    walk.link.isContested ? "code-in-use" : !controller && !walk.link.hasNodeUp && connectionAdvice(page, walk),
    notice && (notice.kind === "no-room" ? "no-room" : ["refused", notice.text]),
    controller && plan?.state_unreachable?.length && "state-unreachable",
    session.dataflow.isDropping && "dropping",
    sensing.camera?.problem && here(`camera-${sensing.camera.problem}`),
    sensing.isLocationDenied ? here("location-denied") : !sensing.fix && walk.isSettled && "no-fix",
    sensing.motionProblem && here(`motion-${sensing.motionProblem}`),
    page.activeTab.journal.isFull && "spool-full",
    page.wakeLock.needsTap && "wake-needs-tap",
    page.wakeLock.isRefused && "may-sleep",
  ];
  return found.filter(Boolean).map((one) => [one].flat());
}

function connectionAdvice(page, walk) {
  if (page.isUntrusted) return "untrusted";
  if (!walk.sensing.isInRange) return "no-coverage";
  if (isOnMobileData()) return "mobile-data";
  if (!navigator.onLine) return "offline";
  if (!walk.isSettled) return null;
  if (walk.link.isRefused) return "code-refused";
  return IS_FIREFOX && !walk.session.attachment.plan ? "firefox" : "no-answer";
}

/** Only Android's browsers tell. */
function isOnMobileData() {
  return navigator.connection?.type === "cellular";
}

function figuresOf(walk, freshS) {
  const { controller } = walk.session.attachment;
  const { fix } = walk.sensing;
  const recent = walk.results.filter((result) => controller && walk.clock.now() - result.at < freshS);
  const medianMs = recent.map((result) => result.latency_ms).sort((a, b) => a - b)[recent.length >> 1];
  const waiting = !controller ? "Looking for a node" : walk.session.isDeployed ? "Waiting for results" : "Starting";
  return {
    status: recent.length ? "Recording" : waiting,
    node: controller ?? "none",
    latency: recent.length ? duration(medianMs) : "–",
    gps: !fix ? "none" : fix.accuracy_m === null ? "on" : `${quality(fix.accuracy_m)}, ±${count(fix.accuracy_m)} m`,
    ...resultTexts(walk.results.at(-1)),
  };
}

function duration(ms) {
  return ms < 1000 ? `${Math.round(ms)} ms` : `${(ms / 1000).toFixed(1)} s`;
}

function quality(accuracyM) {
  return accuracyM <= 10 ? "good" : accuracyM <= 30 ? "fair" : "poor";
}

function resultTexts(task) {
  const values = task ? valuesOf(task) : [];
  const steps = values[0] instanceof Map && values[0].get("steps");
  if (values.length === 1 && Number.isInteger(steps)) {
    const cadence = values[0].get("cadence_spm");
    return { result: `${count(steps)} steps`, more: Number.isFinite(cadence) ? `${count(cadence)} per minute` : "" };
  }
  const [people, seen] = ["people", "seen"].map((key) => values[0] instanceof Map && values[0].get(key));
  if (values.length === 1 && Array.isArray(people) && Number.isInteger(seen)) {
    return { result: `${count(people.length)} in view`, more: `${count(seen)} seen so far` };
  }
  const text = values.map((value) => JSON.stringify(value, plain)).join(", ");
  if (text.length <= 12) return { result: text || "–", more: "" };
  return { result: "", more: text.length > LONGEST_RESULT ? `${text.slice(0, LONGEST_RESULT)}…` : text };
}

function valuesOf(task) {
  try {
    const values = decode(task.value);
    // A site that records frames has each reading in its result.
    if (values.size > 1) values.delete(SENSOR);
    return [...values.values()];
  } catch (error) {
    if (error instanceof MalformedError) return [];
    throw error;
  }
}

function plain(_, value) {
  if (value instanceof Map) return Object.fromEntries(value);
  if (value instanceof Uint8Array || value instanceof Raw) return `${(value.bytes ?? value).length} bytes`;
  return typeof value === "bigint" ? String(value) : value;
}

function count(number) {
  return Math.round(number).toLocaleString("en");
}
