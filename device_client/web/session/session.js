// A phone's session, as in device_client/session/engine.py: events in, effects out, and no I/O.
//
// Events:  sampled {value, due, more}, received {sender, body}, moved {whereabouts, sensed, further},
//          liveness {node, incarnation}, leave, and null, which only lets time pass.
// Effects: send {hop, packet}, watch {node}, unwatch {node}, and the records of fogtrail/protocol/records.py.
//
// To outlive its page, a session needs its snapshot, its readings and its records to be stored together,
// before any packet from the same events is sent.

import { Agenda } from "./agenda.js";
import { Attachment } from "./attachment.js";
import { Dataflow } from "./dataflow.js";

export class Session {
  #agenda = new Agenda();

  /** `identity` is {device, session, app}. */
  constructor(identity, settings) {
    this.identity = identity;
    this.attachment = new Attachment(this.#agenda, identity, settings.timing, (plan) => this.dataflow.rewire(plan));
    this.dataflow = new Dataflow(this.#agenda, identity, settings, (node, body) => this.attachment.send(node, body));
  }

  /** Goes on from a snapshot at `now`. The time between the two is recorded as a gap. */
  static restored(snapshot, readings, settings, now) {
    const session = new Session(snapshot.identity, settings);
    const gapS = now - snapshot.at;
    session.#agenda.now = now;
    session.dataflow.restore(snapshot.dataflow, readings, gapS);
    session.attachment.restore(snapshot.attachment, gapS);
    if (gapS > 0 && !session.dataflow.isOver) session.#recordGap(snapshot.at, gapS);
    return session;
  }

  get deadline() {
    return this.#agenda.deadline;
  }

  get isDeployed() {
    return Boolean(this.attachment.plan?.deployed);
  }

  snapshot() {
    const { identity, attachment, dataflow } = this;
    return { identity, at: this.#agenda.now, attachment: attachment.snapshot(), dataflow: dataflow.snapshot() };
  }

  handle(now, event) {
    this.#agenda.now = now;
    switch (event?.type) {
      case "sampled":
        this.dataflow.sample(event);
        break;
      case "received":
        if (event.body.type === "data" || event.body.type === "ack") this.dataflow.receive(event.body);
        else this.attachment.hear(event.sender, event.body);
        break;
      case "moved":
        this.attachment.moved(event);
        this.dataflow.position = event.whereabouts ? [event.whereabouts.lat, event.whereabouts.lon] : null;
        break;
      case "liveness":
        this.attachment.hearLiveness(event.node, event.incarnation);
        break;
      case "leave":
        this.dataflow.end();
        this.attachment.leave();
        break;
    }
    this.#agenda.advance(now);
    this.dataflow.settle();
    const effects = this.#agenda.take();
    for (const effect of effects) if (effect.type === "TaskDone") this.attachment.latency.add(now, effect.latency_ms);
    return effects;
  }

  #recordGap(t, seconds) {
    const { device, session } = this.identity;
    const seq = this.dataflow.firstUnderWay;
    const text = `${device}'s page was hidden or closed for ${seconds.toFixed(1)} s, and took no readings`;
    const data = { seconds, session, seq, count: this.dataflow.nextSeq - seq };
    this.#agenda.emit({ type: "Event", t, kind: "gap", text, level: "warning", device, data });
  }
}
