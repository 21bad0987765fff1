// The sending end of every flow that leaves the sensor, as in fogtrail/flows/outlet.py.

import { Alarm } from "./agenda.js";
import { ACTUATOR, SENSOR, WINDOW, ends } from "./flows.js";
import { Log } from "./log.js";

// Large values narrow the window, so that a backlog cannot swamp a connection.
const IN_FLIGHT_BYTES = 2 << 20;

export class Outlet {
  log = new Log();
  #end;
  #limits;
  #durable;
  #alarm;
  // One for each copy of each successor. Its `sent` is null until it has said where it stands.
  #readers = new Map();
  #speaking = false;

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
    this.#readers = new Map();
    for (const target of this.#durable.keys()) {
      for (const [epoch, node] of ends(plan, target)) {
        const fresh = { target, node, sent: null, received: 0, consumed: 0, sentLately: false };
        this.#readers.set(`${target}/${epoch}`, known.get(`${target}/${epoch}`) ?? fresh);
      }
    }
    this.#greet();
  }

  /** Until this, the log fills but nothing is sent. */
  speak() {
    if (this.#speaking) return;
    this.#speaking = true;
    this.#greet();
    this.flush();
  }

  close() {
    this.#speaking = false;
    this.#alarm.cancel();
  }

  flush() {
    if (this.#speaking) for (const reader of this.#readers.values()) this.#feed(reader);
  }

  acknowledged(ack) {
    const reader = this.#readers.get(`${ack.target}/${ack.epoch}`);
    if (!reader) return;
    const isNew = reader.sent === null;
    reader.received = Math.max(reader.received, ack.received);
    reader.consumed = Math.max(reader.consumed, ack.consumed);
    reader.sent = ack.resend ? reader.received : Math.max(reader.sent ?? 0, reader.received);
    this.#durable.set(ack.target, Math.max(this.#durable.get(ack.target), ack.durable));
    this.log.forgetBefore(Math.min(...this.#durable.values()));
    if (this.#speaking && !this.#feed(reader) && isNew) this.#send(reader, reader.sent);
  }

  #feed(reader) {
    const log = this.log;
    let position = reader.sent;
    if (position === null || position >= log.end) return false;
    const inFlight = Math.max(4, Math.floor((IN_FLIGHT_BYTES * log.items.size) / (log.sizeBytes + 1)));
    const limit = Math.min(log.end, reader.consumed + WINDOW, reader.received + inFlight);
    while (position < limit) {
      const { gap, items } = log.batch(position, limit);
      this.#send(reader, position, gap, items);
      position += gap + items.length;
    }
    this.#alarm.set(this.#end.retryS);
    const fed = position > reader.sent;
    reader.sent = position;
    reader.sentLately ||= fed;
    return fed;
  }

  #greet() {
    for (const reader of this.#readers.values()) {
      if (this.#speaking && reader.sent === null) {
        this.#send(reader, 0);
        this.#alarm.set(this.#end.retryS);
      }
    }
  }

  /** An empty message shows a reader what it has missed, and draws an ack that may have been lost. */
  #probe() {
    for (const reader of this.#readers.values()) {
      if (reader.sent === null || reader.received < this.log.end || this.log.items.size) {
        if (!reader.sentLately) this.#send(reader, reader.sent ?? 0);
        this.#alarm.set(this.#end.retryS);
      }
      reader.sentLately = false;
    }
  }

  #send(reader, first, gap = 0, items = []) {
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
    });
  }
}
