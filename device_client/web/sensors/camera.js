// The rear camera, as the source `video` reads it: a JPEG for each task.

import { encode } from "../wire/msgpack.js";

const RETRY_MS = 2000;
// A camera takes a moment to give its first picture.
const SILENT_S = 5;
const PROBLEMS = {
  NotAllowedError: "denied",
  SecurityError: "denied",
  NotFoundError: "missing",
  OverconstrainedError: "missing",
};

export class Camera {
  // The live picture. The screen shows this element.
  video = Object.assign(document.createElement("video"), { muted: true, playsInline: true });
  #clock;
  #sensor;
  #canvas = document.createElement("canvas");
  #track = null;
  #failure = null;
  #seenAt;
  #isClosed = false;
  #retry = null;
  #timer = null;

  /** `sensor` is the application's: {interval_ms, size_px, quality}. */
  constructor(clock, sensor) {
    this.#clock = clock;
    this.#sensor = sensor;
    this.#open();
  }

  /** "denied", "missing", "busy", "asking" or null. */
  get problem() {
    if (this.#hasPicture()) return null;
    const isSilent = this.#clock.now() - this.#seenAt > SILENT_S;
    return this.#failure ?? (!isSilent ? null : this.#track ? "busy" : "asking");
  }

  /** With no picture there is no reading. A frame that `isSkipping()` says will not be sent is not made. */
  beginSampling(isSkipping, handOver) {
    if (this.#timer !== null) return;
    let next = this.#clock.now();
    const sample = () => {
      const due = this.#clock.now();
      if (this.#hasPicture()) {
        handOver([{ type: "sampled", value: encode(isSkipping() ? null : this.#jpeg()), due, more: false }]);
      }
      // A picture that was missed cannot be taken later.
      const intervalS = this.#sensor.interval_ms / 1000;
      next = Math.max(next + intervalS, due + intervalS / 2);
      if (!this.#isClosed) this.#timer = this.#clock.at(next, sample);
    };
    this.#timer = this.#clock.at(next, sample);
  }

  close() {
    this.#isClosed = true;
    clearTimeout(this.#timer);
    clearTimeout(this.#retry);
    this.#track?.stop();
    this.video.srcObject = null;
  }

  async #open() {
    this.#seenAt = this.#clock.now();
    try {
      const video = { facingMode: "environment", width: { ideal: this.#sensor.size_px } };
      const stream = await navigator.mediaDevices.getUserMedia({ video, audio: false });
      [this.#track] = stream.getVideoTracks();
      if (this.#isClosed) return this.close();
      [this.#failure, this.#seenAt, this.video.srcObject] = [null, this.#clock.now(), stream];
      this.#track.addEventListener("ended", () => this.#lose("missing"));
    } catch (error) {
      this.#lose(PROBLEMS[error.name] ?? "busy");
    }
  }

  #lose(failure) {
    [this.#failure, this.#track] = [failure, null];
    // To ask again unbidden could put the same question every few seconds.
    if (failure !== "denied" && !this.#isClosed) this.#retry = setTimeout(() => this.#open(), RETRY_MS);
  }

  #hasPicture() {
    const { video } = this;
    // A track is muted while a call, or another application, has the camera.
    if (this.#track?.readyState !== "live" || this.#track.muted) return false;
    if (video.paused) video.play().catch(() => {});
    if (video.paused || video.readyState < video.HAVE_CURRENT_DATA || !video.videoWidth) return false;
    this.#seenAt = this.#clock.now();
    return true;
  }

  /** `toBlob` would wait for the page to be idle, and that wait would count as latency. */
  #jpeg() {
    const [canvas, { videoWidth, videoHeight }] = [this.#canvas, this.video];
    const scale = Math.min(1, this.#sensor.size_px / Math.max(videoWidth, videoHeight));
    const [width, height] = [videoWidth, videoHeight].map((side) => Math.max(1, Math.round(side * scale)));
    if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
    canvas.getContext("2d", { alpha: false, willReadFrequently: true }).drawImage(this.video, 0, 0, width, height);
    const text = atob(canvas.toDataURL("image/jpeg", this.#sensor.quality / 100).split(",")[1]);
    const bytes = new Uint8Array(text.length);
    for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
    return bytes;
  }
}
