// The telemetry lane, as in broker/telemetry/batch_format.py and fogtrail/protocol/records.py: MessagePack arrays.

import { MalformedError } from "./bytes.js";
import { Raw, decode, encode } from "./msgpack.js";

const VERSION = 1;
export const MOST_BATCH_BYTES = 255 * 1024;
const MOST_VALUE_BYTES = 240 * 1024;

const FIELDS = {
  TaskDone: "device session seq latency_ms energy_j controller interrupted module_ms queue_ms value predicted_ms",
  TasksLost: "device session seq count cause",
  TasksSkipped: "device session seq count",
  DeviceStatus:
    "device session app controller sent completed lost battery_percent measured_j energy_sensor link_rtt_ms " +
    "final skipped node_rtt_ms",
  Position: "device lat lon accuracy_m speed_mps",
  Handover: "device source destination reason duration_ms",
  RadioStatus: "device access_point rssi_dbm",
  Event: "kind text level device node data",
};

/** A result that no batch could hold is recorded without its value. */
export function encodeRecord(record) {
  const fitting = record.value?.length > MOST_VALUE_BYTES ? { ...record, value: new Uint8Array() } : record;
  return encode([record.type, record.t, ...FIELDS[record.type].split(" ").map((field) => fitting[field])]);
}

/** `records` are encoded already, as are a delivery's `batches`. */
export function encodeBatch({ stream, number, clock, wallS, dropped, records }) {
  return encode([stream, number, clock, wallS, dropped, records.map((record) => new Raw(record))]);
}

export function encodeDelivery({ clock, sentS, stamp, stampedS, batches }) {
  return encode([VERSION, clock, sentS, stamp, stampedS, batches.map((batch) => new Raw(batch))]);
}

/** A whole spool as one file, for `fogtrail trial import`. */
export function encodeSaved(device, batches) {
  return encode([VERSION, `device/${device}`, batches.map((batch) => new Raw(batch))]);
}

export function decodeReceipt(payload) {
  const receipt = decode(payload);
  if (!Array.isArray(receipt) || !(receipt[1] instanceof Uint8Array) || receipt[1].length > 64) {
    throw new MalformedError("it is not a receipt");
  }
  const [, stamp, stream = null, number = 0] = receipt;
  return { stamp, stream, number };
}
