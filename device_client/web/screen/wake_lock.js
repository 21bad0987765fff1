// Keeps the screen on. The browser takes the lock away whenever the page is hidden.

const RETRY_MS = 3000;

export class WakeLock {
  // This browser has none, or the phone refuses it to save its battery.
  isRefused = false;
  // Safari gives one only within a tap, once after each load.
  needsTap = false;
  #hasAskedInTap = false;
  #sentinel = null;
  #askedAt = -Infinity;

  /** Call it often. */
  hold(isWanted) {
    const isHeld = this.#sentinel?.released === false;
    if (isHeld && !isWanted) this.#sentinel.release();
    if (isHeld || !isWanted || performance.now() - this.#askedAt < RETRY_MS) return;
    this.#ask();
  }

  /** Call it within a tap. */
  askInTap() {
    if (this.#sentinel?.released !== false) this.#ask(true);
  }

  async #ask(isInTap = false) {
    this.#askedAt = performance.now();
    try {
      this.#sentinel = await navigator.wakeLock.request("screen");
      [this.isRefused, this.needsTap, this.#hasAskedInTap, this.#askedAt] = [false, false, false, -Infinity];
    } catch (error) {
      this.#hasAskedInTap ||= isInTap;
      this.needsTap = error.name === "NotAllowedError" && !this.#hasAskedInTap;
      this.isRefused = !this.needsTap;
    }
  }
}
