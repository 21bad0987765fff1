// The access point that the controller says this phone is on, as in device_client/session/radio_state.py.

import { extendedTrail } from "./trail.js";

const TRAIL_READINGS = 16;

export class RadioState {
  accessPoint = null;
  // Whether that node has sent the phone on to another controller, as one that is draining does.
  isSentAway = false;
  trail = [];
  #device;

  constructor(device) {
    this.#device = device;
  }

  get wantedController() {
    return this.isSentAway ? null : this.accessPoint;
  }

  /** `node` is null if no access point has the phone. Gives the record to make, if any. */
  hearFromController(t, node, rssi_dbm) {
    if (!node && !this.trail.length) return null;
    if (node !== this.accessPoint) [this.accessPoint, this.isSentAway] = [node, false];
    this.trail = extendedTrail(this.trail, { t, access_point: node, rssi_dbm }, TRAIL_READINGS);
    return node && { type: "RadioStatus", t, device: this.#device, access_point: node, rssi_dbm };
  }
}
