// Finding a controller, keeping it, and changing to the next one before leaving the last,
// as in device_client/session/attachment.py. A phone's coverage is real, so none is emulated.

import { Alarm } from "./agenda.js";
import { FlapHistory } from "./flapping.js";
import { DEVICE } from "./flows.js";
import { RadioState } from "./radio_state.js";
import { RecentLatency } from "./recent_latency.js";
import { extendedTrail } from "./trail.js";

// Connections are kept to this many nodes, so that the next controller is usually there already.
const STANDBY = 3;
// Results can still come through the last controller for this long.
const LINGER_S = 2;
const SHUN_S = 2;
// A lost controller is waited for this many times `silence_s`, where the only other nodes are flapping.
const HOLD_SILENCES = 2;
const MOST_FLAPPING = 64;
// Two minutes of them.
const TRAIL_FIXES = 64;
const ECHO_EVERY_S = 2;

export class Attachment {
  controller = null;
  plan = null;
  term = 0;
  // What a node last said that the user should know, until it no longer holds.
  notice = null;
  roundTripMs = null;
  latency = new RecentLatency();
  isClosed = false;
  #agenda;
  #identity;
  #timing;
  #onPlan;
  #alarm;
  #history;
  #attempt = null;
  // Why the last controller is being replaced, and since when.
  #change = null;
  #firstAskedAt = null;
  #surroundings = { whereabouts: null, sensed: [] };
  #inReach = [];
  #trail = [];
  #watched = new Set();
  // Null for a node that is down; nothing for one of which there is no news yet.
  #incarnations = new Map();
  #shunned = new Map();
  #lingering = new Map();
  #echoAt = 0;
  #isLeaving = false;

  constructor(agenda, identity, timing, onPlan) {
    this.#agenda = agenda;
    this.#identity = identity;
    this.#timing = timing;
    this.#onPlan = onPlan;
    this.radio = new RadioState(identity.device);
    this.#history = new FlapHistory(timing.silence_s);
    this.#alarm = new Alarm(agenda, () => this.#pursue());
  }

