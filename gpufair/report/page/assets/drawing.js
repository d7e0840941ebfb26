// Painting the map: streets, the shaded squares, named areas, significant cells, hotspots and labels, from the bottom up.

const TILE_PIXELS = 256;
const DEEPEST_TILE_ZOOM = 19;
const PARTS_APART_PIXELS = 70;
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
    const squares = layers.squares.map((ring) => new Shape([ring]));
    const shaded = (bands) => bands.map((band) => ({ colour: band.colour, shapes: band.squares.map((at) => squares[at]) }));
    this.shadings = { density: shaded(layers.density), results: shaded(layers.results?.bands ?? []) };
    this.shading = "density";
    this.names = layers.names.map(({ name, anchor, rings }) => ({ name, anchor, shape: rings.length ? new Shape(rings) : null }));
    this.singledOut = null; // a hotspot's number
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

  // `controls` are the boxes that labels must keep clear of.
  draw(pixelRatio, controls) {
    const { context, view } = this;
    [this.width, this.height, this.visible] = [view.width, view.height, view.bounds];
    view.canvas.width = Math.round(this.width * pixelRatio);
    view.canvas.height = Math.round(this.height * pixelRatio);
    context.scale(pixelRatio, pixelRatio);
    context.lineJoin = "round";
    this.streets?.draw(context, view);
    this.drawSquares();
    this.drawNamedAreas();
    this.drawCover();
    context.globalAlpha = 1;
    const hotspots = this.hotspots.filter(({ number }) => (this.singledOut ?? number) === number);
    for (const hotspot of hotspots.toReversed()) this.drawHotspot(hotspot);
    const labeller = new Labeller(context, this.width, this.height, controls);
    labeller.drawBadges(hotspots.flatMap((hotspot) => this.badges(hotspot)));
    labeller.drawNames(this.names.map(({ name, anchor, shape }) => ({ name, at: view.toScreen(...anchor), isLandmark: !shape })));
  }

  drawSquares() {
    const { context } = this;
    context.globalAlpha = this.cells.length ? 0.4 : this.streets ? 0.6 : 1;
    for (const { colour, shapes } of this.shadings[this.shading]) {
      context.fillStyle = colour;
      this.trace(shapes);
      context.fill();
    }
  }

  drawNamedAreas() {
    this.trace(this.names.flatMap(({ shape }) => shape ?? []));
    Object.assign(this.context, { globalAlpha: 1, strokeStyle: "#55606e40", lineWidth: 0.7 }).stroke();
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

  // A dashed line joins the regions of one hotspot. One that crosses another has a dotted outline instead, to tell them apart.
  drawHotspot({ regions, shapes, colour }) {
    const { context, view } = this;
    context.beginPath();
    for (const { anchor } of regions.filter(({ crossing }) => !crossing)) context.lineTo(...view.toScreen(...anchor));
    this.strokeWithHalo(colour, 1.5, [5, 5]);
    // Over results, a fill would change their shades.
    context.fillStyle = colour + (this.cells.length || this.shading === "results" ? "00" : "22");
    shapes.forEach((shape, position) => {
      this.trace([shape]);
      context.fill();
      this.strokeWithHalo(colour, 2, regions[position].crossing ? [2, 3] : []);
    });
  }

  // A region's badge points to the highest corner of its outline that is in view. A part that lies well apart gets its own.
  badges({ regions, shapes, labels, colour }) {
    const inView = ([left, top]) => left >= 0 && left <= this.width && top >= 0 && top <= this.height;
    return shapes.flatMap((shape, position) => {
      const parts = shape.parts.map((part) => part.map((corner) => this.view.toScreen(...corner)).filter(inView));
      const labelled = [];
      for (const part of parts.filter((corners) => corners.length)) {
        const at = part.reduce((best, corner) => (corner[1] < best[1] ? corner : best));
        const isNear = ([left, top]) => Math.hypot(left - at[0], top - at[1]) < PARTS_APART_PIXELS;
        if (!labelled.some((other) => other.part.some(isNear))) labelled.push({ at, part });
      }
      const middle = this.view.toScreen(...regions[position].anchor);
      const spots = labelled.length ? labelled.map(({ at }) => at) : [middle].filter(inView);
      return spots.map((at, order) => ({ at, colour, text: order ? labels[position].split(":")[0] : labels[position] }));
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
