// The list of knots. Names come from users' files, so they only ever enter as textContent.
(() => {
  const PAGE = 50;
  const element = (id) => document.getElementById(id);
  const data = JSON.parse(element("data").textContent);
  const plant = "plant" in element("knots").dataset;
  const knots = data.knots.map(([index, rank, order, time, margin, jump, severity, flags]) => {
    const [machine, channel] = data.channels[index];
    const text = `${machine} ${channel} ${time} ${flags}`.toLowerCase();
    return { index, rank, order, time, margin, jump, severity, flags, machine, channel, text };
  });
  let chosen = null; // the channel that was clicked in the overview
  let shown = PAGE;

  function row(knot) {
    const line = document.createElement("tr");
    const add = (text, className = "") =>
      Object.assign(line.insertCell(), { textContent: text, className });
    add(knot.time);
    add(knot.margin, "muted");
    if (plant) add(knot.machine, "wrap");
    add(knot.channel, "wrap");
    add(data.kinds[knot.order], `kind o${knot.order}`);
    add(knot.jump);
    add(knot.severity);
    add(knot.flags, "muted wrap");
    return line;
  }

  function draw() {
    const terms = element("search").value.toLowerCase().split(/\s+/);
    const kind = element("kind").value;
    const matches = knots.filter(
      (knot) =>
        (chosen === null || knot.index === chosen) &&
        (kind === "" || knot.order === Number(kind)) &&
        terms.every((term) => knot.text.includes(term)),
    );
    const direction = { oldest: 1, newest: -1 }[element("sort").value];
    if (direction) matches.sort((a, b) => direction * (a.rank - b.rank));
    element("knots").replaceChildren(...matches.slice(0, shown).map(row));
    element("more").hidden = matches.length <= shown;
    const [machine, channel, total] = chosen === null ? ["", "", data.total] : data.channels[chosen];
    element("chosen").hidden = chosen === null;
    element("chosen").textContent = `${machine} ${channel} ✕`;
    element("matches").textContent =
      `${matches.length.toLocaleString("en")} of ${total.toLocaleString("en")} listed`;
  }

  function restart(channel) {
    chosen = channel;
    shown = PAGE;
    draw();
  }

  const controls = document.querySelector(".controls");
  controls.addEventListener("input", () => restart(chosen));
  controls.addEventListener("submit", (event) => event.preventDefault());
  element("chosen").addEventListener("click", () => restart(null));
  element("more").addEventListener("click", () => {
    shown *= 4;
    draw();
  });
  element("overview").addEventListener("click", (event) => {
    const link = event.target.closest("[data-channel]");
    if (!link) return;
    element("search").value = element("kind").value = "";
    restart(Number(link.dataset.channel));
  });
  draw();
})();
