// What the sensor has produced and must still keep, as in fogtrail/flows/log.py.

import { BATCH_ITEMS } from "./flows.js";

/** Tasks from `floor` up to `end`. A number in between with no item is a lost task. */
export class Log {
  floor = 0;
  end = 0;
  sizeBytes = 0;
  items = new Map();

  append(seq, item) {
    if (seq < this.end) return;
    this.items.set(seq, item);
    this.sizeBytes += item[0].length;
    this.end = seq + 1;
  }

  skipTo(seq) {
    this.end = Math.max(this.end, seq);
  }

  forgetBefore(seq) {
    this.floor = Math.max(this.floor, Math.min(seq, this.end));
    for (const [number, item] of this.items) {
      if (number >= this.floor) break;
      this.items.delete(number);
      this.sizeBytes -= item[0].length;
    }
  }

  /** How many lost tasks start at `first`, and the items that follow them without a break.
   * They fit `mostBytes`, unless task `first` alone does not. */
  batch(first, limit, mostBytes) {
    const start = this.items.has(first) ? first : this.#after(first);
    const items = [];
    let sizeBytes = 0;
    for (let seq = start; seq < Math.min(limit, start + BATCH_ITEMS); seq++) {
      const item = this.items.get(seq);
      if (!item || ((sizeBytes += item[0].length) > mostBytes && seq > first)) break;
      items.push(item);
    }
    return { gap: start - first, items };
  }

  #after(first) {
    for (const seq of this.items.keys()) if (seq > first) return seq;
    return this.end;
  }
}
