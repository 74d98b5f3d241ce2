// Small pieces that every card is made of. Text only ever enters the page as text nodes.

export const byId = (id) => document.getElementById(id);
const present = (children) => children.flat(9).filter((child) => child || child === 0);

/** h("p.note.toned", {title: "…"}, "text", child); the attributes may be left out. */
export function h(selector, ...children) {
  const [tag, ...classes] = selector.split(".").filter(Boolean);
  const element = document.createElement(tag);
  if (classes.length) element.className = classes.join(" ");
  if (children[0]?.constructor === Object) {
    for (const [name, value] of Object.entries(children.shift())) element.setAttribute(name, value);
  }
  element.append(...present(children));
  return element;
}

/** Fill an element, or hide it if there is nothing to show. */
export function show(id, ...children) {
  const wanted = h("div", children);
  byId(id).hidden = !wanted.firstChild;
  patch(byId(id), wanted);
}

// Nodes are changed in place, so that focus, scrolling and a half-made click survive an update.
function patch(parent, wanted) {
  const children = [...wanted.childNodes];
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (old.isEqualNode(child)) return;
    else if (old.nodeName !== child.nodeName || !child.tagName) old.replaceWith(child);
    else {
      for (const name of old.getAttributeNames()) if (!child.hasAttribute(name)) old.removeAttribute(name);
      for (const { name, value } of child.attributes) old.setAttribute(name, value);
      patch(old, child);
    }
  });
}

export const head = (title, note) => h("div.head", h("h2", title), note && h("span.note", note));
export const big = (number, rest) => h("p.big", number, h("small", rest));

/** [name, text] pairs. One without a text is left out. */
export const facts = (...pairs) =>
  h("dl.facts", pairs.map(([name, text]) => text && h("div", h("dt", name), h("dd", text))));

/** Marks are [class, from, to], as shares of the bar. */
export function bar(classes, ...marks) {
  const share = (value) => Math.min(Math.max(value || 0, 0), 1).toFixed(4);
  const place = (from, to) => ({ style: `--from:${share(from)};--to:${share(to)}` });
  return h(`div.bar.${classes}`, marks.map(([kind, from, to]) => h(`i.${kind}`, place(from, to))));
}

export const known = (values) => values.filter((value) => value != null);
export const words = (name) => name.replaceAll("_", " ").replace(/^bms\b/, "BMS");
export const label = ({ names, numbers }, index) => names[index] ?? `string ${numbers[index]}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

export function fixed(value, digits, scale = 1) {
  if (value == null) return "–";
  return (value * scale).toFixed(digits).replace(/^-(?=[0.]*$)/, "").replace("-", "−");
}

/** Nothing for an unknown value, so that `facts` leaves it out. */
export const amount = (value, digits, unit, scale = 1) =>
  value == null ? null : `${fixed(value, digits, scale)}\u00a0${unit}`;

export function withPrefix(value, unit) {
  const size = Math.abs(value);
  if (size >= 1e6) return amount(value, 2, `M${unit}`, 1e-6);
  return size >= 1e3 ? amount(value, size < 1e4 ? 2 : 1, `k${unit}`, 1e-3) : amount(value, 0, unit);
}

export function range(values, digits, unit) {
  if (!known(values).length) return null;
  const [low, high] = [Math.min, Math.max].map((pick) => fixed(pick(...known(values)), digits));
  return `${low === high ? low : `${low} to ${high}`}\u00a0${unit}`;
}

export function duration(seconds) {
  const minutes = Math.floor(seconds / 60);
  if (minutes < 1) return `${Math.floor(seconds)}\u00a0s`;
  if (minutes < 60) return `${minutes}\u00a0min`;
  return minutes < 2880 ? `${Math.floor(minutes / 60)} h ${minutes % 60} min` : `${Math.round(minutes / 1440)} days`;
}

/** The time of day, with the date unless it is that of `now_s`. */
export function clock(unix_s, now_s = unix_s) {
  const [then, now] = [unix_s, now_s].map((seconds) => new Date(1000 * seconds));
  const day = then.toLocaleDateString([], { month: "short", day: "numeric" });
  const time = then.toLocaleTimeString([], { hourCycle: "h23" });
  return then.toDateString() === now.toDateString() ? time : `${day} ${time}`;
}
