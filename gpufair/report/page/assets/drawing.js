// Painting the map: streets, the density of stops, significant cells and hotspots, from the bottom up.

const TILE_PIXELS = 256;
const DEEPEST_TILE_ZOOM = 19;
const COVER_COLOUR = "#2c1259";
const DARKEST_COVER = 2.4; // the most covered place lets exp(-2.4) of the light through
const FAINTEST_COVER = 0.02; // so that a cell in a single pattern can still be seen

// OpenStreetMap's tiles. Nothing is asked for until `draw` is called.
class Streets {
  constructor(onLoad, onError) {
    this.tiles = new Map();
    this.onLoad = onLoad;
    this.onError = onError;
  }

  tile(zoom, column, row) {
    const count = 2 ** zoom;
    const address = `https://tile.openstreetmap.org/${zoom}/${((column % count) + count) % count}/${row}.png`;
    if (!this.tiles.has(address)) {
      this.tiles.set(address, Object.assign(new Image(), { onload: this.onLoad, onerror: this.onError, src: address }));
    }
    return this.tiles.get(address);
  }

  draw(context, view) {
    const world = 2 * Math.PI * view.radius;
    const zoom = Math.min(Math.round(Math.log2((world * view.scale) / TILE_PIXELS)), DEEPEST_TILE_ZOOM);
    const side = (world * view.scale) / 2 ** zoom;
    const [left, top] = view.toScreen(-world / 2 - view.origin[0], world / 2 - view.origin[1]);
    for (let row = Math.max(0, Math.floor(-top / side)); row < 2 ** zoom && top + row * side < view.height; row++) {
      for (let column = Math.floor(-left / side); left + column * side < view.width; column++) {
        const tile = this.tile(zoom, column, row);
        if (tile.naturalWidth) context.drawImage(tile, left + column * side, top + row * side, side + 0.5, side + 0.5);
      }
    }
  }
}

class Painter {
  constructor(view, layers) {
    this.view = view;
    this.context = view.canvas.getContext("2d");
    this.density = layers.density.map(({ colour, rings }) => ({ colour, shapes: rings.map((ring) => new Shape([ring])) }));
    this.scales = layers.scales.map(({ cells }) => cells.map(([count, rings]) => ({ count, shape: new Shape(rings) })));
    this.hotspots = layers.hotspots.map((hotspot) => ({
      ...hotspot,
      shapes: hotspot.regions.map(({ rings }) => new Shape(rings)),
    }));
    this.streets = null;
    this.chooseScales([]);
  }

  chooseScales(positions) {
    this.cells = positions.flatMap((position) => this.scales[position]).sort((a, b) => b.count - a.count);
    const likely = this.cells.slice(0, 60);
    this.peak = Math.max(1, ...likely.map(({ count, shape }) => Math.max(count, this.coverage(shape.middle))));
  }

  // The number of significant patterns, at the chosen resolutions, that cover a point.
  coverage(point) {
    return this.cells.reduce((sum, { count, shape }) => sum + (shape.contains(point) ? count : 0), 0);
  }

  draw() {
    const { context, view } = this;
    [this.width, this.height, this.visible] = [view.width, view.height, view.bounds];
    view.canvas.width = Math.round(this.width * devicePixelRatio);
    view.canvas.height = Math.round(this.height * devicePixelRatio);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.lineJoin = "round";
    this.streets?.draw(context, view);
    this.drawDensity();
    this.drawCover();
    context.globalAlpha = 1;
    for (const hotspot of this.hotspots) this.drawRegions(hotspot);
    for (const hotspot of this.hotspots) this.drawLinks(hotspot);
  }

  drawDensity() {
    const { context } = this;
    context.globalAlpha = this.streets ? 0.35 : this.cells.length ? 0.55 : 1;
    for (const { colour, shapes } of this.density) {
      context.fillStyle = colour;
      this.trace(shapes);
      context.fill();
    }
  }

  // Opacities of 1 - exp(-k * count) multiply, so overlapping cells are as dark as the sum of their counts.
  drawCover() {
    const { context } = this;
    context.fillStyle = COVER_COLOUR;
    for (const { count, shape } of this.cells) {
      context.globalAlpha = Math.max(FAINTEST_COVER, 1 - Math.exp((-DARKEST_COVER * count) / this.peak));
      this.trace([shape]);
      context.fill();
    }
  }

  drawRegions({ shapes, colour }) {
    this.trace(shapes);
    this.context.fillStyle = colour + (this.cells.length ? "00" : "38");
    this.context.fill();
    this.strokeWithHalo(colour, 2.5);
  }

  // A dashed line joins the regions of one hotspot, and each has its label just above it.
  drawLinks({ regions, shapes, colour, labels }) {
    const { context, view } = this;
    const anchors = regions.map(({ anchor }) => view.toScreen(...anchor));
    context.beginPath();
    for (const anchor of anchors) context.lineTo(...anchor);
    this.strokeWithHalo(colour, 2, [6, 5]);
    Object.assign(context, { font: "bold 12px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
    anchors.forEach(([left, middle], position) => {
      const top = view.toScreen(0, shapes[position].bounds[3])[1] - 23;
      const width = context.measureText(labels[position]).width + 14;
      context.fillStyle = colour;
      context.beginPath();
      context.arc(left, middle, 3, 0, 2 * Math.PI);
      context.roundRect(left - width / 2, top, width, 19, 10);
      context.fill();
      context.fillStyle = "#fff";
      context.fillText(labels[position], left, top + 10);
    });
  }

  strokeWithHalo(colour, lineWidth, dashes = []) {
    const { context } = this;
    Object.assign(context, { strokeStyle: "#ffffffd0", lineWidth: lineWidth + 2.5 }).stroke();
    context.setLineDash(dashes);
    Object.assign(context, { strokeStyle: colour, lineWidth }).stroke();
    context.setLineDash([]);
  }

  // Points go to pixels here, as a canvas transform has too few digits for a close view far from the origin.
  trace(shapes) {
    const { context, width, height } = this;
    const { x, y, scale } = this.view;
    context.beginPath();
    for (const shape of shapes) {
      if (!shape.touches(this.visible)) continue;
      for (const points of shape.rings) {
        // Going round to the first point again closes the ring; closePath slows down with the size of the path.
        for (let step = 0; step <= points.length; step += 2) {
          const at = step % points.length;
          const left = (points[at] - x) * scale + width / 2;
          const top = (y - points[at + 1]) * scale + height / 2;
          if (step) context.lineTo(left, top);
          else context.moveTo(left, top);
        }
      }
    }
  }
}
