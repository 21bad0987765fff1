// Everything that the walker has agreed to have measured. Closing it ends all of that at once.

import { Camera } from "./camera.js";
import { coverage, withAccessPoint } from "./geo.js";
import { Locator } from "./locator.js";
import { Motion } from "./motion.js";
import { Sampling } from "./sampling.js";

export class Sensing {
  fix = null;
  isInRange = true;
  camera;
  #clock;
  #sensor;
  #locator;
  #motion;
  #sampling = null;
  #battery = null;

  /** `sensor` is the application's: {source, interval_ms}, and a camera's settings. */
  constructor(clock, sensor, onFix) {
    this.#clock = clock;
    this.#sensor = sensor;
    this.#locator = new Locator(clock, onFix);
    this.#motion = sensor.source === "steps" ? new Motion(clock) : null;
    this.camera = sensor.source === "video" ? new Camera(clock, sensor) : null;
    navigator.getBattery?.().then((battery) => (this.#battery = battery), console.warn);
  }

  get isLocationDenied() {
    return this.#locator.isDenied;
  }

  get motionProblem() {
    return this.#motion?.problem ?? null;
  }

  get batteryPercent() {
    return this.#battery ? Math.round(this.#battery.level * 100) : null;
  }

  /** The session's `moved` event. Without a fix, the nodes last in range still count. */
  moved({ nodes, address }, accessPoint) {
    this.fix = this.#locator.read();
    const around = withAccessPoint(nodes, coverage(nodes, this.#locator.last), accessPoint, Boolean(this.fix));
    this.isInRange = !this.fix || around.sensed.length > 0;
    return { type: "moved", whereabouts: this.fix && { t: this.#clock.now(), ...this.fix }, ...around, address };
  }

  /** Does nothing if sampling has begun. */
  beginSampling(dataflow, handOver) {
    if (this.camera) return this.camera.beginSampling(() => dataflow.isSkipping, handOver);
    if (this.#sampling) return;
    this.#motion?.take();
    const read = this.#motion ? () => this.#motion.take() : (seq) => seq;
    this.#sampling = new Sampling(this.#clock, this.#sensor.interval_ms / 1000, dataflow.nextSeq, read, handOver);
  }

  close() {
    this.#sampling?.stop();
    this.#locator.close();
    this.#motion?.close();
    this.camera?.close();
  }
}
