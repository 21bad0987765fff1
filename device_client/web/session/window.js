// How much of one flow may be under way, and in how large messages, as in fogtrail/flows/window.py.
// A place is [a task's number, a count of its bytes].

import { BATCH_BYTES } from "./flows.js";

// What a flow may add to the round trip.
const QUEUE_S = 0.1;
const [SMALLEST_BYTES, FIRST_BYTES, LARGEST_BYTES] = [32 << 10, 64 << 10, 2 << 20];
// A message takes about this long on its link, or up to the second where its envelope would cost too much.
const [MESSAGE_S, LONGEST_MESSAGE_S] = [0.05, 0.25];
const [SMALLEST_MESSAGE_BYTES, FIRST_MESSAGE_BYTES, LARGEST_MESSAGE_BYTES] = [4 << 10, 16 << 10, 256 << 10];
// After this long with no headway, the link may be another one.
const OUTAGE_S = 1;
// How often a flow that is held to the smallest window tries twice that, and how much slower that may be.
const [TRIAL_EVERY_S, TRIAL_MARGIN] = [3, 1.06];

export function isBefore(one, other) {
  return one[0] < other[0] || (one[0] === other[0] && one[1] < other[1]);
}

export class FlowWindow {
  // The messages that asked for an ack.
  #marks = [];
  #sentBytes = 0;
  #markedBytes = 0;
  #clearedBytes = 0;
  #baseS = Infinity;
  #headwayAt = -Infinity;
  // Since when even the smallest window has been slow, and its least round trip.
  #longer = null;
  // That round trip, while twice the window is being tried.
  #trialS = null;
  #nextTrialAt = -Infinity;

  /** It starts where `before` stands, the window to an earlier copy. */
  constructor(before) {
    this.sizeBytes = before?.sizeBytes ?? FIRST_BYTES;
    this.messageBytes = before?.messageBytes ?? FIRST_MESSAGE_BYTES;
  }

  get hasRoom() {
    return this.#sentBytes - this.#clearedBytes < this.sizeBytes;
  }

  /** For a receiver of the first release, whose acks come when it likes. */
  holdOpen() {
    [this.sizeBytes, this.messageBytes] = [LARGEST_BYTES, BATCH_BYTES];
  }

  /** Says whether the message is to ask for an ack. */
  sent(now, sizeBytes, end, isBurst) {
    const sentBytes = (this.#sentBytes += sizeBytes);
    // The first message has nothing of ours before it, and so shows the path's own round trip.
    const isDue = !this.#markedBytes || sentBytes - this.#markedBytes >= Math.min(this.sizeBytes >> 1, BATCH_BYTES);
    if (!isBurst && !isDue) return false;
    this.#markedBytes = sentBytes;
    this.#marks.push({ end, at: now, sentBytes, inFlightBytes: sentBytes - this.#clearedBytes, isBurst });
    return true;
  }

  acknowledged(now, received, isAll) {
    let mark = null;
    while (this.#marks.length && !isBefore(received, this.#marks[0].end)) mark = this.#marks.shift();
    if (mark) {
      [this.#clearedBytes, this.#headwayAt] = [mark.sentBytes, now];
      this.#measure(mark, Math.max(now - mark.at, 1e-4));
    }
    if (isAll) {
      this.#clearedBytes = this.#markedBytes = this.#sentBytes;
      this.#headwayAt = now;
    }
  }

  /** What was under way is lost. */
  restart(now) {
    this.#marks = [];
    this.#clearedBytes = this.#markedBytes = this.#sentBytes;
    if (now - this.#headwayAt > OUTAGE_S) {
      [this.sizeBytes, this.messageBytes, this.#baseS] = [SMALLEST_BYTES, SMALLEST_MESSAGE_BYTES, Infinity];
      this.#trialS = null;
    }
  }

  #measure({ at, inFlightBytes, isBurst }, roundTripS) {
    if (this.#trialS !== null && inFlightBytes >= 2 * SMALLEST_BYTES) this.#endTrial(at, roundTripS);
    this.#baseS = Math.min(this.#baseS, roundTripS);
    const [queueS, rate] = [roundTripS - this.#baseS, inFlightBytes / roundTripS];
    const fitting = rate * (this.#baseS + QUEUE_S);
    let size = Math.min(this.sizeBytes, fitting);
    let messageBytes = Math.max(rate * MESSAGE_S, Math.min(rate * LONGEST_MESSAGE_S, FIRST_MESSAGE_BYTES));
    if (queueS <= QUEUE_S) {
      size = Math.max(this.sizeBytes, queueS < QUEUE_S / 2 ? 2 * inFlightBytes : 0, isBurst ? fitting : 0);
      messageBytes = Math.max(this.messageBytes, isBurst ? messageBytes : 0);
      this.#longer = this.#trialS = null;
    } else if (this.#trialS === null && inFlightBytes < 2 * SMALLEST_BYTES) {
      this.#suspectPath(at, roundTripS);
    }
    const least = this.#trialS === null ? SMALLEST_BYTES : 2 * SMALLEST_BYTES;
    this.sizeBytes = Math.floor(Math.min(LARGEST_BYTES, Math.max(least, size)));
    this.messageBytes = Math.floor(Math.min(LARGEST_MESSAGE_BYTES, Math.max(SMALLEST_MESSAGE_BYTES, messageBytes)));
  }

  /** Even the smallest window is slow. Either the link is full, or the path has grown longer. */
  #suspectPath(at, roundTripS) {
    const [since, leastS] = this.#longer ?? [at + roundTripS, roundTripS];
    this.#longer = [since, Math.min(leastS, roundTripS)];
    // If it lasts, it is no stall.
    if (at >= Math.max(since, this.#nextTrialAt)) [this.#trialS, this.#longer] = [this.#longer[1], null];
  }

  /** Twice the window takes longer on a full link. Taking more there would only be taking it from others. */
  #endTrial(at, roundTripS) {
    if (roundTripS < TRIAL_MARGIN * this.#trialS) this.#baseS = Math.min(this.#trialS, roundTripS) - QUEUE_S / 4;
    [this.#trialS, this.#nextTrialAt] = [null, at + roundTripS + TRIAL_EVERY_S];
  }
}
