// Paper cannot be clicked, so all that is folded is printed too.
addEventListener("beforeprint", () => {
  const folded = [...document.querySelectorAll("details:not([open])")];
  for (const each of folded) each.open = true;
  addEventListener("afterprint", () => folded.forEach((each) => (each.open = false)), { once: true });
});

// The list of knots. Names come from users' files, so they only ever enter as textContent.
(() => {
  const PAGE = 50;
  const element = (id) => document.getElementById(id);
  if (!element("data")) return;
  const data = JSON.parse(element("data").textContent);
  const plant = "plant" in element("knots").dataset;
  const knots = data.knots.map(([index, age, size, weight, order, time, margin, jump, severity, flags], rank) => {
    const [machine, channel] = data.channels[index];
    const kind = data.kinds[order];
    const text = `${machine} ${channel} ${kind}s ${time} ${flags}`.toLowerCase();
    const place = { rank, severity: -weight, size: -size, oldest: age, newest: -age };
    return { index, order, kind, time, margin, jump, severity, flags, machine, channel, text, place };
  });
  let shown = PAGE;

  function row(knot) {
    const line = document.createElement("tr");
    const add = (text, className = "") =>
      Object.assign(line.insertCell(), { textContent: text, className });
    add(knot.time, "time");
    add(`±\u00a0${knot.margin}`, "muted figure");
    if (plant) add(knot.machine);
    add(knot.channel);
    add(knot.kind, `kind o${knot.order}`);
    add(knot.jump);
    add(knot.severity, "figure");
    add(knot.flags, "muted");
    return line;
  }

  function draw(most) {
    const [search, kind, channel, sort] = ["search", "kind", "channel", "sort"].map((id) => element(id).value);
    const terms = search.toLowerCase().split(/\s+/);
    const matches = knots.filter(
      (knot) =>
        (channel === "" || knot.index === Number(channel)) &&
        (kind === "" || knot.order === Number(kind)) &&
        terms.every((term) => knot.text.includes(term)),
    );
    matches.sort((a, b) => a.place[sort] - b.place[sort]);
    element("knots").replaceChildren(...matches.slice(0, most).map(row));
    element("more").hidden = matches.length <= most;
    const chosen = ["kind", "channel"].map(element).filter((each) => each.value);
    const filters = [search.trim(), ...chosen.map((each) => each.selectedOptions[0].text)].filter(Boolean);
    const [listed, matching] = [Math.min(most, matches.length), matches.length].map((n) => n.toLocaleString("en"));
    element("matches").textContent =
      `Showing ${listed} of ${matching}` + (filters.length ? ` that match: ${filters.join(", ")}` : "");
  }

  const restart = () => draw((shown = PAGE));
  const controls = document.querySelector(".controls");
  controls.addEventListener("input", restart);
  controls.addEventListener("submit", (event) => event.preventDefault());
  element("more").addEventListener("click", () => draw((shown *= 4)));
  element("overview").addEventListener("click", (event) => {
    const link = event.target.closest("[data-channel]");
    if (!link) return;
    element("search").value = element("kind").value = "";
    element("channel").value = link.dataset.channel;
    restart();
  });
  // After Back, the browser fills the controls in again only once the page has loaded.
  for (const name of ["pageshow", "afterprint"]) addEventListener(name, () => draw(shown));
  addEventListener("beforeprint", () => draw(Infinity));
  draw(shown);
})();
