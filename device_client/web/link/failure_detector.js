// Failure detection, as in broker/link/failure_detector.py: a node is up for as long as its heartbeats, or any of its
// messages, keep coming.

// A check that runs this late means that we were the ones who stalled.
const OWN_STALL_S = 0.25;

export class FailureDetector {
  #clock;
  #silenceS;
  #tell;
  #onSilence;
  #watched = new Map();
  #timer = null;
  #due = 0;

  /** `tell(node, incarnation)` hears each change of verdict, with null for a node that is down. */
  constructor(clock, silenceS, tell, onSilence) {
    this.#clock = clock;
    this.#silenceS = silenceS;
    this.#tell = tell;
    this.#onSilence = onSilence;
  }

  add(node) {
    this.#watched.set(node, { heardAt: this.#clock.now(), verdict: undefined, beat: null });
    if (this.#watched.size === 1) this.#schedule();
  }

  has(node) {
    return this.#watched.has(node);
  }

  remove(node) {
    this.#watched.delete(node);
  }

  close() {
    this.#watched.clear();
    clearTimeout(this.#timer);
  }

  get up() {
    return [...this.#watched].filter(([, watched]) => Number.isFinite(watched.verdict)).map(([node]) => node);
  }

  heard(node) {
    if (this.#watched.has(node)) this.#watched.get(node).heardAt = this.#clock.now();
  }

  presence(node, { incarnation, state, beat = 0 }) {
    const watched = this.#watched.get(node);
    if (state === "left" || state === "lost") return this.down(node);
    // A retained copy of an old heartbeat is not a new one.
    if (!watched || watched.beat === `${incarnation}/${beat}`) return;
    watched.beat = `${incarnation}/${beat}`;
    this.heard(node);
    this.#decide(node, incarnation);
  }

  down(node) {
    this.#decide(node, null);
  }

  #decide(node, verdict) {
    const watched = this.#watched.get(node);
    if (!watched || watched.verdict === verdict) return;
    watched.verdict = verdict;
    this.#tell(node, verdict);
  }

  #check() {
    const now = this.#clock.now();
    const stalledS = now - this.#due > OWN_STALL_S ? now - this.#due : 0;
    for (const [node, watched] of [...this.#watched]) {
      watched.heardAt = Math.min(now, watched.heardAt + stalledS);
      if (now - watched.heardAt < this.#silenceS) continue;
      watched.heardAt = now;
      this.down(node);
      this.#onSilence(node);
    }
    if (this.#watched.size) this.#schedule();
  }

  #schedule() {
    this.#due = Math.min(...[...this.#watched.values()].map((watched) => watched.heardAt)) + this.#silenceS;
    clearTimeout(this.#timer);
    this.#timer = this.#clock.at(this.#due, () => this.#check());
  }
}
