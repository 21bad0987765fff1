// Packets as the payloads of MQTT messages, as in broker/link/wire.py: JSON for control, MessagePack for tasks.

import { MalformedError, textOf, utf8 } from "./bytes.js";
import * as msgpack from "./msgpack.js";

const BATCH_BYTES = 256 * 1024;
// Of a reading or an output, encoded: 16 MiB, and room for the names around that much data.
export const MOST_VALUE_BYTES = (16 << 20) + 4096;

const isText = (value) => typeof value === "string";
const isFlag = (value) => typeof value === "boolean";
const isCount = (value) => Number.isSafeInteger(value) && value >= 0;
const isObject = (value) => typeof value === "object" && value !== null;
const optional = (test) => (value) => value === undefined || test(value);
const fits = (shape) => (value) => isObject(value) && Object.entries(shape).every(([key, test]) => test(value[key]));
const isItem = (item) =>
  Array.isArray(item) && item[0] instanceof Uint8Array && isCount(item[1]) && isCount(item[2]) && isFlag(item[3]);
const isPart = (part) =>
  Array.isArray(part) && isCount(part[0]) && isCount(part[1]) && part[1] <= MOST_VALUE_BYTES && isItem(part[2]);
const nullable = (test) => optional((value) => value === null || test(value));

// On the tasks lane a body is an array: its type, then its fields in this order.
const FLOW = { device: isText, session: isCount, source: isText, target: isText, epoch: isCount };
const TASKS = new Map([
  [
    "data",
    {
      ...FLOW,
      first: isCount,
      gap: isCount,
      items: (items) => Array.isArray(items) && items.every(isItem),
      head: isCount,
      forgotten: optional(isFlag),
      hello: optional(isFlag),
      stamps: optional(Array.isArray),
      wants_ack: optional(isFlag),
      part: nullable(isPart),
      attempt: nullable(isCount),
    },
  ],
  [
    "ack",
    {
      ...FLOW,
      received: isCount,
      consumed: isCount,
      durable: isCount,
      resend: optional(isFlag),
      part_bytes: nullable(isCount),
      attempt: nullable(isCount),
    },
  ],
]);

// A plan is stored and sent back whole, with any fields that only nodes know.
const isCopy = fits({ node: isText, epoch: isCount });
const isAssignment = fits({ owner: isCopy, move: (move) => !move || isCopy(move.destination) });
const isPlan = fits({
  revision: isCount,
  controller: isText,
  modules: optional((modules) => isObject(modules) && Object.values(modules).every(isAssignment)),
});
const STAMP = { device: isText, session: isCount, term: isCount };
const CONTROL = new Map([
  ["propose", { ...STAMP, plan: isPlan }],
  ["redirect", { ...STAMP, controller: isText }],
  ["echo", { ...STAMP, t: Number.isFinite }],
  ["associated", { ...STAMP, access_point: (node) => node === null || isText(node), rssi_dbm: optional(Number.isFinite) }],
  ["notice", { ...STAMP, kind: isText, text: optional(isText), later_session: optional(isCount) }],
]);
const isPresence = fits({ incarnation: isCount, state: isText });

export function laneOf(body) {
  return TASKS.has(body.type) ? "tasks" : "control";
}

/** The payloads that carry `packets`, which all belong on `lane`. */
export function encode(lane, packets) {
  if (lane === "control") return packets.map((packet) => utf8(JSON.stringify(packet)));
  const inArray = (body) => [body.type, ...Object.keys(TASKS.get(body.type)).map((field) => body[field])];
  // A message that asks for an ack is as large as its link should carry at once, so it stays by itself.
  if (packets.length === 1 || !packets.some((packet) => packet.body.wants_ack)) {
    const payload = msgpack.encode(packets.map((packet) => ({ ...packet, body: inArray(packet.body) })));
    if (payload.length <= BATCH_BYTES || packets.length === 1) return [payload];
  }
  const half = packets.length >> 1;
  return [...encode(lane, packets.slice(0, half)), ...encode(lane, packets.slice(half))];
}

/** The bodies in a payload. Throws MalformedError unless all are meant for a device, and sound. */
export function decode(lane, payload) {
  if (lane === "control") return [checked(CONTROL, json(payload)?.body)];
  const packets = msgpack.decode(payload);
  if (!Array.isArray(packets)) throw new MalformedError("it is not a list of packets");
  return packets.map((packet) => {
    const values = packet instanceof Map && packet.get("body");
    if (!Array.isArray(values)) throw new MalformedError("a packet has no body");
    const fields = ["type", ...Object.keys(TASKS.get(values[0]) ?? {})];
    return checked(TASKS, Object.fromEntries(fields.map((field, at) => [field, values[at]])));
  });
}

export function decodePresence(payload) {
  const presence = json(payload);
  if (!isPresence(presence)) throw new MalformedError("it is not a presence");
  return presence;
}

function checked(shapes, body) {
  const shape = shapes.get(body?.type);
  if (!shape || !fits(shape)(body)) throw new MalformedError("it is not a message for a device");
  return body;
}

function json(payload) {
  try {
    return JSON.parse(textOf(payload));
  } catch {
    throw new MalformedError("it is not JSON");
  }
}
