// The sending end of every flow that leaves the sensor, as in fogtrail/flows/outlet.py.

import { Alarm } from "./agenda.js";
import { ACTUATOR, DEVICE, SENSOR, WINDOW, ends } from "./flows.js";
import { Log } from "./log.js";
import { FlowWindow, isBefore } from "./window.js";

// What a message and an item take on a link besides their values, roughly.
const [MESSAGE_BYTES, ITEM_BYTES] = [200, 32];

export class Outlet {
  log = new Log();
  #end;
  #limits;
  #durable;
  #alarm;
  // One for each copy of each successor. Its `sent` is null until it has said where it stands,
  // and `offset` is how much of that task has left in parts.
  #readers = new Map();
  #isSending = false;

  /** `end` is {device, session, agenda, retryS, send}. */
  constructor(end, successors, limits) {
    this.#end = end;
    this.#limits = limits;
    this.#durable = new Map(successors.map((target) => [target, 0]));
    this.#alarm = new Alarm(end.agenda, () => this.#probe());
  }

  /** How many more tasks it may keep. */
  get room() {
    if (this.log.sizeBytes >= this.#limits.buffer_mb * 2 ** 20) return 0;
    return Math.max(0, this.#limits.buffer_tasks - this.log.items.size);
  }

  rewire(plan) {
    const known = this.#readers;
    const windows = new Map([...known.values()].filter((each) => each.takesParts).map((each) => [each.target, each.window]));
    this.#readers = new Map();
    for (const target of this.#durable.keys()) {
      for (const [epoch, node] of ends(plan, target)) {
        const window = new FlowWindow(windows.get(target));
        const fresh = { target, node, window, sent: null, offset: 0, attempt: 0, received: 0, consumed: 0 };
        this.#readers.set(`${target}/${epoch}`, known.get(`${target}/${epoch}`) ?? fresh);
      }
    }
    this.#greet();
  }

  /** Until this, the log fills but nothing is sent. */
  startSending() {
    if (this.#isSending) return;
    this.#isSending = true;
    this.#greet();
    this.flush();
  }

  close() {
    this.#isSending = false;
    this.#alarm.cancel();
  }

  flush() {
    if (this.#isSending) for (const reader of this.#readers.values()) this.#feed(reader);
  }

  acknowledged(ack) {
    const reader = this.#readers.get(`${ack.target}/${ack.epoch}`);
    if (!reader) return;
    const [isNew, window, now] = [reader.sent === null, reader.window, this.#end.agenda.now];
    reader.takesParts = (ack.part_bytes ?? null) !== null && reader.node !== DEVICE;
    // An ack that has been overtaken says nothing of the task that is awaited now.
    const place = ack.received >= reader.received ? [ack.received, ack.part_bytes ?? 0] : [reader.received, 0];
    reader.received = place[0];
    reader.consumed = Math.max(reader.consumed, ack.consumed);
    const sent = [reader.sent ?? 0, reader.offset];
    window.acknowledged(now, place, !isBefore(place, sent));
    // All that was under way shows the same hole, and on a slow link it goes on arriving for seconds.
    const goesBack = ack.resend && (ack.attempt ?? reader.attempt) === reader.attempt;
    if (goesBack) {
      reader.attempt++;
      window.restart(now);
    }
    if (!reader.takesParts) window.holdOpen();
    [reader.sent, reader.offset] = goesBack || isBefore(sent, place) ? place : sent;
    this.#durable.set(ack.target, Math.max(this.#durable.get(ack.target), ack.durable));
    this.log.forgetBefore(Math.min(...this.#durable.values()));
    if (this.#isSending && !this.#feed(reader) && isNew) this.#send(reader, reader.sent);
  }

  #feed(reader) {
    const [log, window] = [this.log, reader.window];
    if (reader.sent === null || reader.sent >= log.end) return false;
    const limit = Math.min(log.end, reader.consumed + WINDOW);
    let fed = false;
    while (reader.sent < limit && window.hasRoom) {
      const item = reader.takesParts && log.items.get(reader.sent);
      if (item && (reader.offset || item[0].length > window.messageBytes)) this.#sendPart(reader, item);
      else this.#sendBatch(reader, limit);
      fed = reader.sentLately = true;
    }
    this.#alarm.set(this.#end.retryS);
    return fed;
  }

  #sendBatch(reader, limit) {
    const [first, window] = [reader.sent, reader.window];
    const { gap, items } = this.log.batch(first, limit, window.messageBytes);
    [reader.sent, reader.offset] = [first + gap + items.length, 0];
    const size = items.reduce((sum, item) => sum + ITEM_BYTES + item[0].length, MESSAGE_BYTES);
    const isBurst = 2 * size > window.messageBytes;
    const wantsAck = reader.node !== DEVICE && window.sent(this.#end.agenda.now, size, [reader.sent, 0], isBurst);
    this.#send(reader, first, { gap, items, wantsAck });
  }

  #sendPart(reader, item) {
    const [seq, part] = [reader.sent, partOf(item, reader.offset, reader.window.messageBytes)];
    const size = part[2][0].length;
    [reader.sent, reader.offset] = reader.offset + size < item[0].length ? [seq, reader.offset + size] : [seq + 1, 0];
    reader.window.sent(this.#end.agenda.now, size + MESSAGE_BYTES, [reader.sent, reader.offset], true);
    this.#send(reader, seq, { wantsAck: true, part });
  }

  #greet() {
    for (const reader of this.#readers.values()) {
      if (this.#isSending && reader.sent === null) {
        this.#send(reader, 0);
        this.#alarm.set(this.#end.retryS);
      }
    }
  }

  /** An empty message shows a reader what it has missed, and draws an ack that may have been lost. */
  #probe() {
    for (const reader of this.#readers.values()) {
      if (reader.sent === null || reader.received < this.log.end || this.log.items.size) {
        const item = reader.offset && this.log.items.get(reader.sent);
        if (!reader.sentLately) this.#send(reader, reader.sent ?? 0, { part: item ? partOf(item, reader.offset, 0) : null });
        this.#alarm.set(this.#end.retryS);
      }
      reader.sentLately = false;
    }
  }

  #send(reader, first, { gap = 0, items = [], wantsAck = false, part = null } = {}) {
    const { device, session, send } = this.#end;
    send(reader.node, {
      type: "data",
      device,
      session,
      source: SENSOR,
      target: reader.target,
      epoch: 0,
      first,
      gap,
      items: items.map((item) => item.slice(0, 4)),
      head: this.log.end,
      forgotten: gap > 0 && first < this.log.floor,
      hello: reader.sent === null,
      stamps: reader.target === ACTUATOR ? [] : items.map((item) => item[4]),
      wants_ack: wantsAck,
      part,
      attempt: reader.attempt,
    });
  }
}

/** [offset, the whole value's size, an item with some of the value, the stamp] */
function partOf(item, offset, mostBytes) {
  return [offset, item[0].length, [item[0].subarray(offset, offset + mostBytes), ...item.slice(1, 4)], item[4]];
}
