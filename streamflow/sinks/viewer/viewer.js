// Panels that share a time axis, with zoom, cursors and readouts. Users' text only ever goes in as text.

const LEFT = 70, RIGHT = 14, AXIS = 24, CURSORS = ["A", "B"], CURSOR_COLOUR = "#0f766e";

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function swatch(colour, kind = "") {
  const made = element("span", { className: `swatch ${kind}` });
  made.style.background = colour;
  return made;
}

class Viewer {
  constructor(layout) {
    Object.assign(this, { layout, frame: null, view: [0, 1], whole: [0, 1], cursors: [], pointer: null, drag: null });
    this.marks = [];  // levels and instants that a live page adds
    this.onZoom = () => {};
    this.controls = element("div", { className: "bar controls" });
    this.status = element("div", { className: "quiet", id: "status" });
    this.readouts = element("table", { id: "readouts" });
    this.hint = element("span", { className: "quiet" });
    this.panels = layout.panels.map((panel) => this.makePanel(panel));
    this.controls.append(
      element("button", { textContent: "Reset zoom", onclick: () => this.zoom(...this.whole) }),
      element("button", { textContent: "Clear cursors", onclick: () => { this.cursors = []; this.draw(); } }),
      this.hint,
    );
    const root = document.getElementById("viewer");
    if (layout.title) root.append(element("h1", { textContent: layout.title }));
    root.append(this.controls, this.status, ...this.panels.flatMap((p) => [p.legend, p.canvas]), this.readouts);
    window.addEventListener("resize", () => this.draw());
    window.addEventListener("keydown", (event) => this.key(event));
  }

  makePanel(panel) {
    const canvas = element("canvas"), legend = element("div", { className: "legend" });
    canvas.setAttribute("role", "img");
    canvas.setAttribute("aria-label", panel.label);
    const at = (event) => this.toTime(event.clientX - canvas.getBoundingClientRect().left);
    canvas.addEventListener("wheel", (event) => {
      event.preventDefault();
      const [from, to] = this.view, centre = at(event), factor = Math.exp(Math.sign(event.deltaY) * 0.3);
      this.zoom(centre - (centre - from) * factor, centre + (to - centre) * factor);
    }, { passive: false });
    canvas.onpointerdown = (event) => {
      canvas.setPointerCapture(event.pointerId);
      const cursor = this.cursors.findIndex((t) => Math.abs(this.toPixel(t) - this.toPixel(at(event))) < 6);
      this.drag = { from: at(event), x: event.clientX, cursor, pan: event.shiftKey || event.button > 0, moved: false };
    };
    canvas.onpointermove = (event) => this.move(at(event), event.clientX);
    canvas.onpointerup = (event) => this.release(at(event));
    canvas.onpointerleave = () => { this.pointer = null; this.draw(); };
    canvas.oncontextmenu = (event) => event.preventDefault();
    canvas.ondblclick = () => { this.cursors = this.beforeClicks[0]; this.zoom(...this.whole); };
    return { ...panel, canvas, legend };
  }

  get plotWidth() { return Math.max(10, this.panels[0].canvas.clientWidth - LEFT - RIGHT); }
  toTime(x) { return this.view[0] + ((x - LEFT) / this.plotWidth) * (this.view[1] - this.view[0]); }

  toPixel(t) { return LEFT + ((t - this.view[0]) / (this.view[1] - this.view[0])) * this.plotWidth; }

  move(t, x) {
    const { drag } = this;
    this.pointer = t;
    if (drag && (drag.moved ||= Math.abs(x - drag.x) > 3)) {
      if (drag.pan) return this.zoom(this.view[0] + drag.from - t, this.view[1] + drag.from - t);
      if (drag.cursor >= 0) this.cursors[drag.cursor] = t;
    }
    this.draw();
  }

