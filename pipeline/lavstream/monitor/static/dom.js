// Text only ever reaches the page as text: the server's policy forbids assigning markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const link = (text, onclick) =>
  element("button", { type: "button", className: "link", onclick }, text);

/** Leaves an equal text alone, so that a selection in it survives. */
export function write(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

const items = new WeakMap();

/** Makes a list's children match `data`. An item keeps its node, and so the focus, while its key stays. */
export function sync(parent, data, keyOf, make, update = () => {}) {
  const focused = document.activeElement;
  const old = items.get(parent) ?? new Map();
  const kept = new Map(data.map((item) => [keyOf(item), item]));
  for (const [key, node] of old) if (!kept.has(key)) node.remove();
  [...kept].forEach(([key, item], place) => {
    const node = old.get(key) ?? make(item);
    if (parent.children[place] !== node) parent.insertBefore(node, parent.children[place] ?? null);
    update(node, item);
    kept.set(key, node);
  });
  items.set(parent, kept);
  if (document.activeElement === focused) return;
  (focused.isConnected ? focused : parent.closest("[tabindex]"))?.focus({ preventScroll: true });
}

export const number = (value, decimals = 0) =>
  value?.toLocaleString("en", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }) ?? "–";

export function duration(seconds) {
  if (seconds == null) return "–";
  if (seconds < 120) return `${number(seconds, seconds < 10 ? 1 : 0)} s`;
  if (seconds < 7200) return `${number(seconds / 60)} min`;
  return seconds < 172800 ? `${number(seconds / 3600)} h` : `${number(seconds / 86400)} days`;
}

export const capitalised = (words) => `${words[0].toUpperCase()}${words.slice(1)}`;
