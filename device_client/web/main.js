// The page's life. It is a device only while it is on screen, and in one tab at a time.

import { ActiveTab } from "./active_tab.js";
import { isStillEnrolled, takeEnrolment } from "./enrolment.js";
import { onTap, show, showMessage } from "./screen/screen.js";
import { viewOf } from "./screen/view.js";
import { WakeLock } from "./screen/wake_lock.js";
import { askForMotion } from "./sensors/motion.js";
import { Site } from "./site.js";

const DRAW_EVERY_MS = 250;

const page = {
  site: null,
  activeTab: null,
  wakeLock: new WakeLock(),
  // Since when another tab has held the lock.
  queuedAt: null,
  isUntrusted: false,
  isAskingToWithdraw: false,
};

function draw() {
  if (document.hidden) return;
  const walk = page.activeTab?.walk;
  if (walk?.link.isRefused) page.site.doubt();
  const isRevoked = page.site.problem === "revoked";
  if (isRevoked) walk?.stop();
  page.wakeLock.hold(Boolean(walk) && !walk.isFinished && !isRevoked && !page.activeTab.withdrawal);
  show(viewOf(page));
}

function obey(tap) {
  const wantsMotion = page.site.settings?.app.sensor.source === "steps";
  if (wantsMotion && (tap === "start" || tap === "allow-motion")) askForMotion();
  if (["start", "allow-motion", "keep-awake"].includes(tap)) page.wakeLock.askInTap();
  page.isAskingToWithdraw = tap === "ask-to-withdraw";
  if (["start", "stop", "save", "withdraw"].includes(tap)) page.activeTab?.tell(tap);
  draw();
}

async function attend() {
  page.queuedAt = null;
  if (!isStillEnrolled(page.site.enrolment)) return new Promise(() => location.reload());
  page.activeTab = new ActiveTab(page.site);
  await page.activeTab.serve();
}

async function live() {
  while (!page.activeTab?.withdrawal) {
    page.activeTab = null;
    while (document.hidden || !page.site.settings) await new Promise((resolve) => setTimeout(resolve, 50));
    page.queuedAt = performance.now();
    await navigator.locks.request("fogtrail", attend);
  }
}

function main() {
  // Opening another QR code's link in this tab changes only the fragment.
  window.addEventListener("hashchange", () => location.reload());
  if (!navigator.locks || !crypto.randomUUID) return showMessage(isSecureContext ? "too-old" : "insecure");
  // A browser that was told to go past a certificate warning refuses a service worker.
  navigator.serviceWorker
    ?.register("/phone/worker.js", { scope: "/phone" })
    .catch((error) => (page.isUntrusted = error.name === "SecurityError"));
  const enrolment = takeEnrolment();
  if (typeof enrolment === "string") return showMessage(enrolment);
  page.site = new Site(enrolment);
  onTap(obey);
  document.addEventListener("visibilitychange", () => document.hidden && page.activeTab?.tell("leave"));
  const drawing = setInterval(draw, DRAW_EVERY_MS);
  return live().catch((error) => {
    clearInterval(drawing);
    throw error;
  });
}

try {
  await main();
} catch (error) {
  showMessage(error.name === "SecurityError" ? "no-storage" : "broken", String(error));
}
