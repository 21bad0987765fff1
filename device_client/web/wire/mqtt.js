// The packets of MQTT 3.1.1 that a client with a clean session needs, at QoS 0 and 1.

import { MalformedError, joined, textOf, utf8 } from "./bytes.js";

const [CONNACK, PUBLISH, UNSUBACK] = [2, 3, 11];
// A node's broker passes on nothing larger.
const MOST_PACKET_BYTES = 2 << 20;

export const PINGREQ = packet(0xc0, []);
export const DISCONNECT = packet(0xe0, []);

export function connect({ clientId, username, password, keepaliveS }) {
  const [level, withUserAndPasswordAndClean] = [4, 0b1100_0010];
  const head = [...text("MQTT"), [level, withUserAndPasswordAndClean], pair(keepaliveS)];
  return packet(0x10, [...head, ...[clientId, username, password].flatMap(text)]);
}

/** With an `id`, at QoS 1. */
export function publish(topic, payload, id = null) {
  return packet(id ? 0x32 : 0x30, [...text(topic), id ? pair(id) : [], payload]);
}

export function puback(id) {
  return packet(0x40, [pair(id)]);
}

export function subscribe(id, filter) {
  return packet(0x82, [pair(id), ...text(filter), [1]]);
}

export function unsubscribe(id, filter) {
  return packet(0xa2, [pair(id), ...text(filter)]);
}

function packet(first, parts) {
  const body = joined(parts);
  const head = [first];
  let left = body.length;
  for (; left > 127; left >>= 7) head.push((left & 127) | 128);
  return joined([[...head, left], body]);
}

function pair(number) {
  return [number >> 8, number & 255];
}

function text(string) {
  const bytes = utf8(string);
  return [pair(bytes.length), bytes];
}

/** A WebSocket frame may hold part of a packet, or several. */
export class Parser {
  #frames = [];
  #held = 0;
  // Frames are joined only once there is enough, so that a large packet is not copied again for each.
  #needed = 2;

  get isWithinPacket() {
    return this.#held > 0;
  }

  /** The packets that this frame completes. Throws MalformedError. */
  feed(frame) {
    this.#frames.push(frame);
    this.#held += frame.length;
    if (this.#held < this.#needed) return [];
    const packets = [];
    let bytes = joined(this.#frames);
    for (;;) {
      const { start, end } = bounds(bytes);
      this.#needed = end;
      if (end > bytes.length) break;
      packets.push(parse(bytes[0], bytes.subarray(start, end)));
      bytes = bytes.subarray(end);
    }
    this.#frames = [bytes];
    this.#held = bytes.length;
    return packets;
  }
}

/** Where the first packet's body lies. While its length is incomplete, the end is one byte past what there is. */
function bounds(bytes) {
  let length = 0;
  for (let at = 1; at <= 4; at++) {
    if (at >= bytes.length) return { end: at + 1 };
    length += (bytes[at] & 127) * 128 ** (at - 1);
    if (bytes[at] < 128 && length <= MOST_PACKET_BYTES) return { start: at + 1, end: at + 1 + length };
    if (bytes[at] < 128) break;
  }
  throw new MalformedError("a packet is too large");
}

function parse(first, body) {
  if (first >> 4 === CONNACK) {
    if (body.length !== 2) throw new MalformedError("a CONNACK has the wrong length");
    return { type: "connack", code: body[1] };
  }
  if (first >> 4 === UNSUBACK) return { type: "unsuback", id: (body[0] << 8) + body[1] };
  if (first >> 4 !== PUBLISH) return { type: "other" };
  const qos = (first >> 1) & 3;
  const topicEnd = 2 + (body[0] << 8) + body[1];
  const start = topicEnd + (qos ? 2 : 0);
  if (qos > 1 || !(start <= body.length)) throw new MalformedError("a PUBLISH is malformed");
  const id = qos ? (body[topicEnd] << 8) + body[topicEnd + 1] : null;
  return { type: "publish", topic: textOf(body.subarray(2, topicEnd)), id, payload: body.subarray(start) };
}
