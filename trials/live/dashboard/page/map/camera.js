// From degrees to pixels and back, in Web Mercator so that tiles line up. The world is one unit wide.

const EQUATOR_M = 40_075_017;
const RADIANS = Math.PI / 180;
// The least and the most pixels across the world: a continent, and a room.
const FURTHEST = 2 ** 11, NEAREST = 2 ** 31;
const MARGIN = { side: 14, top: 14, bottom: 32 };

function toWorld([lat, lon]) {
  const sine = Math.sin(Math.min(Math.max(lat, -89.9), 89.9) * RADIANS);
  return [lon / 360 + 0.5, 0.5 - Math.atanh(sine) / (2 * Math.PI)];
}

// The short way round, for a site on the date line.
const wrapped = (dx) => dx - Math.round(dx);
const worldPerMetre = (lat) => 1 / (EQUATOR_M * Math.max(Math.cos(lat * RADIANS), 0.002));

export class Camera {
  width = 1;
  height = 1;
  centre = [0.5, 0.5];
  scale = FURTHEST;

  toScreen(place) {
    const [x, y] = toWorld(place);
    return [this.width / 2 + wrapped(x - this.centre[0]) * this.scale, this.height / 2 + (y - this.centre[1]) * this.scale];
  }

  toPlace([left, top]) {
    const x = this.centre[0] + (left - this.width / 2) / this.scale;
    const y = this.centre[1] + (top - this.height / 2) / this.scale;
    return [Math.atan(Math.sinh((0.5 - y) * 2 * Math.PI)) / RADIANS, 360 * wrapped(x - 0.5)];
  }

  pixels(metres, lat = this.toPlace([this.width / 2, this.height / 2])[0]) {
    return metres * worldPerMetre(lat) * this.scale;
  }

  /** Shows all of these discs, each as `{lat, lon, range_m}`. */
  fit(discs) {
    const [originX] = toWorld([discs[0].lat, discs[0].lon]);
    const xs = [], ys = [];
    for (const { lat, lon, range_m: rangeM } of discs) {
      const [x, y] = toWorld([lat, lon]);
      const reach = Math.max(rangeM, 20) * worldPerMetre(lat);
      xs.push(wrapped(x - originX) - reach, wrapped(x - originX) + reach);
      ys.push(y - reach, y + reach);
    }
    const [west, east, north, south] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    this.#setScale(Math.min((this.width - 2 * MARGIN.side) / (east - west), (this.height - MARGIN.top - MARGIN.bottom) / (south - north)));
    this.centre = [originX + (west + east) / 2, (north + south) / 2 + (MARGIN.bottom - MARGIN.top) / 2 / this.scale];
  }

  pan(dx, dy) {
    this.centre = [this.centre[0] - dx / this.scale, Math.min(Math.max(this.centre[1] - dy / this.scale, -0.5), 1.5)];
  }

  zoom(factor, [left, top] = [this.width / 2, this.height / 2]) {
    this.pan(this.width / 2 - left, this.height / 2 - top);
    this.#setScale(this.scale * factor);
    this.pan(left - this.width / 2, top - this.height / 2);
  }

  #setScale(scale) {
    this.scale = Math.min(Math.max(scale, FURTHEST), NEAREST);
  }
}
