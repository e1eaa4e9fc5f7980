// One channel: its name, its filters by size, and a Bokeh plot of its signal and knots.
import { figures, make } from "./elements.js";

const DOTS_UP_TO = 300; // so few samples are also drawn one by one
const LINES_UP_TO = 60; // more knots get only their markers, or they would hide the signal
const TOOLTIP = "display:grid;grid-template-columns:max-content auto;gap:0 10px;margin:0;font-size:13px";
const field = (name) => ({ field: name });

export class Panel {
  // `on` has the functions zoom(start, end), choose(row) and filter().
  constructor(channel, contents, on) {
    Object.assign(this, { channel, contents, on, knots: [] });
    this.scale = contents.dated ? 1000 : 1; // Bokeh's dates are milliseconds
    this.count = make("span", { className: "count muted" });
    this.sizes = channel.sizes.map(([order, units, factor]) => {
      const input = make("input", { type: "number", min: 0, step: "any", oninput: on.filter });
      const text = `${contents.kinds[order]}s ≥ `;
      return { order, factor, input, label: make("label", { className: "muted" }, text, input, ` ${units}`) };
    });
    const name = make("strong", {}, [channel.machine, channel.name].filter(Boolean).join(" · "));
    const labels = this.sizes.map((size) => size.label);
    const header = make("header", {}, name, channel.units, this.count, ...labels);
    this.canvas = make("div", {});
    this.element = make("section", { className: "panel" }, header, make("div", { className: "plot" }, this.canvas));
    this.plot = this.figure();
  }

  figure() {
    const { dated, time_units } = this.contents;
    const range = () => new Bokeh.Range1d({ start: 0, end: 1 });
    const wheel = new Bokeh.WheelZoomTool({ dimensions: "width", speed: 1 / 300, zoom_on_axis: false });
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
    plot.xaxis.formatter = dated ? dateFormatter() : numberFormatter(time_units);
    plot.yaxis.formatter = numberFormatter("");
    plot.yaxis.ticker = plot.ygrid.ticker = new Bokeh.BasicTicker({ desired_num_ticks: 4 });
    plot.xaxis.minor_tick_line_color = plot.yaxis.minor_tick_line_color = null;

    const sources = ["signal", "dots", "lines", "markers"].map((name) => [name, new Bokeh.ColumnDataSource()]);
    this.sources = Object.fromEntries(sources);
    this.draw({ x: [], y: [], knots: [], count: 0 }, null);
    const { signal, dots, lines, markers } = this.sources;
    const [x, y, color] = ["x", "y", "color"].map(field);
    plot.vstrip({ x0: field("earliest"), x1: field("latest"), source: lines, color, alpha: 0.13 });
    plot.vspan(x, { source: lines, line_color: color, line_width: field("width") });
    plot.line({ x, y, source: signal, line_color: "#3d4550" });
    plot.scatter({ x, y, source: dots, color: "#3d4550", size: 3.5 });
    const marked = plot.scatter({
      x, y, source: markers, color, size: field("size"), marker: "inverted_triangle", y_range_name: "markers",
    });
    const tooltips = (source, { index }) => make("dl", { style: TOOLTIP }, ...figures(this.knots[index]));
    const choose = (tool, { source }) => this.on.choose(this.knots[source.inspected.indices[0]].row);
    plot.add_tools(
      new Bokeh.HoverTool({ renderers: [marked], tooltips, mode: "vline", limit: 1 }),
      new Bokeh.TapTool({ renderers: [marked], behavior: "inspect", callback: { execute: choose } }),
    );
    plot.x_range.change.connect(() => {
      if (!this.following) this.on.zoom(plot.x_range.start / this.scale, plot.x_range.end / this.scale);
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
    this.plot.x_range.setv({ start: start * this.scale, end: end * this.scale });
    this.following = false;
  }

  minJumps() {
    const given = this.sizes.filter(({ input }) => input.valueAsNumber > 0);
    return given.map(({ order, factor, input }) => [this.channel.index, order, input.valueAsNumber / factor]);
  }

  draw({ x, y, knots, count }, chosenRow, complete) {
    const signal = { x: x.map((at) => at * this.scale), y: y.map((value) => value ?? NaN) };
    const columns = (some) => ({
      ...Object.fromEntries(["x", "earliest", "latest"].map((key) => [key, some.map((knot) => knot[key] * this.scale)])),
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

    const thinned = knots.length < count ? "; zoom in to see all" : "";
    const bare = complete && !x.length ? "; no samples here" : "";
    const counts = `${count.toLocaleString("en")} of ${this.channel.count.toLocaleString("en")} knots${thinned}${bare}`;
    this.count.textContent = this.channel.status ? `not analysed: ${this.channel.status}` : counts;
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
