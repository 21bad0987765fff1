// The receiving end of every flow into the actuator, as in fogtrail/flows/intake.py.
// It orders, drops repeats, and joins.

import { joined } from "../wire/bytes.js";
import { Alarm } from "./agenda.js";
import { ACTUATOR, BATCH_BYTES, WINDOW, ends } from "./flows.js";

const MOST_EARLY = 256;

/** One flow. */
class Inbox {
  senders = new Map();
  // By number: the item, and when it arrived.
  items = new Map();
  early = new Map();
  // The beginning of a large value, by the sender's epoch: two copies of a module need not give the same bytes.
  partials = new Map();
  received = 0;
  unacknowledgedBytes = 0;
  owesAck = false;
  askedAgainAt = -Infinity;

  constructor(source) {
    this.source = source;
  }
}

export class Intake {
  // The number of the next task to be consumed, and of the first that the senders must still keep.
  position = 0;
  durable = 0;
  #end;
  #inboxes;
  #alarm;
  #listening = true;
  // Whether a sender keeps a large value for it, and should hear at once when it may forget that.
  #isPressed = false;
  #acknowledgedPosition = 0;
  #acknowledgedDurable = 0;

  constructor(end, predecessors) {
    this.#end = end;
    this.#inboxes = predecessors.map((source) => new Inbox(source));
    this.#alarm = new Alarm(end.agenda, () => {
      for (const inbox of this.#inboxes) if (inbox.owesAck) this.#acknowledge(inbox);
    });
  }

  /** A sender never sends again what was acknowledged as received, so inputs that await a join are kept too. */
  snapshot() {
    const inboxes = this.#inboxes.map(({ source, received, items }) => ({ source, received, items: [...items] }));
    return { position: this.position, inboxes };
  }

  restore({ position, inboxes }) {
    this.position = this.durable = position;
    for (const { source, received, items } of inboxes) {
      Object.assign(this.#inboxOf(source) ?? {}, { received, items: new Map(items) });
    }
  }

  rewire(plan) {
    for (const inbox of this.#inboxes) {
      const known = inbox.senders;
      const senders = (inbox.senders = ends(plan, inbox.source));
      if (known.size === senders.size && [...known].every(([epoch, node]) => senders.get(epoch) === node)) continue;
      inbox.early = new Map([...inbox.early].filter(([, data]) => senders.has(data.epoch)));
      inbox.partials = new Map([...inbox.partials].filter(([epoch]) => senders.has(epoch)));
      this.#acknowledge(inbox);
    }
  }

  close() {
    this.#listening = false;
    this.#alarm.cancel();
  }

  receive(data) {
    const inbox = this.#inboxOf(data.source);
    if (!inbox || !this.#listening || !inbox.senders.has(data.epoch)) return;
    if (data.hello) return this.#acknowledge(inbox);
    if (data.first > inbox.received) return this.#keepForLater(inbox, data);
    this.#take(inbox, data);
    if (data.part && data.first === inbox.received && !this.#takePart(inbox, data)) return this.#askAgain(inbox, data);
    for (let first; (first = Math.min(...inbox.early.keys())) <= inbox.received; ) {
      this.#take(inbox, inbox.early.get(first));
      inbox.early.delete(first);
    }
    if (data.wants_ack || inbox.unacknowledgedBytes >= BATCH_BYTES) return this.#acknowledge(inbox);
    inbox.owesAck = true;
    this.#alarm.set(this.#end.retryS);
  }

  /** The next whole tasks, and the position after them. A task that lacks an input for good is passed over. */
  peek(most) {
    const ready = Math.min(...this.#inboxes.map((inbox) => inbox.received));
    const tasks = [];
    for (const seq of this.#inboxes[0].items.keys()) {
      if (seq >= ready) break;
      if (tasks.length >= most) return { tasks, after: seq };
      if (this.#inboxes.every((inbox) => inbox.items.has(seq))) tasks.push(this.#join(seq));
    }
    return { tasks, after: ready };
  }

  consume(position) {
    this.position = position;
    for (const { items } of this.#inboxes) {
      for (const seq of items.keys()) {
        if (seq >= position) break;
        items.delete(seq);
      }
    }
    if (position - this.#acknowledgedPosition >= WINDOW / 8) this.#acknowledgeAll();
  }

  /** Lets the senders forget what lies before `position`; at once, if that is `step` tasks further. */
  makeDurable(position, step) {
    this.durable = Math.max(this.durable, position);
    if (this.durable - this.#acknowledgedDurable < (this.#isPressed ? 1 : step)) return;
    this.#isPressed = false;
    this.#acknowledgeAll();
  }

  #inboxOf(source) {
    return this.#inboxes.find((inbox) => inbox.source === source);
  }

  /** `last` is the input that completed the task. */
  #join(seq) {
    const task = { seq, inputs: new Map(), last: null, interrupted: false };
    let lastAt = -Infinity;
    for (const { source, items } of this.#inboxes) {
      const [item, at] = items.get(seq);
      task.inputs.set(source, item[0]);
      task.interrupted ||= item[3];
      if (at >= lastAt) [task.last, lastAt] = [item, at];
    }
    return task;
  }

  #take(inbox, data) {
    const start = data.first + data.gap;
    const unseen = Math.max(inbox.received, start);
    // A sender that ignores the window must not be able to fill our memory.
    const items = data.items.slice(unseen - start, unseen - start + Math.max(0, 2 * WINDOW - inbox.items.size));
    items.forEach((item, index) => {
      inbox.items.set(unseen + index, [item, this.#end.agenda.now]);
      inbox.unacknowledgedBytes += item[0].length;
    });
    inbox.received = unseen + items.length;
  }

  /** False if an earlier part is missing. */
  #takePart(inbox, { epoch, part: [offset, size, [bytes, ...account]] }) {
    let partial = inbox.partials.get(epoch);
    if (partial?.seq !== inbox.received || partial.size !== size) {
      inbox.partials.set(epoch, (partial = { seq: inbox.received, size, parts: [], heldBytes: 0 }));
    }
    if (offset > partial.heldBytes) return false;
    const fresh = bytes.subarray(partial.heldBytes - offset, size - offset);
    if (fresh.length) partial.parts.push(fresh);
    partial.heldBytes += fresh.length;
    if (partial.heldBytes === size) {
      if (inbox.items.size < 2 * WINDOW) {
        inbox.items.set(inbox.received++, [[joined(partial.parts), ...account], this.#end.agenda.now]);
        this.#isPressed ||= size >= BATCH_BYTES;
      }
      inbox.partials.clear();
    }
    return true;
  }

  #keepForLater(inbox, data) {
    if ((data.items.length || data.gap) && inbox.early.size < MOST_EARLY) inbox.early.set(data.first, data);
    this.#askAgain(inbox, data);
  }

  #askAgain(inbox, data) {
    const { agenda, retryS } = this.#end;
    if (agenda.now - inbox.askedAgainAt >= retryS) {
      inbox.askedAgainAt = agenda.now;
      this.#acknowledge(inbox, true, data.attempt);
    }
  }

  #acknowledgeAll() {
    this.#acknowledgedPosition = this.position;
    this.#acknowledgedDurable = this.durable;
    for (const inbox of this.#inboxes) this.#acknowledge(inbox);
  }

  #acknowledge(inbox, resend = false, attempt = null) {
    if (!this.#listening) return;
    inbox.owesAck = false;
    inbox.unacknowledgedBytes = 0;
    const { device, session, send } = this.#end;
    const ack = {
      type: "ack",
      device,
      session,
      source: inbox.source,
      target: ACTUATOR,
      epoch: 0,
      received: inbox.received,
      consumed: this.position,
      durable: this.durable,
      resend,
      attempt,
    };
    for (const [epoch, node] of inbox.senders) {
      const partial = inbox.partials.get(epoch);
      send(node, { ...ack, part_bytes: partial?.seq === inbox.received ? partial.heldBytes : 0 });
    }
  }
}
