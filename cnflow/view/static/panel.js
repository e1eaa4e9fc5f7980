// One channel: its name, its filters by size, and a Bokeh plot of its signal and knots.
import { figures, make } from "./elements.js";

const DOTS_UP_TO = 300; // so few samples are also drawn one by one
const LINES_UP_TO = 60; // more knots get only their markers, or they would hide the signal
const NEAR = 7; // pixels: a click that near to a knot means it, and a longer drag is no click
const TOOLTIP = "display:grid;grid-template-columns:max-content auto;gap:0 10px;margin:0;font-size:13px";
const field = (name) => ({ field: name });

export class Panel {
  // `on` has the functions zoom(start, end), choose(row), explain(channel, x) and filter().
  constructor(channel, contents, on) {
    Object.assign(this, { channel, contents, on, knots: [], offset: 0 });
    this.scale = contents.dated ? 1000 : 1 / contents.unit[1]; // Bokeh's dates are milliseconds
    this.count = make("span", { className: "count muted" });
    this.clock = make("span", { className: "clock muted" });
    this.sizes = channel.sizes.map(([order, units, factor]) => {
      const input = make("input", { type: "number", min: 0, step: "any", oninput: on.filter });
      const text = `${contents.kinds[order]}s ≥ `;
      return { order, factor, input, label: make("label", { className: "muted" }, text, input, ` ${units}`) };
    });
    const name = make("strong", {}, [channel.machine, channel.name].filter(Boolean).join(" · "));
    const labels = this.sizes.map((size) => size.label);
    const header = make("header", {}, name, make("span", {}, channel.units), this.clock, this.count, ...labels);
    this.canvas = make("div", {});
    this.element = make("section", { className: "panel" }, header, make("div", { className: "plot" }, this.canvas));
    this.plot = this.figure();
    this.canvas.addEventListener("pointerdown", ({ clientX }) => (this.pressed = clientX));
    this.canvas.addEventListener("click", ({ clientX }) => Math.abs(clientX - this.pressed) < NEAR && this.click(clientX));
  }

  // Bokeh knows no time zones, so the axis is moved to the machine's clock.
  across = (x) => (x + this.offset) * this.scale;
  timeAt = (place) => place / this.scale - this.offset;

  async click(clientX) {
    const { x_scale } = (await this.view).frame;
    const pixel = clientX - this.canvas.getBoundingClientRect().left;
    const away = (knot) => Math.abs(x_scale.compute(this.across(knot.x)) - pixel);
    const [nearest] = this.knots.filter((knot) => away(knot) < NEAR).sort((a, b) => away(a) - away(b));
    if (nearest) this.on.choose(nearest.row);
    else this.on.explain(this.channel.index, this.timeAt(x_scale.invert(pixel)));
  }

  figure() {
    const { dated, unit } = this.contents;
    const range = () => new Bokeh.Range1d({ start: 0, end: 1 });
    // The wheel alone scrolls the page. A touchpad's pinch comes as the wheel with Ctrl.
    const modifiers = { ctrl: true };
    const wheel = new Bokeh.WheelZoomTool({ dimensions: "width", speed: 1 / 300, zoom_on_axis: false, modifiers });
    const plot = Bokeh.Plotting.figure({
      sizing_mode: "stretch_both",
      x_axis_type: dated ? "datetime" : "linear",
      x_range: range(),
      y_range: range(),
      extra_y_ranges: { markers: range() },
      tools: ["xpan", wheel],
      active_scroll: wheel,
      toolbar_location: null,
      min_border_left: 84, // the same in all panels, so that their times line up
      min_border_right: 40,
    });
    plot.xaxis.formatter = dated ? dateFormatter() : numberFormatter(unit[0]);
    plot.yaxis.formatter = numberFormatter("");
    const Ticker = dated ? Bokeh.DatetimeTicker : Bokeh.BasicTicker;
    plot.xaxis.ticker = plot.xgrid.ticker = new Ticker({ desired_num_ticks: innerWidth < 600 ? 3 : 6 });
    plot.yaxis.ticker = plot.ygrid.ticker = new Bokeh.BasicTicker({ desired_num_ticks: 4 });
    plot.xaxis.minor_tick_line_color = plot.yaxis.minor_tick_line_color = null;

    const sources = ["signal", "dots", "lines", "markers", "onsets", "asked"].map((name) => [name, new Bokeh.ColumnDataSource()]);
    this.sources = Object.fromEntries(sources);
    this.draw({ x: [], y: [], knots: [], count: 0, offset: 0 }, null);
    const { signal, dots, lines, markers, onsets, asked } = this.sources;
    const [x, y, color] = ["x", "y", "color"].map(field);
    plot.vstrip({ x0: field("earliest"), x1: field("latest"), source: lines, color, alpha: 0.13 });
    plot.vspan(x, { source: lines, line_color: color, line_width: field("width") });
    plot.vspan(x, { source: onsets, line_color: "#1c2128", line_width: 1.5, line_dash: "dashed" });
    plot.vspan(x, { source: asked, line_color: "#9a4a00", line_width: 2, line_dash: "dotted" });
    plot.line({ x, y, source: signal, line_color: "#3d4550" });
    plot.scatter({ x, y, source: dots, color: "#3d4550", size: 3.5 });
    const marked = plot.scatter({
      x, y, source: markers, color, size: field("size"), marker: "inverted_triangle", y_range_name: "markers",
    });
    const tooltips = (source, { index }) => make("dl", { style: TOOLTIP }, ...figures(this.knots[index]));
    plot.add_tools(new Bokeh.HoverTool({ renderers: [marked], tooltips, mode: "vline", limit: 1 }));
    plot.x_range.change.connect(() => {
      if (!this.following) this.on.zoom(this.timeAt(plot.x_range.start), this.timeAt(plot.x_range.end));
    });
    return plot;
  }

