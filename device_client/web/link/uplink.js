// Carries the spool to the recorder, as in broker/telemetry/uplink.py: one delivery at a time, until its receipt comes.

import { MOST_BATCH_BYTES, decodeReceipt, encodeDelivery } from "../wire/telemetry.js";

const [BATCH_S, RECEIPT_S, PROBE_S] = [0.25, 1.5, 0.5];
// A backlog goes in deliveries that take about this much longer than the quickest, since tasks wait behind each.
const [DELIVERY_S, SMALLEST_DELIVERY_BYTES] = [0.15, 16 * 1024];

export class Uplink {
  #journal;
  #clock;
  #publish;
  #stamp = null;
  #stampedS = 0;
  // The last batch of the delivery under way, until the recorder has it.
  #awaited = null;
  #wake = () => {};
  #isClosed = false;

  /** `publish` sends to the hub, and says whether it could. */
  constructor(journal, clock, publish) {
    this.#journal = journal;
    this.#clock = clock;
    this.#publish = publish;
    this.#keepSending();
  }

  receive(payload) {
    const { stamp, stream, number } = decodeReceipt(payload);
    [this.#stamp, this.#stampedS] = [stamp, this.#clock.now()];
    const isAwaited = stream === this.#awaited?.stream && number === this.#awaited.number;
    // A repeated receipt must not start a second delivery beside the first.
    if (this.#awaited && (isAwaited || stream === null)) this.#wake(true);
    if (isAwaited) this.#awaited = null;
  }

  close() {
    this.#isClosed = true;
    this.#wake(false);
  }

  async #keepSending() {
    let [mostBytes, quickestS] = [SMALLEST_DELIVERY_BYTES, RECEIPT_S];
    while (!this.#isClosed) {
      const batches = await this.#journal.peekBatches(mostBytes);
      const [size, beganS] = [batches.reduce((sum, batch) => sum + batch.size, 0), this.#clock.now()];
      if (batches.length) await this.#deliver(batches);
      if (this.#isClosed) return;
      const tookS = Math.max(this.#clock.now() - beganS, 1e-3);
      if (batches.length) quickestS = Math.min(quickestS, tookS);
      const fitting = (size * (quickestS + DELIVERY_S)) / tookS;
      mostBytes = Math.min(MOST_BATCH_BYTES, Math.max(SMALLEST_DELIVERY_BYTES, fitting));
      if (batches.length) await this.#journal.consumeBatches(batches);
      // A backlog goes as fast as the recorder takes it.
      if (size < SMALLEST_DELIVERY_BYTES / 2) await this.#wait(BATCH_S);
    }
  }

  async #deliver(batches) {
    this.#awaited = batches.at(-1);
    // While nobody answers, only a few bytes go on the air.
    let isHeard = this.#stamp !== null;
    while (this.#awaited && !this.#isClosed) {
      const isSent = this.#publish(
        encodeDelivery({
          clock: this.#journal.clockId,
          sentS: this.#clock.now(),
          stamp: this.#stamp,
          stampedS: this.#stampedS,
          batches: isHeard ? batches.map((batch) => batch.bytes) : [],
        }),
      );
      isHeard = await this.#wait(!isSent ? BATCH_S : isHeard ? RECEIPT_S : PROBE_S);
    }
  }

  /** Whether an answer ended the wait. */
  #wait(seconds) {
    return new Promise((resolve) => {
      this.#wake = resolve;
      setTimeout(resolve, seconds * 1000, false);
    });
  }
}
