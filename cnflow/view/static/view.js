// The page: which channels and which stretch are in view, and the questions to the server.
import { byId, figures, make } from "./elements.js";
import { Panel } from "./panel.js";

const FIRST_PANELS = 4;
const MARGIN = 0.01; // of the record, to each side of it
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
let [start, end] = contents.span;
let chosen = null; // the knot that was gone to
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
      visible.forEach((panel, i) => panel.draw(answer.panels[i], chosen?.row, answer.complete));
      const remarks = visible.flatMap(({ channel }, i) =>
        answer.panels[i].remarks.map((remark) => (channel.machine ? `${channel.machine}: ${remark}` : remark)),
      );
      if (!answer.complete) remarks.unshift("Reading this stretch for the first time…");
      if (!visible.length) remarks.unshift("Choose a channel.");
      byId("status").textContent = [...new Set(remarks)].join("\n");
      byId("toml").textContent = answer.toml;
      byId("settings").hidden = !answer.toml;
      stale ||= !answer.complete;
    }
  } finally {
    document.body.ariaBusy = fetching = false;
  }
}

function zoom(from, to) {
  if (to - from > 1e-15 * Math.abs(to)) [start, end] = [from, to]; // floats tell no finer
  for (const panel of shown) panel.follow(start, end);
  refresh();
}

function zoomBy(factor) {
  const [middle, half] = [(start + end) / 2, (factor * (end - start)) / 2];
  zoom(middle - half, middle + half);
}

function showWhole() {
  const [first, last] = contents.span;
  const margin = MARGIN * (last - first) || 1;
  chosen = null;
  byId("figures").replaceChildren();
  zoom(first - margin, last + margin);
}

function goTo(findKnot) {
  moves = moves.catch(() => {}).then(async () => {
    const knot = await findKnot();
    if (!knot) return (byId("status").textContent = "There is no further knot in these channels.");
    chosen = knot;
    byId("figures").replaceChildren(...figures(knot));
    zoom(knot.x - knot.reach, knot.x + knot.reach);
  });
}

// From the chosen knot while it is in view, and otherwise from the edge of the view.
const move = (step) =>
  goTo(() => {
    const inView = chosen && start <= chosen.x && chosen.x <= end;
    const { x, row } = inView ? chosen : { x: step > 0 ? start : end, row: -1 };
    return ask("neighbour", { ...question(shown), x, row, step });
  });

async function showChannels() {
  const on = { zoom, filter: refresh, choose: (row) => goTo(() => ask("knot", { row })) };
  const before = shown;
  shown = contents.channels
    .filter((channel) => channel.box.checked)
    .map((channel) => {
      if (!panels.has(channel.index)) panels.set(channel.index, new Panel(channel, contents, on));
      return panels.get(channel.index);
    });
  for (const panel of before) panel.element.hidden = true;
  for (const panel of shown) panel.element.hidden = false;
  await Promise.all(shown.map((panel) => panel.mount(byId("panels"))));
  zoom(start, end);
}

document.title = byId("title").textContent = contents.title || "Knots";
for (const order of contents.orders) {
  const box = make("input", { type: "checkbox", checked: true, value: order, onchange: refresh });
  const marker = make("span", { style: `color:${contents.colours[order]}` }, "▼");
  byId("orders").append(make("label", {}, box, marker, `${contents.kinds[order]}s`));
}
// Channels with as many knots, as severe, tend to repeat one another, so one of them opens.
const likeness = ({ count, severity, index }) => (count ? `${count} ${severity}` : index);
const unlike = Map.groupBy(contents.channels.filter((channel) => !channel.status), likeness);
const opening = [...unlike.values()].slice(0, FIRST_PANELS).map(([first]) => first);
for (const channel of contents.channels) {
  const checked = opening.includes(channel);
  const name = [channel.machine, channel.name].filter(Boolean).join(" · ");
  channel.box = make("input", { type: "checkbox", checked, onchange: showChannels });
  const count = make("small", {}, channel.status || channel.count.toLocaleString("en"));
  byId("channels").append(make("label", {}, channel.box, make("span", {}, name), count));
}
byId("search").oninput = ({ target }) => {
  for (const label of byId("channels").children)
    label.hidden = !label.children[1].textContent.toLowerCase().includes(target.value.toLowerCase());
};
byId("severity").oninput = refresh;

const next = (byId("next").onclick = () => move(1));
const previous = (byId("previous").onclick = () => move(-1));
byId("whole").onclick = showWhole;
const KEYS = {
  arrowright: next, n: next, arrowleft: previous, p: previous, a: showWhole,
  "+": () => zoomBy(0.5), "=": () => zoomBy(0.5), "-": () => zoomBy(2),
};
addEventListener("keydown", (event) => {
  const typing = event.target.matches("input:not([type=checkbox])");
  if (typing && event.key === "Enter") event.target.blur();
  if (!(typing || event.ctrlKey || event.metaKey || event.altKey)) KEYS[event.key.toLowerCase()]?.();
});

await showChannels();
showWhole();
