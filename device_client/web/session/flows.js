// What both ends of a flow share, as in fogtrail/protocol/tasks.py and fogtrail/protocol/plan.py.
// An item is [encoded value, microseconds in modules, microseconds in queues, interrupted].

export const DEVICE = "@device";
export const SENSOR = "sensor";
export const ACTUATOR = "actuator";
// How far a sender may run ahead of what its receiver has consumed.
export const WINDOW = 4096;
export const BATCH_ITEMS = 256;
export const BATCH_BYTES = 128 * 1024;

/** Where a module, the sensor or the actuator runs, by epoch. */
export function ends(plan, name) {
  if (!Object.hasOwn(plan.modules ?? {}, name)) return new Map([[0, DEVICE]]);
  const { owner, move } = plan.modules[name];
  return new Map((move ? [owner, move.destination] : [owner]).map((copy) => [copy.epoch, copy.node]));
}

export function firstKey(map) {
  return map.keys().next().value;
}
