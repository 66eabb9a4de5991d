// A scope's controls round the viewer. The settings go to the server, and each frame from it answers them.

function choice(label, options, onchange) {
  const select = element("select", { onchange }, ...options.map(([value, text]) => element("option", { value }, text)));
  select.setAttribute("aria-label", label);
  return select;
}

class LivePage {
  constructor(layout, send) {
    const viewer = (window.viewer = this.viewer = new Viewer(layout)), restart = () => this.restart();
    const steps = [-5, -4, -3, -2, -1, 0, 1].flatMap((power) => [1, 2, 5].map((factor) => Number(`${factor}e${power}`)));
    const spans = [...new Set([...steps, layout.span])].sort((a, b) => a - b);
    const channels = [...new Set(layout.panels.flatMap((panel) => panel.lines.map((line) => line.name)))];
    Object.assign(this, { send, paused: false, arming: 0 });
    this.pause = element("button", { textContent: "Pause", onclick: () => this.setPaused(!this.paused) });
    this.span = choice("Span", spans.map((span) => [span, quantity(span, "s")]), restart);
    this.span.value = layout.span;
    this.channel = choice("Trigger", [["", "off"], ...channels.map((name) => [name, name])], () => this.chooseChannel());
    this.edge = choice("Edge", [["rising", "rising"], ["falling", "falling"]], restart);
    this.level = element("input", { type: "number", step: "any", value: 0, onchange: restart });
    this.mode = choice("Mode", [["normal", "every time"], ["single", "once"]], restart);
    viewer.controls.prepend(
      this.pause,
      element("label", {}, "Span", this.span),
      element("label", {}, "Trigger", this.channel),
      (this.triggerSettings = element("span", { className: "bar" }, this.edge, element("label", {}, "Level", this.level), this.mode)),
    );
    viewer.limits = [-1e6, 1e6];
    viewer.onZoom = () => this.update();
    this.restart();
    setInterval(() => Date.now() - this.heard > 5000 && (viewer.status.textContent = "The run has ended, or cannot be reached."), 1000);
  }

  // The level begins half-way up the signal, where it is sure to be crossed.
  chooseChannel() {
    const { frame, view } = this.viewer;
    if (frame && this.channel.value) {
      const { least, most } = statistics(frame, this.channel.value, ...view), middle = (least + most) / 2;
      if (Number.isFinite(middle)) this.level.value = Number(middle.toPrecision(digitsFor(middle, (most - least) / 5, 3)));
    }
    this.restart();
  }

  restart() {
    const span = Number(this.span.value), channel = this.channel.value, { viewer } = this;
    viewer.view = viewer.whole = channel ? [-span / 2, span / 2] : [-span, 0];
    viewer.marks = channel ? [{ time: 0, channel, level: Number(this.level.value) }] : [];
    this.triggerSettings.style.cssText = `margin: 0; display: ${channel ? "flex" : "none"}`;
    this.arming += !this.paused;
    this.update();
  }

  setPaused(paused) {
    this.paused = paused;
    this.arming += !paused;
    this.pause.textContent = paused ? "Run" : "Pause";
    this.pause.setAttribute("aria-pressed", paused);
    this.update();
  }

  update() {
    const { paused, arming } = this, [start, stop] = this.viewer.view, level = Number(this.level.value);
    const trigger = { channel: this.channel.value, level, rising: this.edge.value === "rising", once: this.mode.value === "single" };
    this.send({ start, stop, paused, arming, ...trigger });
  }

  receive(message) {
    this.heard = Date.now();
    this.viewer.status.textContent = message.status.map(([name, value]) => `${name} ${value}`).join("  ·  ");
    if (message.caught === this.arming && !this.paused) this.setPaused(true);
    if (message.frame) {
      this.viewer.axisName = `time from ${message.frame.zero.toFixed(6).replace(/\.?0+$/, "")} s`;
      this.zero = message.frame.zero;
      this.viewer.show(message.frame);
    }
  }
}

function receiveLive(layout, message, send) {
  (window.livePage ??= new LivePage(layout, send)).receive(message);
}
