// What must outlive the page: the walk's state, its readings and its records.
//
// All three change in one transaction, so a result is either recorded and counted, or will be sent again.

import { MOST_BATCH_BYTES } from "../wire/telemetry.js";
import { Database } from "./database.js";
import { Spool } from "./spool.js";

const MOST_BATCHES = 64;

export class Journal {
  // Settles once everything given to `write` so far is stored.
  written = Promise.resolve();
  #database;
  #spool = null;
  // What has been given to `write` while an earlier transaction ran.
  #waiting = null;
  #unwritten = 0;
  #firstNeeded = 0;
  // Follows how many batches fitted last time, so that large ones are not read only to be left.
  #peekCount = MOST_BATCHES;

  constructor({ site, device }) {
    this.#database = new Database(`fogtrail/${site}/${device}`);
  }

  get problem() {
    return this.#database.problem;
  }

  get clockId() {
    return this.#spool.state.clock;
  }

  get isDrained() {
    return !this.#unwritten && !this.#spool.state.bytes;
  }

  get isFull() {
    return this.#spool.state.dropped > 0 && !this.isDrained;
  }

  /** Call it first. The last walk's state with its readings, or null. */
  load(limits) {
    return this.#database.inTurn(async () => {
      const [walk, spooled, readings] = await this.#database.transact(({ state, readings }) => [
        state.get("walk"),
        state.get("spool"),
        readings.getAll(),
      ]);
      // The walk itself must always find room.
      const quota = (await navigator.storage?.estimate?.().catch(() => null))?.quota ?? Infinity;
      this.#spool = new Spool(spooled, Math.min(limits.spool_mb * 1e6, quota / 4));
      return walk ? { ...walk, readings } : null;
    });
  }

  /** Clears away the last walk. Its records stay until the recorder has them. */
  async beginWalk() {
    await this.#transact(({ readings }) => void readings.clear());
    this.#spool.renew();
    this.#firstNeeded = 0;
  }

  /** `describe()` gives {walk, firstNeeded} as they stand when the transaction starts. */
  write({ readings, records, isStrict }, describe) {
    if (!this.#waiting) {
      this.#waiting = { readings: [], records: [], isStrict: false };
      this.#unwritten++;
      this.written = this.#database.inTurn(() => this.#commit(describe()));
    }
    for (const reading of readings) this.#waiting.readings.push(reading);
    for (const record of records) this.#waiting.records.push(record);
    this.#waiting.isStrict ||= isStrict;
  }

  /** The oldest batches, as many as fit `mostBytes`, or else the oldest alone. */
  peekBatches(mostBytes = MOST_BATCH_BYTES) {
    return this.#database.inTurn(async () => {
      if (!this.#spool.state.bytes) return [];
      this.#spool.seal();
      const [batches] = await this.#database.transact(({ spool }) => [spool.getAll(null, this.#peekCount)]);
      let size = 0;
      const fitting = batches.filter((batch, at) => (size += batch.bytes.length) <= mostBytes || at === 0);
      this.#peekCount = Math.min(MOST_BATCHES, 2 * fitting.length || MOST_BATCHES);
      return fitting;
    });
  }

  allBatches() {
    return this.#database.inTurn(async () => {
      this.#spool.seal();
      return (await this.#database.transact(({ spool }) => [spool.getAll()]))[0];
    });
  }

  consumeBatches(batches) {
    return this.#database.inTurn(() => {
      this.#spool.remove(batches);
      return this.#database.transact(({ state, spool }) => {
        spool.delete(IDBKeyRange.bound(batches[0].key, batches.at(-1).key));
        state.put(this.#spool.state, "spool");
      });
    });
  }

  /** Throws away the records that have not been sent. Call `load` again afterwards. */
  discardBatches() {
    return this.#transact(({ state, spool }) => {
      spool.clear();
      state.put({ ...this.#spool.state, bytes: 0 }, "spool");
    });
  }

  close() {
    return this.#database.inTurn(() => this.#database.close());
  }

  destroy() {
    return this.#database.inTurn(() => this.#database.destroy());
  }

  #transact(work) {
    return this.#database.inTurn(() => this.#database.transact(work));
  }

  async #commit({ walk, firstNeeded }) {
    const change = this.#waiting;
    this.#waiting = null;
    const batches = this.#spool.add(change.records, walk.wallS);
    const work = ({ state, readings, spool }) => {
      state.put(walk, "walk");
      for (const reading of change.readings) readings.put(reading, reading.seq);
      if (firstNeeded > this.#firstNeeded) readings.delete(IDBKeyRange.bound(this.#firstNeeded, firstNeeded - 1));
      for (const batch of batches) spool.put(batch, batch.key);
      if (change.records.length) state.put(this.#spool.state, "spool");
    };
    await this.#database.transact(work, change);
    this.#firstNeeded = firstNeeded;
    this.#unwritten--;
  }
}
