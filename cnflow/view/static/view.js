// The page: which channels and which stretch are in view, and the questions to the server.
import { byId, figures, make } from "./elements.js";
import { Panel } from "./panel.js";

const FIRST_PANELS = 4;
const MARGIN = 0.01; // of the record, to each side of it
const NO_RECORDING = "No signal: the recording could not be opened; if it has moved, name it with --recording.";
Bokeh.set_log_level("warn");

async function ask(question, values = {}) {
  const response = await fetch(`${question}?${encodeURIComponent(JSON.stringify(values))}`).catch(() => {
    throw new Error("cnflow does not answer; it may have been stopped.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}
addEventListener("unhandledrejection", ({ reason }) => (byId("status").textContent = reason.message));

const contents = await ask("contents");
const panels = new Map(); // by channel index: all that were ever shown, which keep their filters
let shown = [];
const margin = MARGIN * (contents.span[1] - contents.span[0]) || 1;
const [first, last] = [contents.span[0] - margin, contents.span[1] + margin];
const saved = history.state; // the place before a reload
let [start, end] = saved?.range ?? [first, last];
let chosen = null; // the knot that was gone to, or the place that was explained
let stale = false;
let fetching = false;
let moves = Promise.resolve(); // each starts from where the one before has ended

const question = (visible) => ({
  channels: visible.map((panel) => panel.channel.index),
  filters: {
    order: [...byId("orders").querySelectorAll(":checked")].map((box) => Number(box.value)),
    min_severity: Math.max(byId("severity").valueAsNumber || 0, 0),
    min_jump: [...panels.values()].flatMap((panel) => panel.minJumps()),
  },
});

// One question at a time, so that a fast wheel does not queue up views that have passed.
async function refresh() {
  stale = true;
  if (fetching) return;
  document.body.ariaBusy = fetching = true;
  try {
    while (stale) {
      stale = false;
      const visible = shown;
      const answer = await ask("window", { ...question(visible), start, end });
      visible.forEach((panel, i) => panel.draw(answer.panels[i], chosen, answer.complete));
      for (const panel of visible) panel.follow(start, end); // its clock may have changed
      const remarks = visible.flatMap(({ channel }, i) =>
        answer.panels[i].remarks.map((remark) => (channel.machine ? `${channel.machine}: ${remark}` : remark)),
      );
      if (!answer.complete) remarks.unshift("Reading this stretch for the first time…");
      if (!visible.length) remarks.unshift(contents.channels.length ? "Choose a channel." : NO_RECORDING);
      byId("status").textContent = [...new Set(remarks)].join("\n");
      byId("toml").textContent = answer.toml;
      byId("settings").hidden = !answer.toml;
      stale ||= !answer.complete;
    }
    save();
  } finally {
    document.body.ariaBusy = fetching = false;
  }
}

const fields = () => [...byId("orders").querySelectorAll("input"), byId("severity")];

function save() {
  const values = (inputs) => inputs.map(({ value, checked }) => ({ value, checked }));
  const sizes = [...panels].map(([index, panel]) => [index, values(panel.sizes.map(({ input }) => input))]);
  const channels = shown.map((panel) => panel.channel.index);
  history.replaceState({ range: [start, end], channels, chosen, fields: values(fields()), sizes, scrollY }, "");
}

function zoom(from, to) {
  const width = Math.min(to - from, last - first);
  const left = Math.min(Math.max(from, first), last - width);
  if (width > 1e-15 * Math.abs(to)) [start, end] = [left, left + width]; // floats tell no finer
  for (const panel of shown) panel.follow(start, end);
  refresh();
}

function zoomBy(factor) {
  const [middle, half] = [(start + end) / 2, (factor * (end - start)) / 2];
  zoom(middle - half, middle + half);
}

function choose(place) {
  chosen = place;
  byId("figures").replaceChildren(...(place ? figures(place) : []));
}

function showWhole() {
  choose(null);
  zoom(first, last);
}

const inTurn = (step) => (moves = moves.catch(() => {}).then(step));

const goTo = (findKnot) =>
  inTurn(async () => {
    const knot = await findKnot();
    if (!knot) return (byId("status").textContent = "There is no further knot in these channels.");
    choose(knot);
    panels.get(knot.index).element.scrollIntoView({ block: "nearest" });
    zoom(knot.x - knot.reach, knot.x + knot.reach);
  });

const explain = (channel, x) =>
  inTurn(async () => {
    choose({ reason: "Measuring this place…", x, index: channel, row: -1 });
    choose({ ...(await ask("explain", { channel, x })), index: channel, row: -1 });
    await refresh();
  });

// From the chosen knot while it is in view, and otherwise from the edge of the view.
const move = (step) =>
  goTo(() => {
    const inView = chosen && start <= chosen.x && chosen.x <= end;
    const { x, row } = inView ? chosen : { x: step > 0 ? start : end, row: -1 };
    return ask("neighbour", { ...question(shown), x, row, step });
  });

function panelOf(channel) {
  const on = { zoom, explain, filter: refresh, choose: (row) => goTo(() => ask("knot", { row })) };
  if (!panels.has(channel.index)) panels.set(channel.index, new Panel(channel, contents, on));
  return panels.get(channel.index);
}

async function showChannels() {
  for (const panel of shown) panel.element.hidden = true;
  shown = contents.channels.filter((channel) => channel.box.checked).map(panelOf);
  for (const panel of shown) panel.element.hidden = false;
  await Promise.all(shown.map((panel) => panel.mount(byId("panels"))));
  zoom(start, end);
}

// The channels that show a finding, from as long before its onset as it has lasted since.
async function showFinding(event) {
  event.preventDefault();
  const indices = event.target.dataset.channels.split(" ").map(Number).slice(0, FIRST_PANELS);
  for (const { box, index } of contents.channels) box.checked = indices.includes(index);
  await showChannels();
  const { channel, element } = panels.get(indices[0]);
  choose(null);
  zoom(2 * Math.min(...channel.onsets, contents.span[1] - margin) - last, last);
  element.scrollIntoView();
}

for (const order of contents.orders) {
  const box = make("input", { type: "checkbox", checked: true, value: order, onchange: refresh });
  const marker = make("span", { style: `color:${contents.colours[order]}` }, "▼");
  byId("orders").append(make("label", {}, box, marker, `${contents.kinds[order]}s`));
}
// Channels with as many knots, as severe, tend to repeat one another, so one of them opens.
const likeness = ({ count, severity, index, onsets }) => (count && !onsets.length ? `${count} ${severity}` : index);
const unlike = Map.groupBy(contents.channels.filter((channel) => !channel.status), likeness);
const opening = [...unlike.values()].slice(0, FIRST_PANELS).map(([{ index }]) => index);
for (const channel of contents.channels) {
  const checked = (saved?.channels ?? opening).includes(channel.index);
  const name = [channel.machine, channel.name].filter(Boolean).join(" · ");
  channel.box = make("input", { type: "checkbox", checked, onchange: showChannels });
  const count = make("small", {}, channel.status || (contents.has_knots ? channel.count.toLocaleString("en") : ""));
  byId("channels").append(make("label", {}, channel.box, make("span", {}, name), count));
}
byId("search").oninput = ({ target }) => {
  for (const label of byId("channels").children)
    label.hidden = !label.children[1].textContent.toLowerCase().includes(target.value.toLowerCase());
};
byId("severity").oninput = refresh;
for (const link of document.querySelectorAll(".to-signal")) link.onclick = showFinding;

const next = (byId("next").onclick = () => move(1));
const previous = (byId("previous").onclick = () => move(-1));
const closer = (byId("closer").onclick = () => zoomBy(0.5));
const wider = (byId("wider").onclick = () => zoomBy(2));
byId("whole").onclick = showWhole;
const KEYS = {
  arrowright: next, n: next, arrowleft: previous, p: previous, a: showWhole,
  "+": closer, "=": closer, "-": wider,
};
addEventListener("keydown", (event) => {
  const typing = event.target.matches("input:not([type=checkbox])");
  if (typing && event.key === "Enter") event.target.blur();
  if (!(typing || event.ctrlKey || event.metaKey || event.altKey)) KEYS[event.key.toLowerCase()]?.();
});

if (saved) {
  const restore = (inputs, values) => inputs.forEach((input, i) => Object.assign(input, values[i]));
  restore(fields(), saved.fields);
  for (const [index, values] of saved.sizes) {
    const { sizes } = panelOf(contents.channels.find((channel) => channel.index === index));
    restore(sizes.map(({ input }) => input), values);
  }
  choose(saved.chosen);
}
history.scrollRestoration = "manual"; // the panels come too late for the browser's own
await showChannels();
scrollTo(0, saved?.scrollY ?? 0);
addEventListener("scrollend", save);
// Bokeh does not draw anew for paper, so each plot keeps the height that it has on the screen.
addEventListener("beforeprint", () => {
  for (const plot of document.querySelectorAll(".plot")) plot.style.setProperty("--drawn", `${plot.offsetHeight}px`);
});
