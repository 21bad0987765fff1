// One connection to a broker over a WebSocket, opened again for as long as it is wanted.

import { MalformedError } from "../wire/bytes.js";
import * as mqtt from "../wire/mqtt.js";

const KEEPALIVE_S = 10;
// A phone may have to find the name by mDNS and shake hands over a weak signal.
const CONNECT_TIMEOUT_S = 6;
const [FIRST_RETRY_S, SLOWEST_RETRY_S] = [0.1, 2];
// Beyond this backlog a message is dropped. Every lane sends again what goes unanswered.
const MOST_BUFFERED_BYTES = 4 << 20;
// Mosquitto 2.0 writes a large WebSocket message 4 KiB for each turn of its loop, and an idle loop turns ten
// times a second. Heartbeats wait behind it, so a backlog of results would pass for a dead node. Each ping
// turns the loop once.
const [BROKER_TURN_BYTES, NUDGE_EVERY_S] = [4096, 0.005];
const EXPECT_S = 1;
// Two clients with one id evict each other, as in broker/mqtt/connection.py.
const [EVICTIONS, SHORT_S, CONTESTED_RETRY_S] = [3, 5, 2];
const [BAD_PASSWORD, NOT_AUTHORISED] = [4, 5];

export class Connection {
  isUp = false;
  // Why the last attempt failed: "refused" for the credential, or else "unreachable".
  problem = null;
  // Hears of bytes that end in the middle of a message. Nothing else can arrive until that one has.
  onPartOfMessage = () => {};
  #url;
  #login;
  #onChange;
  // By topic filter. A filter is a whole topic, or ends in wildcards.
  #handlers = new Map();
  #socket = null;
  #timer = null;
  #nudgeTimer = null;
  #retryS = FIRST_RETRY_S;
  #lastId = 0;
  #expectsUntil = 0;
  #hasHeard = false;
  #evictions = 0;
  #upAt = 0;
  #evictedAt = 0;
  // The request that is being timed, and the last one's round trip.
  #timed = null;
  #roundTripMs = null;

  /** `login` is {clientId, username, password}, and `quietS`: how long the broker may have nothing to say.
   * `onChange` hears of each success and each failure. */
  constructor(url, login, onChange) {
    this.#url = url;
    this.#login = { keepaliveS: KEEPALIVE_S, quietS: KEEPALIVE_S, ...login };
    this.#onChange = onChange;
    this.#after(0, () => this.#open());
  }

  /** Whether another client keeps connecting with our id. It may be up for the moment. */
  get isContested() {
    return this.#evictions >= EVICTIONS && nowS() - this.#evictedAt < 1.5 * SHORT_S;
  }

  subscribe(filter, handler) {
    this.#handlers.set(filter, handler);
    if (this.isUp) this.#socket.send(mqtt.subscribe(this.#nextId(), filter));
  }

