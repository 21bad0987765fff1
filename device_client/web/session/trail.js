// As `extend_trail` in fogtrail/protocol/control.py: all but the latest entry are a step apart.

const STEP_S = 2;

export function extendedTrail(trail, latest, most) {
  const isTooClose = trail.length > 1 && trail.at(-1).t - trail.at(-2).t < STEP_S - 1e-6;
  return [...(isTooClose ? trail.slice(0, -1) : trail), latest].slice(-most);
}
