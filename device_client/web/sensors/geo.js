// Distances on the ground, as in fogtrail/geo.py, and which nodes they put in range.

const EARTH_RADIUS_M = 6_371_008.8;
const RADIANS = Math.PI / 180;
const [MOST_SENSED, AROUND] = [64, 4];

export function distanceM(a, b) {
  const half = (degrees) => Math.sin((degrees * RADIANS) / 2) ** 2;
  const across = Math.cos(a.lat * RADIANS) * Math.cos(b.lat * RADIANS) * half(b.lon - a.lon);
  return 2 * EARTH_RADIUS_M * Math.asin(Math.min(1, Math.sqrt(half(b.lat - a.lat) + across)));
}

/** Metres east and north of `origin`. */
export function offsetM(origin, point) {
  const east = ((point.lon - origin.lon + 540) % 360) - 180;
  const perDegree = EARTH_RADIUS_M * RADIANS;
  return [east * perDegree * Math.cos(origin.lat * RADIANS), (point.lat - origin.lat) * perDegree];
}

export function velocityMps(speedMps, headingDegrees) {
  return [speedMps * Math.sin(headingDegrees * RADIANS), speedMps * Math.cos(headingDegrees * RADIANS)];
}

/** `near` with the access point first, and its nearest neighbours added, as in device_client/walking.py. */
export function withAccessPoint(nodes, near, accessPoint, hasFix) {
  const centre = nodes.find((node) => node.id === accessPoint);
  if (!centre) return near;
  const beacons = nodes.map(({ id, lat, lon, range_m }) => ({ id, lat, lon, range_m }));
  const around = [...beacons].sort((a, b) => distanceM(a, centre) - distanceM(b, centre)).slice(0, AROUND);
  const idsOf = (some) => some.map((beacon) => beacon.id);
  const first = [...new Set([accessPoint, ...(hasFix ? idsOf(near.sensed) : []), ...idsOf(around)])].slice(0, MOST_SENSED);
  return {
    sensed: first.map((id) => beacons.find((beacon) => beacon.id === id)),
    further: [...idsOf(near.sensed), ...near.further].filter((id) => !first.includes(id)),
  };
}

/** The nodes in range of `point`, and the ids of the others, each nearest first. `point` may be null. */
export function coverage(nodes, point) {
  if (!point) return { sensed: [], further: nodes.map((node) => node.id) };
  const byDistance = nodes
    .map(({ id, lat, lon, range_m }) => ({ beacon: { id, lat, lon, range_m }, awayM: distanceM({ lat, lon }, point) }))
    .sort((a, b) => a.awayM - b.awayM || (a.beacon.id < b.beacon.id ? -1 : 1));
  const beacons = (isIn) => byDistance.filter(({ beacon, awayM }) => awayM <= beacon.range_m === isIn);
  return {
    sensed: beacons(true).slice(0, MOST_SENSED).map(({ beacon }) => beacon),
    further: beacons(false).map(({ beacon }) => beacon.id),
  };
}
