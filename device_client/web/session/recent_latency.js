// The latency that a phone has seen lately, as in device_client/session/recent_latency.py.

const MEMORY_S = 1;
const STALE_S = 2;

export class RecentLatency {
  #totalMs = 0;
  #weight = 0;
  #gapS = 0;
  #at = -Infinity;

  add(now, latencyMs) {
    this.#gapS = this.#weight ? Math.max(0, now - this.#at) : 0;
    const kept = MEMORY_S / (MEMORY_S + this.#gapS);
    this.#totalMs = this.#totalMs * kept + Math.max(0, latencyMs);
    this.#weight = this.#weight * kept + 1;
    this.#at = now;
  }

  meanMs(now) {
    return now - this.#at > Math.max(STALE_S, 3 * this.#gapS) ? null : this.#totalMs / this.#weight;
  }
}
