// Lets Python drive the page's modules. Packets and records cross as their real bytes, in hexadecimal.

import { Session } from "/phone/session/session.js";
import * as lanes from "/phone/wire/lanes.js";
import { encodeRecord } from "/phone/wire/telemetry.js";

export { Connection } from "/phone/link/connection.js";
export { FailureDetector } from "/phone/link/failure_detector.js";
export { Locator } from "/phone/sensors/locator.js";
export { Journal } from "/phone/storage/journal.js";
export { Clock } from "/phone/clock.js";
export { MalformedError } from "/phone/wire/bytes.js";
export * as geo from "/phone/sensors/geo.js";
export * as mqtt from "/phone/wire/mqtt.js";
export * as msgpack from "/phone/wire/msgpack.js";
export * as telemetry from "/phone/wire/telemetry.js";
export { Session, lanes };

export const hex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
export const unhex = (text) => Uint8Array.from(text.match(/../g) ?? [], (pair) => parseInt(pair, 16));

export async function until(condition) {
  for (const deadline = performance.now() + 30_000; !condition(); ) {
    if (performance.now() > deadline) throw new Error(`still not so: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 10));
  }
}

const devices = [];

export function open(identity, settings) {
  return devices.push({ settings, session: new Session(identity, settings), readings: [] }) - 1;
}

/** Each step is [now, event]. At "reload", only what the journal would hold is kept. */
export function play(number, steps) {
  const device = devices[number];
  const outcomes = steps.map(([now, event]) => {
    if (event === "reload") {
      const [snapshot, readings] = structuredClone([device.session.snapshot(), device.readings]);
      device.session = Session.restored(snapshot, readings, device.settings, now);
    }
    const { session } = device;
    const effects = session.handle(now, event === "reload" ? null : arrived(event)).map(departing);
    const readings = [...device.readings, ...session.dataflow.takeReadings()];
    device.readings = readings.filter((reading) => reading.seq >= session.dataflow.firstNeeded);
    return { effects, deadline: session.deadline };
  });
  const { attachment, dataflow } = device.session;
  const flow = { sent: dataflow.sent, lost: dataflow.lost, under_way: dataflow.underWay };
  return { outcomes, flow, plan: attachment.plan, is_closed: attachment.isClosed };
}

function arrived(event) {
  if (event?.type === "sampled") return { ...event, value: unhex(event.value) };
  if (event?.type === "received") return { ...event, body: lanes.decode(event.lane, unhex(event.payload))[0] };
  return event;
}

function departing(effect) {
  if (effect.type === "watch" || effect.type === "unwatch") return effect;
  if (effect.type !== "send") return { type: "record", payload: hex(encodeRecord(effect)) };
  const lane = lanes.laneOf(effect.packet.body);
  return { type: "send", hop: effect.hop, lane, payload: hex(lanes.encode(lane, [effect.packet])[0]) };
}
