// Which part of the map is on the screen. Map points are Web Mercator, from an origin in the data; north is up.

const DEGREES = 180 / Math.PI;
const EARTH_RADIUS_M = 6378137;
const FINEST_PIXEL_M = 0.1;

class View {
  constructor(canvas, layers) {
    this.canvas = canvas;
    this.origin = layers.origin;
    this.radius = layers.radius;
    this.pointer = null; // its pixel, while it is over the map
    this.fit(layers.bounds);
  }

  get width() { return this.canvas.clientWidth; }
  get height() { return this.canvas.clientHeight; }

  fit([west, south, east, north], share = 0.9) {
    this.fitted = [[west, south, east, north], share]; // until the reader moves the map
    this.x = (west + east) / 2;
    this.y = (south + north) / 2;
    this.scale = this.limited(share * Math.min(this.width / (east - west), this.height / (north - south)));
  }

  // For a canvas that has changed its size.
  refit() {
    if (this.fitted) this.fit(...this.fitted);
  }

  // Pixels for each map unit: from the whole world in one tile, to a few metres across.
  limited(scale) {
    const coarsest = 256 / (2 * Math.PI * this.radius);
    return Math.min(Math.max(scale, coarsest), EARTH_RADIUS_M / this.radius / FINEST_PIXEL_M);
  }

  pan(rightPixels, downPixels) {
    this.fitted = null;
    this.x -= rightPixels / this.scale;
    this.y += downPixels / this.scale;
  }

  // The point under the given pixel stays there.
  zoom(factor, [left, top] = [this.width / 2, this.height / 2]) {
    this.fitted = null;
    const before = this.toMap(left, top);
    this.scale = this.limited(this.scale * factor);
    const after = this.toMap(left, top);
    this.x += before[0] - after[0];
    this.y += before[1] - after[1];
  }

  toMap(left, top) {
    return [this.x + (left - this.width / 2) / this.scale, this.y - (top - this.height / 2) / this.scale];
  }

  toScreen(x, y) {
    return [(x - this.x) * this.scale + this.width / 2, (this.y - y) * this.scale + this.height / 2];
  }

  get bounds() {
    return [...this.toMap(0, this.height), ...this.toMap(this.width, 0)];
  }

  latitude(y) {
    return Math.atan(Math.sinh((y + this.origin[1]) / this.radius)) * DEGREES;
  }

  positionText([x, y]) {
    const turned = ((x + this.origin[0]) / this.radius) * DEGREES;
    const longitude = turned - 360 * Math.round(turned / 360);
    const part = (degrees, above, below) => `${Math.abs(degrees).toFixed(4)} ${degrees < 0 ? below : above}`;
    return `${part(this.latitude(y), "N", "S")}, ${part(longitude, "E", "W")}`;
  }

  // A round distance on the ground, true at the middle of the view, and its length on the screen.
  scaleBar(mostPixels) {
    const pixelM = (Math.cos(this.latitude(this.y) / DEGREES) * EARTH_RADIUS_M) / this.radius / this.scale;
    const power = 10 ** Math.floor(Math.log10(mostPixels * pixelM));
    const metres = power * ([5, 2].find((step) => step * power <= mostPixels * pixelM) ?? 1);
    return { pixels: metres / pixelM, text: metres >= 1000 ? `${metres / 1000} km` : `${+metres.toPrecision(1)} m` };
  }
}

// Rings arrive as a first point and the steps to each next one.
class Shape {
  constructor(steps) {
    this.bounds = [Infinity, Infinity, -Infinity, -Infinity];
    this.rings = steps.map((ring) => {
      const points = Float64Array.from(ring);
      for (let at = 0; at < points.length; at++) {
        if (at >= 2) points[at] += points[at - 2];
        const axis = at % 2;
        this.bounds[axis] = Math.min(this.bounds[axis], points[at]);
        this.bounds[axis + 2] = Math.max(this.bounds[axis + 2], points[at]);
      }
      return points;
    });
  }

  get middle() {
    return [(this.bounds[0] + this.bounds[2]) / 2, (this.bounds[1] + this.bounds[3]) / 2];
  }

  // The corners of each outer ring, the largest ring first. Holes run clockwise, and so have a negative area.
  get parts() {
    const rings = this.rings.map((ring) => Array.from({ length: ring.length / 2 }, (_, at) => [ring[2 * at], ring[2 * at + 1]]));
    const area = (ring) => ring.reduce((sum, [x, y], at) => sum + ring.at(at - 1)[0] * y - x * ring.at(at - 1)[1], 0);
    return rings.filter((ring) => area(ring) >= 0).sort((one, other) => area(other) - area(one));
  }

  touches(box) {
    const own = this.bounds;
    return own[0] <= box[2] && own[2] >= box[0] && own[1] <= box[3] && own[3] >= box[1];
  }

  // A point is inside if a ray from it crosses the rings an odd number of times.
  contains([x, y]) {
    if (!this.touches([x, y, x, y])) return false;
    let inside = false;
    for (const points of this.rings) {
      for (let to = 0, from = points.length - 2; to < points.length; from = to, to += 2) {
        const share = (y - points[from + 1]) / (points[to + 1] - points[from + 1]);
        const spans = points[from + 1] > y !== points[to + 1] > y;
        if (spans && x < points[from] + share * (points[to] - points[from])) inside = !inside;
      }
    }
    return inside;
  }
}
