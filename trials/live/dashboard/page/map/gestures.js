// Panning, zooming, choosing and dragging, by mouse or by touch.

const SLOP_PX = 5;

/** `on` has pan(dx, dy), zoom(factor, spot), tap(walker), canDrag(), drag(walker, spot) and drop(walker, spot). */
export function followGestures(surface, on) {
  const pointers = new Map();
  let press = null;
  const spotOf = ({ clientX, clientY }) => {
    const { left, top } = surface.getBoundingClientRect();
    return [clientX - left, clientY - top];
  };
  const walkerOf = ({ target }) => target.closest(".walker")?.dataset.walker ?? null;
  const apart = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]);

  surface.addEventListener("pointerdown", (event) => {
    if (event.button) return;
    pointers.set(event.pointerId, spotOf(event));
    if (pointers.size === 1) press = { walker: walkerOf(event), from: spotOf(event), hasMoved: false };
    else if (!press.hasMoved) press = { walker: null, hasMoved: true };
    surface.setPointerCapture(event.pointerId);
  });
  surface.addEventListener("pointermove", (event) => {
    const [before, spot] = [pointers.get(event.pointerId), spotOf(event)];
    if (!before || !(press.hasMoved ||= apart(spot, press.from) > SLOP_PX)) return;
    const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
    pointers.set(event.pointerId, spot);
    if (press.walker && on.canDrag()) on.drag(press.walker, spot);
    else if (other) on.zoom(apart(spot, other) / Math.max(apart(before, other), 1), other);
    else on.pan(spot[0] - before[0], spot[1] - before[1]);
  });
  surface.addEventListener("pointerup", (event) => {
    if (!pointers.delete(event.pointerId) || pointers.size) return;
    if (!press.hasMoved) on.tap(press.walker);
    else if (press.walker && on.canDrag()) on.drop(press.walker, spotOf(event));
  });
  surface.addEventListener("pointercancel", (event) => {
    pointers.delete(event.pointerId);
    on.drag(null);
  });
  // A finger on a walker, or a second finger, must not scroll the page.
  const keepStill = (event) => ((walkerOf(event) && on.canDrag()) || event.touches.length > 1) && event.preventDefault();
  surface.addEventListener("touchstart", keepStill, { passive: false });
  const wheel = (event) => {
    // Where the page scrolls, the wheel is the page's.
    if (!event.ctrlKey && document.documentElement.scrollHeight > innerHeight) return;
    event.preventDefault();
    on.zoom(2 ** (-Math.min(Math.max(event.deltaY * (event.deltaMode ? 30 : 1), -150), 150) / 300), spotOf(event));
  };
  surface.addEventListener("wheel", wheel, { passive: false });
}
