// The camera's picture, with the latest result's boxes over it.

const MOST_BOXES = 50;
// A result is a module's own, and may be nested without end.
const DEEPEST = 4;

/** Every map in `value` that has a `box` of left, top, right and bottom, as {box, label}. */
export function boxesIn(value, depth = 0) {
  const box = value instanceof Map && value.get("box");
  if (Array.isArray(box) && box.length === 4 && box.every(Number.isFinite)) {
    return [{ box, label: String(value.get("label") ?? (value.has("id") ? `#${value.get("id")}` : "")) }];
  }
  const parts = value instanceof Map ? [...value.values()] : Array.isArray(value) ? value : [];
  return depth > DEEPEST ? [] : parts.flatMap((part) => boxesIn(part, depth + 1)).slice(0, MOST_BOXES);
}

/** `picture` is {video, boxes, isDark}, or nothing. */
export function showPicture(picture) {
  const figure = document.getElementById("picture");
  figure.hidden = !picture;
  if (!picture) return figure.replaceChildren();
  const { video, boxes, isDark } = picture;
  figure.classList.toggle("dark", isDark);
  if (figure.firstChild !== video) figure.replaceChildren(video);
  if (video.videoWidth) figure.style.setProperty("--shape", video.videoWidth / video.videoHeight);
  while (video.nextSibling) video.nextSibling.remove();
  figure.append(...boxes.map(frame));
}

function frame({ box: [left, top, right, bottom], label }) {
  const made = document.createElement("div");
  made.style.inset = [top, 1 - right, 1 - bottom, left].map((share) => `${100 * share}%`).join(" ");
  if (label) made.appendChild(document.createElement("b")).textContent = label.slice(0, 20);
  return made;
}