  unsubscribe(filter) {
    if (this.#handlers.delete(filter) && this.isUp) this.#socket.send(mqtt.unsubscribe(this.#nextId(), filter));
  }

  /** Says whether it could. */
  publish(topic, payload, qos = 0) {
    if (!this.isUp || this.#socket.bufferedAmount > MOST_BUFFERED_BYTES) return false;
    this.#socket.send(mqtt.publish(topic, payload, qos ? this.#nextId() : null));
    return true;
  }

  /** The round trip that the last call began, if the broker has answered. It begins another. */
  takeRoundTripMs() {
    const measuredMs = this.#roundTripMs;
    [this.#roundTripMs, this.#timed] = [null, { id: this.#nextId(), at: nowS() }];
    if (this.isUp) this.#socket.send(mqtt.unsubscribe(this.#timed.id, "fogtrail/round-trip"));
    return measuredMs;
  }

  /** Whether the rest of a large value is on its way, however small the messages that come between. */
  expectMore(isExpected) {
    this.#expectsUntil = isExpected ? nowS() + EXPECT_S : 0;
  }

  reconnect() {
    if (this.isUp) this.#fail("unreachable");
  }

  close() {
    if (this.isUp) this.#socket.send(mqtt.DISCONNECT);
    this.#hangUp();
  }

  #open() {
    const parser = new mqtt.Parser();
    try {
      this.#socket = new WebSocket(this.#url, "mqtt");
    } catch {
      return this.#fail("unreachable");
    }
    const socket = this.#socket;
    socket.binaryType = "arraybuffer";
    socket.onopen = () => socket.send(mqtt.connect(this.#login));
    socket.onclose = () => this.#fail("unreachable", this.isUp && nowS() - this.#upAt < SHORT_S);
    socket.onmessage = ({ data }) => {
      this.#hasHeard = true;
      for (const packet of this.#parse(parser, data)) if (socket === this.#socket) this.#receive(packet);
      if (parser.isWithinPacket) this.onPartOfMessage();
      // One large message suggests that more are on their way.
      const isBusy = data.byteLength > BROKER_TURN_BYTES || nowS() < this.#expectsUntil;
      if (this.isUp) this.#nudgeAfter(isBusy ? NUDGE_EVERY_S : this.#login.quietS);
    };
    this.#after(CONNECT_TIMEOUT_S, socket.onclose);
  }

  #parse(parser, data) {
    try {
      if (data instanceof ArrayBuffer) return parser.feed(new Uint8Array(data));
    } catch (error) {
      if (!(error instanceof MalformedError)) throw error;
    }
    this.#fail("unreachable");
    return [];
  }

  #receive(packet) {
    if (packet.type === "connack" && packet.code) {
      this.#fail([BAD_PASSWORD, NOT_AUTHORISED].includes(packet.code) ? "refused" : "unreachable");
    } else if (packet.type === "connack") {
      [this.isUp, this.problem, this.#retryS, this.#upAt] = [true, null, FIRST_RETRY_S, nowS()];
      for (const [filter, handler] of this.#handlers) this.subscribe(filter, handler);
      this.#keepAlive();
      this.#onChange(true);
    } else if (packet.type === "unsuback" && packet.id === this.#timed?.id) {
      this.#roundTripMs = (nowS() - this.#timed.at) * 1000;
    } else if (packet.type === "publish") {
      if (packet.id) this.#socket.send(mqtt.puback(packet.id));
      for (const [filter, handler] of [...this.#handlers]) {
        const [stem, ...wild] = filter.split("+");
        if (wild.length ? packet.topic.startsWith(stem) : packet.topic === stem) handler(packet.topic, packet.payload);
      }
    }
  }

  #keepAlive() {
    this.#after(this.#login.keepaliveS / 2, () => {
      if (!this.#hasHeard) return this.#fail("unreachable");
      this.#hasHeard = false;
      this.#socket.send(mqtt.PINGREQ);
      this.#keepAlive();
    });
  }

  #nudgeAfter(seconds) {
    clearTimeout(this.#nudgeTimer);
    this.#nudgeTimer = setTimeout(() => {
      this.#socket.send(mqtt.PINGREQ);
      this.#nudgeAfter(NUDGE_EVERY_S);
    }, seconds * 1000);
  }

  #fail(problem, isEviction = false) {
    this.#hangUp();
    this.problem = problem;
    [this.#evictions, this.#evictedAt] = [isEviction ? this.#evictions + 1 : 0, nowS()];
    this.#after((this.isContested ? CONTESTED_RETRY_S : this.#retryS) * (0.75 + Math.random() / 2), () => this.#open());
    this.#retryS = Math.min(2 * this.#retryS, SLOWEST_RETRY_S);
    this.#onChange(false);
  }

  #hangUp() {
    clearTimeout(this.#nudgeTimer);
    clearTimeout(this.#timer);
    if (this.#socket) Object.assign(this.#socket, { onopen: null, onclose: null, onmessage: null }).close();
    this.#socket = null;
    this.isUp = false;
  }

  #after(seconds, action) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, seconds * 1000);
  }

  #nextId() {
    return (this.#lastId = (this.#lastId % 0xffff) + 1);
  }
}

function nowS() {
  return performance.now() / 1000;
}