  // Bokeh needs the element to be in the page before it draws there.
  async mount(parent) {
    parent.append(this.element);
    this.view ??= Bokeh.Plotting.show(this.plot, this.canvas);
    await this.view;
  }

  follow(start, end) {
    this.following = true;
    this.plot.x_range.setv({ start: this.across(start), end: this.across(end) });
    this.following = false;
  }

  minJumps() {
    const given = this.sizes.filter(({ input }) => input.valueAsNumber > 0);
    return given.map(({ order, factor, input }) => [this.channel.index, order, input.valueAsNumber / factor]);
  }

  draw({ x, y, knots, count, clock, offset }, chosen, complete) {
    const chosenRow = chosen?.row;
    this.offset = offset;
    this.clock.textContent = clock ? `times in ${clock}` : "";
    const signal = { x: x.map(this.across), y: y.map((value) => value ?? NaN) };
    const columns = (some) => ({
      ...Object.fromEntries(["x", "earliest", "latest"].map((key) => [key, some.map((knot) => this.across(knot[key]))])),
      y: some.map(() => 0.95), // of the panel's height
      color: some.map((knot) => this.contents.colours[knot.order]),
      width: some.map((knot) => (knot.row === chosenRow ? 2.5 : 1)),
      size: some.map((knot) => (knot.row === chosenRow ? 16 : 10)),
    });
    this.knots = knots;
    this.sources.signal.data = signal;
    this.sources.dots.data = x.length <= DOTS_UP_TO ? signal : { x: [], y: [] };
    this.sources.lines.data = columns(knots.length <= LINES_UP_TO ? knots : []);
    this.sources.markers.data = columns(knots);
    this.sources.onsets.data = { x: this.channel.onsets.map(this.across) };
    this.sources.asked.data = { x: chosen?.reason && chosen.index === this.channel.index ? [this.across(chosen.x)] : [] };

    const thinned = knots.length < count ? "; zoom in to see all" : "";
    const bare = complete && !x.length ? "; no samples here" : "";
    const counts = `${count.toLocaleString("en")} of ${this.channel.count.toLocaleString("en")} knots${thinned}${bare}`;
    this.count.textContent = this.channel.status ? `not analysed: ${this.channel.status}` : this.contents.has_knots ? counts : "";
    if (!this.plot) return;
    const values = y.filter((value) => value !== null);
    this.plot.yaxis.major_label_text_alpha = values.length ? 1 : 0;
    if (!values.length) return;
    const [low, high] = [Math.min(...values), Math.max(...values)];
    const height = high - low || Math.abs(high) || 1;
    this.plot.y_range.setv({ start: low - 0.06 * height, end: high + 0.18 * height }); // room for the markers
  }
}

function dateFormatter() {
  const [time, day] = ["%H:%M:%S", "%Y-%m-%d"];
  return new Bokeh.DatetimeTickFormatter({
    microseconds: `${time}.%f`, milliseconds: `${time}.%3N`, seconds: time, minsec: time,
    minutes: "%H:%M", hourmin: "%H:%M", hours: "%H:%M", days: day, months: "%Y-%m",
    boundary_scaling: false, context_which: "all", context_location: "below",
    context: new Bokeh.DatetimeTickFormatter({
      ...Object.fromEntries(["microseconds", "milliseconds", "seconds", "minsec", "minutes", "hourmin", "hours"].map((key) => [key, day])),
      days: "", months: "", years: "", boundary_scaling: false,
    }),
  });
}

// Bokeh's own would write 1.000e+8, and drop the digits that tell neighbouring ticks apart.
function numberFormatter(units) {
  const code = `
    const plain = !tick || (Math.abs(tick) > 1e-5 && Math.abs(tick) < 1e15);
    const rounded = Number(tick.toPrecision(14));
    const digits = plain ? rounded.toLocaleString("en", { maximumSignificantDigits: 14 }) : rounded.toExponential();
    return (digits + " " + units).trim();`;
  return new Bokeh.CustomJSTickFormatter({ code, args: { units } });
}
