// Names come from users' files, so they only ever enter the page as text, through `make`.
export const byId = (id) => document.getElementById(id);

export function make(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

// A knot's figures, and for a place that was explained the reason, as the children of a <dl>.
export function figures(knot) {
  return [
    ["Why", knot.reason],
    ["Channel", knot.kind && `${knot.machine} ${knot.channel}`],
    [knot.reason ? "Best fit" : "Kind", knot.kind],
    ["Time", knot.kind && `${knot.time} ${`± ${knot.time_margin}`.replaceAll(" ", "\u00a0")}`],
    [["Value", "Slope", "Curvature", "Jerk"][knot.order], knot.change],
    ["Jump", knot.jump],
    ["Severity", knot.severity],
    ["Remarks", knot.flags],
  ].flatMap(([term, text]) => (text ? [make("dt", {}, term), make("dd", {}, text)] : []));
}
