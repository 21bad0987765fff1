// The phone's end of an application, as in device_client/session/dataflow.py: the sensor and the actuator.

import { MOST_VALUE_BYTES } from "../wire/lanes.js";
import { Raw, encode } from "../wire/msgpack.js";
import { ACTUATOR, DEVICE, SENSOR, firstKey } from "./flows.js";
import { Intake } from "./intake.js";
import { Outlet } from "./outlet.js";

const ERROR_EVERY_S = 10;
// A longer stretch of skipped readings is recorded in parts, so that the counts keep up with it.
const SKIPS_EVERY_S = 1;

export class Dataflow {
  sent = 0;
  completed = 0;
  lost = 0;
  skipped = 0;
  // Every reading has a number, whether or not it is sent.
  nextSeq = 0;
  // Both go into each reading's stamp. The position is [lat, lon].
  beganAt = null;
  position = null;
  isOver = false;
  // The modules that have started again without their state.
  stateLost = [];
  #agenda;
  #identity;
  #model;
  #ackStep;
  #radioS;
  #outlet;
  #intake;
  #plan = null;
  #local = [];
  // The readings whose results are awaited, by number.
  #pending = new Map();
  #unsaved = [];
  // How long the page has been hidden or closed, in all.
  #awayS = 0;
  #droppingFrom = null;
  #mostInFlight;
  #skippingSince = 0;
  #nextErrorAt = 0;