  release(t) {
    const { drag } = this;
    this.drag = null;
    if (!drag || drag.pan) return;
    if (!drag.moved) {
      this.beforeClicks = [...(this.beforeClicks ?? []).slice(-1), this.cursors];  // a double click places none
      this.cursors = this.cursors.length === 1 ? [this.cursors[0], t] : [t];
    } else if (drag.cursor < 0) return this.zoom(Math.min(drag.from, t), Math.max(drag.from, t));
    this.draw();
  }

  key(event) {
    const [from, to] = this.view, step = (to - from) / 4;
    const moves = { ArrowLeft: [-1, -1], ArrowRight: [1, 1], "+": [1, -1], "=": [1, -1], "-": [-2, 2] }[event.key];
    if (moves && !event.ctrlKey && !event.metaKey && !event.target.matches("input, select")) {
      this.zoom(from + moves[0] * step, to + moves[1] * step);
    }
  }

  zoom(from, to) {
    if (!(to - from > 1e-12 * Math.max(Math.abs(from), Math.abs(to), 1e-3))) return;
    const [least, most] = this.limits ?? this.whole, width = Math.min(to - from, most - least);
    const start = Math.max(least, Math.min(from, most - width));
    this.view = [start, start + width];
    this.onZoom();
    this.draw();
  }

  show(packed) {
    this.frame = unpack(packed);
    this.draw();
  }

  draw() {
    this.pending ||= requestAnimationFrame(() => {
      this.pending = 0;
      if (!this.frame) return;
      const shares = this.panels.map((panel) => (panel.band ? 2 : panel.lines.length > 1 ? 1.4 : 1));
      const rows = this.panels.reduce((count, panel) => count + panel.lines.length, 2);
      const room = window.innerHeight - 170 - 22 * (rows + shares.length);
      const unit = Math.max(85, Math.min(380, room / shares.reduce((a, b) => a + b)));
      this.panels.forEach((panel, i) => this.drawPanel(panel, Math.round(unit * shares[i]), i === shares.length - 1));
      this.writeReadouts();
    });
  }

  drawPanel(panel, height, isLast) {
    const { canvas } = panel, ratio = window.devicePixelRatio || 1, width = this.plotWidth, [from, to] = this.view;
    canvas.style.height = `${height + isLast * (AXIS + 16)}px`;
    canvas.width = canvas.clientWidth * ratio;
    canvas.height = canvas.clientHeight * ratio;
    const pen = canvas.getContext("2d"), toPixel = (t) => LEFT + ((t - from) / (to - from)) * width;
    pen.scale(ratio, ratio);
    pen.font = "12px system-ui, sans-serif";

    const runs = (low, high) => runsOf(this.frame, low, high, from, to, toPixel);
    const lines = panel.lines.map((line) => runs(line.name, line.name)), band = panel.band ? runs(...panel.band) : [];
    let low = Infinity, high = -Infinity;
    for (const [, a, b] of [...lines, band].flat(2)) { low = Math.min(low, a); high = Math.max(high, b); }
    if (!(low <= high)) [low, high] = [0, 1];
    const margin = 0.06 * (high - low) || 0.05 * Math.abs(high) || 1;
    [low, high] = [low - margin, high + margin];
    const toY = (value) => height - 2 - ((value - low) / (high - low)) * (height - 4);
    this.drawAxes(pen, panel, height, [low, high], toY, isLast);

    pen.beginPath();
    pen.rect(LEFT, 0, width, height);
    pen.clip();
    if (panel.trusted) this.shadeUntrusted(pen, runs(panel.trusted, panel.trusted), height);
    pen.globalAlpha = 0.22;
    pen.fillStyle = panel.bandColour;
    for (const run of band) pen.fill(outline(run, toY));
    pen.globalAlpha = 1;
    panel.lines.forEach((line, i) => {
      Object.assign(pen, { fillStyle: line.colour, strokeStyle: line.colour, lineWidth: line.width, lineJoin: "round" });
      for (const run of lines[i]) drawRun(pen, run, toY, !this.frame.width);
    });
    this.drawMarks(pen, panel, height, toY);
    this.writeLegend(panel);
  }