  snapshot() {
    const { term, plan, isClosed } = this;
    return { term, plan, isClosed, isLeaving: this.#isLeaving, firstAskedAt: this.#firstAskedAt };
  }

  /** The last controller is asked first, so that a reload is not a handover. */
  restore({ term, plan, isClosed, isLeaving, firstAskedAt }, gapS) {
    Object.assign(this, { term, plan, isClosed });
    this.#isLeaving = isLeaving;
    this.#firstAskedAt = firstAskedAt === null ? null : firstAskedAt + gapS;
    if (!plan) return;
    this.#onPlan(plan);
    if (isClosed) return;
    this.#change = { reason: "failure", since: this.#agenda.now };
    this.#attempt = this.#attemptAt(plan.controller);
  }

  send(node, body) {
    if (this.controller) this.#sendVia(this.controller, node, body);
  }

  moved(moved) {
    this.#surroundings = moved;
    this.#inReach = [...moved.sensed.map((beacon) => beacon.id), ...moved.further];
    if (moved.whereabouts) this.#trail = extendedTrail(this.#trail, moved.whereabouts, TRAIL_FIXES);
    this.#pursue();
    this.#report();
  }

  /** `incarnation` is null for a node that cannot be reached. */
  hearLiveness(node, incarnation) {
    if (!this.#watched.has(node)) return;
    const before = this.#incarnations.get(node) ?? null;
    this.#incarnations.set(node, incarnation);
    this.#history.hear(this.#agenda.now, node, before, this.#incarnations);
    if (node === this.controller && incarnation !== before) this.#loseController();
    this.#pursue();
  }

  hear(node, message) {
    if (message.session !== this.#identity.session || message.term !== this.term) return;
    if (message.type === "propose") this.#accept(node, message.plan);
    else if (message.type === "notice") this.#takeNotice(node, message);
    else if (message.type === "echo") this.roundTripMs = (this.#agenda.now - message.t) * 1000;
    else if (message.type === "redirect") this.#turnTo(message.controller);
    else if (message.type === "associated") this.#takeAssociation(message);
  }

  leave() {
    this.#isLeaving = true;
    this.isClosed = this.plan === null;
    this.#pursue();
  }

  #turnTo(node) {
    if (!this.#inReach.includes(node) || this.#shunned.has(node) || this.#attempt || this.#isLeaving) return;
    if (this.#isWorseThanController(node)) return;
    this.#change = { reason: "planned", since: this.#agenda.now };
    this.#attempt = this.#attemptAt(node);
    this.radio.isSentAway = true;
    this.#pursue();
  }

  #takeAssociation({ access_point: node, rssi_dbm: dbm = null }) {
    const status = this.radio.hearFromController(this.#agenda.now, node, dbm);
    if (status) this.#agenda.emit(status);
    this.#pursue();
  }

  #followAccessPoint() {
    const node = this.radio.wantedController;
    if (!node || this.#isDown(node) || this.#shunned.has(node) || this.#isWorseThanController(node)) return;
    if (node === this.controller) {
      // It has come back before the other node was asked.
      if (this.#attempt && this.#attempt.node !== node) this.#attempt = this.#change = null;
    } else if (this.#attempt?.node !== node) {
      this.#attempt = this.#attemptAt(node);
      if (this.controller) this.#change = { reason: "radio", since: this.#agenda.now };
    }
  }

  /** Takes the next step towards having a controller; or, when leaving, towards having none. */
  #pursue() {
    const [now, attempt] = [this.#agenda.now, this.#attempt];
    expire(this.#shunned, now);
    if (attempt && (this.#isDown(attempt.node) || now - attempt.since > 2 * this.#timing.silence_s)) {
      this.#giveUp(attempt);
    }
    if (!this.#attempt?.hasAsked && !this.isClosed && !this.#isLeaving) this.#followAccessPoint();
    if (!this.#attempt && !this.controller && !this.isClosed) {
      const node = this.#nextController();
      if (node) this.#attempt = this.#attemptAt(node);
    }
    this.#watch();
    if (this.#attempt) {
      this.#ask(this.#attempt);
      this.#alarm.set(this.#timing.retry_s);
    } else if (this.#isLeaving && this.controller && !this.isClosed) {
      this.send(this.controller, this.#stamped("detach"));
      this.#alarm.set(this.#timing.retry_s);
    }
  }

  /** The nearest steady node. Among those that flap, changing gains nothing, so it keeps to the last. */
  #nextController() {
    const [now, last] = [this.#agenda.now, this.plan?.controller];
    const flapping = this.#history.flapping(now);
    const hopeful = this.#inReach.filter((node) => !this.#isDown(node) && !this.#shunned.has(node));
    const best = hopeful.find((node) => !flapping.has(node)) ?? hopeful.find((node) => node === last);
    if (best) return best;
    const isRecent = this.#change && now - this.#change.since < HOLD_SILENCES * this.#timing.silence_s;
    return isRecent && this.#inReach.includes(last) ? null : hopeful[0];
  }

  #isWorseThanController(node) {
    const flapping = this.#history.flapping(this.#agenda.now);
    const isInRange = this.#surroundings.sensed.some((beacon) => beacon.id === this.controller);
    return flapping.has(node) && isInRange;
  }

  #ask(attempt) {
    const incarnation = this.#incarnations.get(attempt.node) ?? null;
    if (incarnation === null || (attempt.hasAsked && this.#alarm.isSet)) return;
    if (!attempt.hasAsked) {
      // From here on, no revision is accepted from anyone else.
      attempt.hasAsked = true;
      this.term++;
      this.#firstAskedAt ??= this.#agenda.now;
    }
    const { plan } = this;
    const failed = plan && this.#isDown(plan.controller) ? plan.controller : null;
    const fields = { incarnation, app: this.#identity.app, runs_modules: false, plan, failed, trail: this.#trail };
    const { now } = this.#agenda;
    const observed = { time_s: Math.max(0, now - this.#firstAskedAt), latency_ms: this.latency.meanMs(now) };
    const flapping = [...this.#history.flapping(now)].sort().slice(0, MOST_FLAPPING);
    this.#sendVia(attempt.node, attempt.node, this.#stamped("attach", { ...fields, ...observed, flapping, radio: this.radio.trail }));
  }

  #giveUp(attempt) {
    this.#attempt = null;
    if (!this.#isDown(attempt.node)) this.#shunned.set(attempt.node, this.#agenda.now + SHUN_S);
    if (this.controller && attempt.hasAsked && attempt.node !== this.controller) {
      // The term has moved on, so the old controller has to be asked anew.
      this.#attempt = this.#attemptAt(this.controller);
    } else if (attempt.node === this.controller) {
      this.#loseController();
    } else if (this.controller) {
      this.#change = null;
    }
  }

  #accept(node, plan) {
    const [before, now] = [this.plan, this.#agenda.now];
    if (this.#attempt?.hasAsked) {
      this.#attempt = null;
      this.controller = node;
      if (before && before.controller !== node) this.#recordHandover(before.controller, node);
      this.#change = null;
    }
    if (!before || plan.revision > before.revision) {
      this.plan = plan;
      if (plan.deployed && !before?.deployed) {
        const data = { pdt_ms: (now - (this.#firstAskedAt ?? 0)) * 1000 };
        this.#note("deployed", `${plan.device}'s modules are running`, "info", data);
      }
      if (Object.keys(plan.modules ?? {}).length) this.notice = null;
      this.#onPlan(plan);
    }
    this.send(node, this.#stamped("accept", { revision: plan.revision }));
  }

  #recordHandover(source, destination) {
    const [t, { device }] = [this.#agenda.now, this.#identity];
    const { reason, since } = this.#change ?? { reason: "failure", since: t };
    this.#lingering.set(source, t + LINGER_S);
    this.#agenda.emit({ type: "Handover", t, device, source, destination, reason, duration_ms: (t - since) * 1000 });
  }

  #takeNotice(node, { kind, device, text = "", later_session: laterSession }) {
    if (kind === "unknown") {
      this.isClosed = Boolean(this.plan?.closed);
      if (node === this.controller && !this.isClosed) this.#loseController();
    } else {
      if (kind === "refused") {
        if (this.notice?.text !== text) this.#note("refused", `${node} refused ${device}: ${text}`, "error");
        if (this.#attempt) this.#giveUp(this.#attempt);
      }
      this.notice = { kind, text, laterSession };
    }
    this.#pursue();
  }

  #loseController() {
    this.#change ??= { reason: "failure", since: this.#agenda.now };
    this.controller = this.roundTripMs = null;
  }

  #report() {
    if (!this.controller || !this.plan || this.#attempt?.hasAsked) return;
    const [t, { whereabouts, sensed, address }] = [this.#agenda.now, this.#surroundings];
    const wantsEcho = t >= this.#echoAt;
    if (wantsEcho) this.#echoAt = t + Math.max(ECHO_EVERY_S, 10 * this.#timing.report_s);
    const fields = { t, revision: this.plan.revision, whereabouts, sensed, wants_echo: wantsEcho, address };
    fields.radio = this.radio.trail.at(-1);
    this.send(this.controller, this.#stamped("report", { ...fields, latency_ms: this.latency.meanMs(t) }));
  }

  #isDown(node) {
    return this.#incarnations.get(node) === null;
  }

  #watch() {
    expire(this.#lingering, this.#agenda.now);
    const wanted = new Set(this.#lingering.keys());
    const flapping = this.#history.flapping(this.#agenda.now);
    let standby = 0;
    for (const node of this.#inReach) {
      if (standby >= STANDBY) break;
      wanted.add(node);
      if (!this.#isDown(node) && !flapping.has(node)) standby++;
    }
    if (this.plan) wanted.add(this.plan.controller);
    if (this.#attempt) wanted.add(this.#attempt.node);
    for (const node of without(wanted, this.#watched)) this.#agenda.emit({ type: "watch", node });
    for (const node of without(this.#watched, wanted)) {
      this.#incarnations.delete(node);
      this.#agenda.emit({ type: "unwatch", node });
    }
    this.#watched = wanted;
  }

  #attemptAt(node) {
    return { node, since: this.#agenda.now, hasAsked: false };
  }

  #stamped(type, fields = {}) {
    return { type, device: this.#identity.device, session: this.#identity.session, term: this.term, ...fields };
  }

  #sendVia(hop, to, body) {
    this.#agenda.emit({ type: "send", hop, packet: { source: DEVICE, to, body } });
  }

  #note(kind, text, level, data = {}) {
    this.#agenda.emit({ type: "Event", t: this.#agenda.now, kind, text, level, device: this.#identity.device, data });
  }
}

function expire(untilByNode, now) {
  for (const [node, until] of untilByNode) if (until <= now) untilByNode.delete(node);
}

function without(nodes, others) {
  return [...nodes].filter((node) => !others.has(node)).sort();
}
