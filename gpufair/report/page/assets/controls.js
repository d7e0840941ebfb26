// The reader's controls. Text is only ever set with textContent.

const KEY_STEP_PIXELS = 60;
const PAPER_PIXEL_RATIO = 3;
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };
const ZOOM_KEYS = { "+": 1.5, "=": 1.5, "-": 1 / 1.5 };

const element = (id) => document.getElementById(id);

function startMap(layers) {
  const view = new View(element("map"), layers);
  const painter = new Painter(view, layers);
  let waiting = false;

  function draw(pixelRatio) {
    const bar = view.scaleBar(110);
    element("scale-bar").style.width = `${bar.pixels}px`;
    element("scale-bar").textContent = bar.text;
    showPointer(view, painter);
    painter.draw(pixelRatio, controlBoxes(view.canvas));
  }

  function redraw() {
    if (waiting) return;
    waiting = true;
    requestAnimationFrame(() => {
      waiting = false;
      draw(view.canvas.matches(".paper *") ? PAPER_PIXEL_RATIO : devicePixelRatio);
    });
  }

  new ResizeObserver(() => {
    view.refit();
    redraw();
  }).observe(view.canvas);
  listenToPointers(view, painter, redraw);
  listenToButtons(view, painter, layers, redraw);
  listenToShading(painter, redraw);
  listenToScales(painter, redraw);
  listenToBasemap(painter, redraw);
  listenToPrinting(view, draw, redraw);
}

function controlBoxes(canvas) {
  const { left, top } = canvas.getBoundingClientRect();
  const boxes = [...canvas.parentElement.querySelectorAll("div")].map((control) => control.getBoundingClientRect());
  return boxes.map((box) => [box.left - left, box.top - top, box.right - left, box.bottom - top]);
}

// Paper gets a map of its own size, drawn afresh: a stretched one would have false labels and a false scale bar.
function listenToPrinting(view, draw, redraw) {
  const map = view.canvas.parentElement;
  addEventListener("beforeprint", () => {
    map.classList.add("paper");
    view.refit();
    draw(PAPER_PIXEL_RATIO);
  });
  addEventListener("afterprint", () => {
    map.classList.remove("paper");
    view.refit();
    redraw();
  });
}

function listenToShading(painter, redraw) {
  const update = () => {
    painter.shading = element("shading").querySelector(":checked")?.value ?? "density";
    redraw();
  };
  element("shading").onchange = update;
  update();
}

function listenToPointers(view, painter, redraw) {
  const { canvas } = view;
  const pressed = new Map();
  const pixel = (event) => [event.offsetX, event.offsetY];
  const distance = (a, b) => Math.hypot(a[0] - b[0], a[1] - b[1]) || 1;

  canvas.onpointerdown = (event) => {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, pixel(event));
  };
  canvas.onpointerup = canvas.onpointercancel = (event) => pressed.delete(event.pointerId);
  canvas.onpointermove = (event) => {
    const [before, now] = [pressed.get(event.pointerId), pixel(event)];
    view.pointer = now;
    if (!before) return showPointer(view, painter);
    const other = [...pressed.values()].find((finger) => finger !== before);
    if (other) view.zoom(distance(now, other) / distance(before, other), other);
    else view.pan(now[0] - before[0], now[1] - before[1]);
    pressed.set(event.pointerId, now);
    redraw();
  };
  canvas.onpointerleave = () => {
    view.pointer = null;
    showPointer(view, painter);
  };
  canvas.ondblclick = (event) => {
    view.zoom(2, pixel(event));
    redraw();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    view.zoom(Math.exp(-event.deltaY * (event.deltaMode ? 0.06 : 0.002)), pixel(event));
    redraw();
  };
}

// The position under the pointer or, with none, at the middle of the map.
function showPointer(view, painter) {
  const point = view.pointer ? view.toMap(...view.pointer) : [view.x, view.y];
  const patterns = painter.coverage(point);
  element("position").textContent = view.positionText(point);
  element("coverage").hidden = !view.pointer || !painter.cells.length;
  element("coverage").textContent = `${patterns.toLocaleString("en")} significant pattern${patterns === 1 ? "" : "s"} here`;
}

function listenToButtons(view, painter, layers, redraw) {
  const onClick = (button, action) => {
    button.onclick = () => {
      action();
      redraw();
    };
  };
  onClick(element("zoom-in"), () => view.zoom(2));
  onClick(element("zoom-out"), () => view.zoom(0.5));
  onClick(element("zoom-all"), () => {
    painter.singledOut = null;
    view.fit(layers.bounds);
  });
  for (const { number, bounds } of layers.hotspots) {
    onClick(document.querySelector(`[data-hotspot="${number}"]`), () => {
      painter.singledOut = number;
      view.fit(bounds, 0.6);
      view.canvas.scrollIntoView({ block: "nearest" });
    });
  }
  view.canvas.onkeydown = (event) => {
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    if (event.key in ARROWS) view.pan(...ARROWS[event.key].map((sign) => sign * KEY_STEP_PIXELS));
    else if (event.key in ZOOM_KEYS) view.zoom(ZOOM_KEYS[event.key]);
    else return;
    event.preventDefault();
    redraw();
  };
}

// The boxes run from coarse to fine.
function listenToScales(painter, redraw) {
  const boxes = [...element("scales").querySelectorAll("input")];
  const next = () => boxes[boxes.findLastIndex((box) => box.checked) + 1];

  function update() {
    const chosen = boxes.filter((box) => box.checked);
    painter.chooseScales(chosen.map((box) => Number(box.value)));
    element("add-scale").disabled = !next();
    element("add-scale").textContent = chosen.length ? "Add a finer resolution" : "Start with the coarsest";
    element("clear-scales").disabled = !chosen.length;
    redraw();
  }

  element("scales").onchange = update;
  element("add-scale").onclick = () => {
    next().checked = true;
    update();
  };
  element("clear-scales").onclick = () => {
    for (const box of boxes) box.checked = false;
    update();
  };
  update();
}

function listenToBasemap(painter, redraw) {
  const [box, note] = [element("basemap"), element("basemap-note")];
  const usualNote = note.textContent;
  const fail = () => {
    if (box.checked) note.textContent = "The street map could not be loaded.";
  };
  box.checked = false; // a browser may have restored it
  box.onchange = () => {
    painter.streets = box.checked ? new Streets(redraw, fail) : null;
    element("attribution").hidden = !box.checked;
    note.textContent = usualNote;
    redraw();
  };
}

const layers = JSON.parse(element("layers").textContent);
if (layers) startMap(layers);