  drawAxes(pen, panel, height, [low, high], toY, isLast) {
    const [from, to] = this.view, right = LEFT + this.plotWidth;
    Object.assign(pen, { fillStyle: "#475063", textAlign: "right", textBaseline: "middle" });
    const [levels, gap] = ticks(low, high, Math.max(4, height / 30));
    for (const level of levels) {
      rule(pen, "#e5e7eb", LEFT, toY(level), right, toY(level));
      const y = Math.max(6, Math.min(height - 6, toY(level)));
      pen.fillText(number(level, digitsFor(level, gap, 3)), LEFT - 6, y, LEFT - 8);
    }
    const [instants, step] = ticks(from, to, this.plotWidth / 120), reach = Math.max(Math.abs(from), Math.abs(to));
    const [letter, factor] = reach >= 1 ? ["", 1] : prefix(reach);
    pen.textAlign = "center";
    for (const t of instants) {
      const x = this.toPixel(t);
      rule(pen, "#e5e7eb", x, 0, x, height);
      if (isLast) pen.fillText(`${Number((t / factor).toPrecision(digitsFor(t, step, 3)))}`, x, height + 12);
    }
    if (isLast) pen.fillText(`${this.axisName ?? "time"} [${letter}s]`, (LEFT + right) / 2, height + AXIS + 6);
    rule(pen, "#98a2b3", LEFT, 0, LEFT, height);
    rule(pen, "#98a2b3", LEFT, height - 1, right, height - 1);
  }

  shadeUntrusted(pen, runs, height) {
    const shape = new Path2D();
    for (const run of runs) {
      run.forEach(([x, low], i) => low < 0.5 && shape.rect(x, 0, Math.max(1, (run[i + 1]?.[0] ?? x) - x), height));
    }
    Object.assign(pen, { fillStyle: this.layout.untrustedColour, globalAlpha: 0.2 });
    pen.fill(shape);
  }

  drawMarks(pen, panel, height, toY) {
    const { drag, pointer } = this, upright = (t, colour) => rule(pen, colour, this.toPixel(t), 0, this.toPixel(t), height);
    if (drag?.moved && !drag.pan && drag.cursor < 0 && pointer !== null) {
      pen.fillStyle = "rgba(15, 118, 110, 0.12)";
      pen.fillRect(this.toPixel(drag.from), 0, this.toPixel(pointer) - this.toPixel(drag.from), height);
    }
    if (pointer !== null) upright(pointer, "#98a2b3");
    Object.assign(pen, { fillStyle: CURSOR_COLOUR, textAlign: "left" });
    this.cursors.forEach((t, i) => {
      upright(t, CURSOR_COLOUR);
      if (panel === this.panels[0]) pen.fillText(CURSORS[i], this.toPixel(t) + 4, 8);
    });
    pen.setLineDash([4, 4]);
    for (const { time, channel, level } of this.marks) {
      if (time !== undefined) upright(time, "#475063");
      if (panel.lines.some((line) => line.name === channel)) {
        rule(pen, "#475063", LEFT, toY(level), LEFT + this.plotWidth, toY(level));
      }
    }
  }

  // A channel's value at a time: as text, as a number, and whether that is only the middle of a slice's range.
  valueAt(name, t) {
    const i = t === undefined ? -1 : pointAt(this.frame, t), { base, low, high } = this.frame.traces.get(name);
    if (i < 0) return ["–", NaN];
    const text = (x) => number(base + x, base ? digitsFor(base, Math.abs(x) * 1e-4, 7) : 6);
    const rough = low[i] < high[i];
    return [rough ? `${text(low[i])} … ${text(high[i])}` : text(low[i]), base + (low[i] + high[i]) / 2, rough];
  }

