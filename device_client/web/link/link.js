// The link layer, as in broker/link/layer.py: packets to and from the nodes' brokers, and news of who is up.

import { MalformedError } from "../wire/bytes.js";
import * as lanes from "../wire/lanes.js";
import { Connection } from "./connection.js";
import { FailureDetector } from "./failure_detector.js";

// A node that is no longer watched keeps its connection for this long, in case the walker turns back.
const IDLE_S = 10;
const QOS = { control: 1, tasks: 0 };

export class Link {
  #site;
  #clock;
  #tell;
  #onTelemetry;
  #failureDetector;
  #root;
  #me;
  // By node: {url, connection, heardAt, idleTimer}.
  #ports = new Map();

  /** `tell` is given the session's events, those of one MQTT message together. */
  constructor(site, clock, tell, onTelemetry) {
    this.#site = site;
    this.#clock = clock;
    this.#tell = tell;
    this.#onTelemetry = onTelemetry;
    this.#root = site.settings.topic_root;
    this.#me = `device/${site.enrolment.device}`;
    const tellVerdict = (node, incarnation) => tell([{ type: "liveness", node, incarnation }]);
    this.#failureDetector = new FailureDetector(clock, site.settings.timing.silence_s, tellVerdict, (node) => this.#suspect(node));
  }

  /** Whether no broker lets us in, and one has said that the credential is why. */
  get isRefused() {
    const connections = [...this.#ports.values()].map((port) => port.connection);
    return !connections.some((each) => each.isUp) && connections.some((each) => each.problem === "refused");
  }

  get isContested() {
    return [...this.#ports.values()].some((port) => port.connection.isContested);
  }

  get hasNodeUp() {
    return this.#failureDetector.up.length > 0;
  }

  /** To each node that is up. They are timed from one call to the next. */
  takeRoundTripsMs() {
    const timed = this.#failureDetector.up.map((node) => [node, this.#ports.get(node)?.connection.takeRoundTripMs()]);
    return new Map(timed.filter(([, ms]) => Number.isFinite(ms)));
  }

  watch(node) {
    this.#failureDetector.add(node);
    const port = this.#port(node);
    if (!port || port.connection.problem) queueMicrotask(() => this.#failureDetector.down(node));
    if (!port) return;
    clearTimeout(port.idleTimer);
    this.#subscribe(port, `presence/${node}`, (_, payload) => {
      this.#failureDetector.presence(node, lanes.decodePresence(payload));
    });
  }

  unwatch(node) {
    this.#failureDetector.remove(node);
    const port = this.#ports.get(node);
    if (!port) return;
    port.connection.unsubscribe(`${this.#root}/presence/${node}`);
    port.idleTimer = setTimeout(() => this.#closePort(node), IDLE_S * 1000);
  }

  /** `sends` are the session's effects of that type. Tasks for one node share a message. */
  send(sends) {
    for (const hop of new Set(sends.map((send) => send.hop))) {
      for (const [lane, qos] of Object.entries(QOS)) {
        const here = sends.filter((send) => send.hop === hop && lanes.laneOf(send.packet.body) === lane);
        if (!here.length) continue;
        for (const payload of lanes.encode(lane, here.map((send) => send.packet))) {
          this.#publish(hop, `node/${hop}/${lane}`, payload, qos);
        }
      }
    }
  }

  /** The recorder listens on every broker, so any node will do when the controller will not. */
  sendTelemetry(controller, payload) {
    return [controller, ...this.#failureDetector.up].some((node) => this.#publish(node, "hub/hub/telemetry", payload, 0));
  }

  close() {
    this.#failureDetector.close();
    for (const node of [...this.#ports.keys()]) this.#closePort(node);
  }

  #publish(node, recipient, payload, qos) {
    return Boolean(this.#ports.get(node)?.connection.publish(`${this.#root}/${recipient}/${this.#me}`, payload, qos));
  }

  #urlOf(node) {
    return this.#site.settings.nodes.find((each) => each.id === node)?.url;
  }

  #port(node) {
    const url = this.#urlOf(node);
    if (this.#ports.get(node)?.url !== url) this.#closePort(node);
    if (!url || this.#ports.has(node)) return this.#ports.get(node);
    const { device, secret } = this.#site.enrolment;
    const port = { url, heardAt: this.#clock.now(), idleTimer: null };
    const quietS = 1.25 * this.#site.settings.timing.heartbeat_s;
    port.connection = new Connection(url, { clientId: device, username: device, password: secret, quietS }, (isUp) => {
      port.heardAt = this.#clock.now();
      if (!isUp) this.#failureDetector.down(node);
    });
    port.connection.onPartOfMessage = () => {
      port.heardAt = this.#clock.now();
      this.#failureDetector.heard(node);
    };
    for (const lane of Object.keys(QOS)) {
      this.#subscribe(port, `${this.#me}/${lane}/node/+`, (topic, payload) => this.#received(lane, topic, payload));
    }
    this.#subscribe(port, `${this.#me}/telemetry/hub/hub`, (_, payload) => this.#onTelemetry(payload));
    this.#ports.set(node, port);
    return port;
  }

  #closePort(node) {
    const port = this.#ports.get(node);
    clearTimeout(port?.idleTimer);
    port?.connection.close();
    this.#ports.delete(node);
  }

  #subscribe(port, filter, handler) {
    port.connection.subscribe(`${this.#root}/${filter}`, (topic, payload) => {
      port.heardAt = this.#clock.now();
      try {
        handler(topic, payload);
      } catch (error) {
        if (!(error instanceof MalformedError)) throw error;
        console.warn(`dropped a message on ${topic}: ${error.message}`);
      }
    });
  }

  #received(lane, topic, payload) {
    const sender = topic.slice(topic.lastIndexOf("/") + 1);
    const bodies = lanes.decode(lane, payload);
    this.#failureDetector.heard(sender);
    for (const [offset, size, [bytes]] of bodies.map((body) => body.part).filter(Boolean)) {
      this.#ports.get(sender)?.connection.expectMore(offset + bytes.length < size);
    }
    this.#tell(bodies.map((body) => ({ type: "received", sender, body })));
  }

  /** After a change of network, a new connection is up long before TCP's next retry. */
  #suspect(node) {
    const port = this.#ports.get(node);
    if (!this.#failureDetector.has(node)) return;
    // The operator has moved the node, or removed it.
    if (port?.url !== this.#urlOf(node)) return this.watch(node);
    if (port && this.#clock.now() - port.heardAt > 1.9 * this.#site.settings.timing.silence_s) {
      port.connection.reconnect();
    }
  }
}