  /** `sendAway` hands a message to the controller. */
  constructor(agenda, identity, settings, sendAway) {
    const { flows } = settings.app;
    this.#agenda = agenda;
    this.#identity = identity;
    this.#model = settings.model;
    this.#mostInFlight = settings.app.sensor.max_in_flight ?? Infinity;
    this.#ackStep = Math.max(1, Math.floor(settings.limits.buffer_tasks / 4));
    this.#radioS = radioS(flows, settings.links);
    const send = (node, message) => (node === DEVICE ? this.#local.push(message) : sendAway(node, message));
    const end = { ...identity, agenda, retryS: settings.timing.retry_s, send };
    const successors = flows.filter((flow) => flow.from === SENSOR).map((flow) => flow.to);
    const predecessors = flows.filter((flow) => flow.to === ACTUATOR).map((flow) => flow.from);
    this.#outlet = new Outlet(end, successors, settings.limits);
    this.#intake = new Intake(end, predecessors);
  }

  get underWay() {
    return this.#pending.size;
  }

  get isSkipping() {
    return this.#pending.size >= this.#mostInFlight;
  }

  /** The readings before this one have had their outcomes. */
  get firstUnderWay() {
    return firstKey(this.#pending) ?? this.nextSeq;
  }

  /** The readings before this one will never be needed again. */
  get firstNeeded() {
    return this.isOver ? this.nextSeq : Math.min(this.#outlet.log.floor, this.firstUnderWay);
  }

  /** The readings since the last call. A snapshot leaves them out, so that each is stored only once. */
  takeReadings() {
    return this.#unsaved.splice(0);
  }

  snapshot() {
    const { sent, completed, lost, skipped, nextSeq, beganAt, isOver, stateLost, firstUnderWay } = this;
    const counts = { sent, completed, lost, skipped, nextSeq, beganAt, isOver, stateLost };
    const [floor, awayS, droppingFrom] = [this.#outlet.log.floor, this.#awayS, this.#droppingFrom];
    return { counts, firstUnderWay, floor, awayS, droppingFrom, intake: this.#intake.snapshot() };
  }

  /** `gapS` has passed since the snapshot, and is no part of any task's latency. */
  restore(snapshot, readings, gapS) {
    const log = this.#outlet.log;
    // An older page skipped no readings, and kept no stamps.
    Object.assign(this, { nextSeq: snapshot.counts.sent }, snapshot.counts);
    this.#awayS = snapshot.awayS + gapS;
    this.#droppingFrom = snapshot.droppingFrom;
    this.#intake.restore(snapshot.intake);
    for (const reading of readings) {
      log.append(reading.seq, [reading.value, 0, 0, false, reading.stamp ?? new Uint8Array()]);
      if (reading.seq >= snapshot.firstUnderWay) this.#pending.set(reading.seq, reading);
    }
    log.skipTo(this.nextSeq);
    log.forgetBefore(snapshot.floor);
  }

  rewire(plan) {
    this.#plan = plan;
    const fresh = (plan.state_lost ?? []).filter((name) => !this.stateLost.includes(name));
    if (fresh.length) this.#noteLostState(fresh);
    if (!plan.deployed || plan.closed || this.isOver) return;
    this.#intake.rewire(plan);
    this.#outlet.rewire(plan);
    this.#outlet.startSending();
  }

  /** A full buffer refuses the newest reading, so that what it holds can still be delivered in order. */
  sample({ value, due, more }) {
    const outlet = this.#outlet;
    const seq = this.nextSeq++;
    this.beganAt ??= due;
    if (this.isSkipping) {
      this.#skip(seq, due);
      if (!more) outlet.flush();
      return;
    }
    this.#endSkipping(seq);
    this.sent++;
    if (outlet.room && value.length <= MOST_VALUE_BYTES) {
      const stamp = encode([Math.trunc((due - this.beganAt) * 1e6 + 0.5), this.position]);
      const reading = { seq, value, stamp, due, awayS: this.#awayS, queuedS: Math.max(0, this.#agenda.now - due) };
      this.#endDropping(seq);
      this.#pending.set(seq, reading);
      this.#unsaved.push(reading);
      outlet.log.append(seq, [value, 0, 0, false, stamp]);
    } else {
      if (this.#droppingFrom === null) this.#beginDropping(seq, value.length);
      this.lost++;
      outlet.log.skipTo(this.nextSeq);
    }
    // Readings that are due together share a message.
    if (!more) outlet.flush();
  }

  get isDropping() {
    return this.#droppingFrom !== null;
  }

  receive(message) {
    if (message.session === this.#identity.session && !this.isOver) this.#local.push(message);
  }

  /** Delivers what is waiting. */
  settle() {
    for (let message; (message = this.#local.shift()); ) {
      const name = message.type === "ack" ? message.source : message.target;
      if (message.type === "ack" && name === SENSOR) this.#outlet.acknowledged(message);
      if (message.type === "data" && name === ACTUATOR) this.#intake.receive(message);
      if (name === ACTUATOR) this.#actuate();
    }
  }

  end() {
    this.isOver = true;
    this.#endDropping(this.nextSeq);
    this.#endSkipping(this.nextSeq);
    this.#giveUpBefore(this.nextSeq, "unfinished");
    this.#outlet.close();
    this.#intake.close();
  }

  #actuate() {
    const { tasks, after } = this.#intake.peek(this.nextSeq);
    for (const task of tasks) {
      this.#giveUpBefore(task.seq, "failed");
      const reading = this.#pending.get(task.seq);
      if (!this.#pending.delete(task.seq)) continue;
      this.completed++;
      this.#agenda.emit(this.#result(task, reading));
    }
    this.#giveUpBefore(after, "failed");
    this.#intake.consume(after);
    this.#intake.makeDurable(after, this.#ackStep);
  }

  #result(task, reading) {
    const latencyS = this.#agenda.now - reading.due - (this.#awayS - reading.awayS);
    const moduleS = Math.min(latencyS, task.last[1] / 1e6);
    const queueS = Math.min(latencyS - moduleS, task.last[2] / 1e6 + (reading.queuedS ?? 0));
    const idleS = Math.max(0, latencyS - this.#radioS);
    return {
      type: "TaskDone",
      t: reading.due,
      device: this.#identity.device,
      session: this.#identity.session,
      seq: task.seq,
      latency_ms: latencyS * 1000,
      energy_j: this.#radioS * this.#model.transmit_w + idleS * this.#model.idle_w,
      controller: this.#plan.controller,
      interrupted: task.interrupted,
      module_ms: moduleS * 1000,
      queue_ms: queueS * 1000,
      value: encode(new Map([...task.inputs].map(([name, value]) => [name, new Raw(value)]))),
      predicted_ms: this.#plan.predicted_ms ?? null,
    };
  }

  #giveUpBefore(position, cause) {
    for (let first; (first = firstKey(this.#pending)) < position; ) {
      let count = 0;
      while (first + count < position && this.#pending.delete(first + count)) count++;
      this.lost += count;
      this.#recordLoss(first, count, cause);
    }
  }

  #noteLostState(modules) {
    const [t, { device }] = [this.#agenda.now, this.#identity];
    this.stateLost = [...this.stateLost, ...modules];
    const names = modules.map((name) => `\`${name}\``).join(", ");
    const text = `${device}'s results are no longer exact: ${names} lost all state. Start again for exact results.`;
    this.#agenda.emit({ type: "Event", t, kind: "results-inexact", text, level: "error", device, data: {} });
  }

  /** The modules hear of the gap with the next task, so a skipped reading costs no message. */
  #skip(seq, due) {
    this.#endDropping(seq);
    if (seq === this.sent + this.skipped) this.#skippingSince = due;
    else if (due - this.#skippingSince >= SKIPS_EVERY_S) this.#endSkipping(seq + 1);
  }

  #endSkipping(seq) {
    const [first, { device, session }] = [this.sent + this.skipped, this.#identity];
    if (first >= seq) return;
    this.skipped += seq - first;
    this.#agenda.emit({ type: "TasksSkipped", t: this.#agenda.now, device, session, seq: first, count: seq - first });
  }

  #beginDropping(seq, sizeBytes) {
    const [t, { device }] = [this.#agenda.now, this.#identity];
    this.#droppingFrom = seq;
    if (t < this.#nextErrorAt) return;
    this.#nextErrorAt = t + ERROR_EVERY_S;
    const why =
      sizeBytes > MOST_VALUE_BYTES
        ? `a reading takes ${sizeBytes.toLocaleString("en")} bytes, over the limit of 16 MiB. Have the sensor send less`
        : "its buffer is full. Raise `limits.buffer_tasks` or `buffer_mb`, or improve the coverage";
    const text = `${device} is dropping tasks: ${why}.`;
    this.#agenda.emit({ type: "Event", t, kind: "tasks-dropped", text, level: "error", device, data: {} });
  }

  #endDropping(seq) {
    if (this.#droppingFrom === null) return;
    this.#recordLoss(this.#droppingFrom, seq - this.#droppingFrom, "buffer");
    this.#droppingFrom = null;
  }

  #recordLoss(seq, count, cause) {
    const { device, session } = this.#identity;
    this.#agenda.emit({ type: "TasksLost", t: this.#agenda.now, device, session, seq, count, cause });
  }
}

/** How long the radio works for one task, by the declared sizes of the flows that cross it. */
function radioS(flows, links) {
  const isHere = (name) => name === SENSOR || name === ACTUATOR;
  const bytes = (crosses) => flows.filter(crosses).reduce((sum, flow) => sum + flow.bytes, 0);
  const up = bytes((flow) => isHere(flow.from) && !isHere(flow.to));
  const down = bytes((flow) => !isHere(flow.from) && isHere(flow.to));
  return up * (8 / (links.device_up_mbps * 1e6)) + down * (8 / (links.device_down_mbps * 1e6));
}