  writeLegend(panel) {
    const { time } = this.frame, newest = this.layout.live ? time[search(time, this.view[1]) - 1] : undefined;
    const t = this.pointer ?? newest;
    const entries = panel.lines.map(({ name, unit, colour }) => {
      const value = t === undefined ? [unit && ` [${unit}]`] : [" ", element("b", {}, `${this.valueAt(name, t)[0]} ${unit}`)];
      return element("span", {}, swatch(colour), name, ...value);
    });
    if (panel.band) entries.push(element("span", {}, swatch(panel.bandColour, "area"), panel.bandLabel));
    if (panel.trusted) entries.push(element("span", {}, swatch(this.layout.untrustedColour, "area"), "untrusted"));
    panel.legend.replaceChildren(...entries);
  }

  writeReadouts() {
    const { frame, view } = this, digits = digitsFor(view[1], (view[1] - view[0]) / 1000);
    const snapped = (t) => (frame.width || pointAt(frame, t) < 0 ? t : frame.time[pointAt(frame, t)]);
    const [a, b] = this.cursors.map(snapped), row = (tag, cells) => element("tr", {}, ...cells.map((c) => element(tag, {}, c)));
    const apart = b === undefined ? "–" : `${quantity(b - a, "s")} (${quantity(1 / Math.abs(b - a), "Hz", 4)})`;
    const rows = [
      row("th", ["", ...CURSORS, "B − A", "min", "max", "peak to peak", "mean", "rms"]),
      row("td", ["time", quantity(a, "s", digits), quantity(b, "s", digits), apart, "", "", "", "", ""]),
    ];
    const lines = new Map(this.panels.flatMap((panel) => panel.lines.map((line) => [line.name, line])));
    for (const { name, unit, colour } of lines.values()) {
      const [atA, atB] = [a, b].map((t) => this.valueAt(name, t)), { least, most, mean, rms } = statistics(frame, name, ...view);
      const label = element("span", {}, swatch(colour), unit ? `${name} [${unit}]` : name);
      const level = (x) => number(x, frame.traces.get(name).base ? digitsFor(x, (most - least) / 100) : 5);
      const change = atB[1] - atA[1], rough = (atA[2] || atB[2]) && Number.isFinite(change);
      const cursors = [atA[0], atB[0], rough ? `≈ ${number(change, 3)}` : number(change)];
      rows.push(row("td", [label, ...cursors, level(least), level(most), number(most - least), level(mean), level(rms)]));
    }
    this.readouts.replaceChildren(...rows);
    const help = "Drag or scroll to zoom, shift-drag to pan, click for a cursor.";
    this.hint.textContent = this.pointer === null ? help : `t = ${quantity(snapped(this.pointer), "s", digits)}`;
  }
}

function rule(pen, colour, x0, y0, x1, y1) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: 1 });
  pen.beginPath();
  pen.moveTo(Math.floor(x0) + 0.5, Math.floor(y0) + 0.5);
  pen.lineTo(Math.floor(x1) + 0.5, Math.floor(y1) + 0.5);
  pen.stroke();
}

// Along the greatest values and back along the least. Zigzagging between the two would draw teeth on every edge.
function outline(run, toY) {
  const shape = new Path2D();
  for (const [x, , high] of run) shape.lineTo(x, toY(high));
  for (let i = run.length - 1; i >= 0; i--) shape.lineTo(run[i][0], toY(run[i][1]));
  shape.closePath();
  return shape;
}

function drawRun(pen, run, toY, exact) {
  const shape = outline(run, toY);
  pen.fill(shape);
  pen.stroke(shape);
  if (run.length === 1 || (exact && (run[run.length - 1][0] - run[0][0]) / run.length > 9)) {  // room to show each sample
    for (const [x, low] of run) pen.fillRect(x - 1.5, toY(low) - 1.5, 3, 3);
  }
}

// A page that holds all of its data.
function showCapture(layout, packed) {
  const viewer = (window.viewer = new Viewer(layout));
  viewer.show(packed);
  const { time, width } = viewer.frame, [first, last] = [time[0], time[time.length - 1] + width];
  viewer.view = viewer.whole = last > first ? [first, last] : [first - 1, first + 1];
  viewer.status.textContent = layout.status;
}
