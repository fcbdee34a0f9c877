// The colours of the theme, and the sign of each level and mark. No two differ by colour alone.

import { element } from "./dom.js";

export const colours = {};
const NAMES = ["panel", "rule", "ink", "quiet", "wire", "band", "warning", "warning-ink", "warning-wash", "alarm", "alarm-ink", "chosen"];

export function readColours() {
  const style = getComputedStyle(document.documentElement);
  for (const name of NAMES) colours[name] = style.getPropertyValue(`--${name}`).trim();
}

/** A cleared context that draws in CSS pixels, and its width and height. */
export function sheet(canvas, width = canvas.clientWidth, height = canvas.clientHeight) {
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textBaseline: "middle", lineJoin: "round" });
  return [pen, width, height];
}

// Paths in a square from -8 to 8.
const CIRCLE = "M-7 0a7 7 0 1 0 14 0a7 7 0 1 0-14 0";
const TRIANGLE = "M0-7L7.5 6.5H-7.5Z";
const OCTAGON = "M-3-7H3L7-3V3L3 7H-3L-7 3V-3Z";
const BOX = "M-6.5-6.5H6.5V6.5H-6.5Z";
const DIAMOND = "M0-7.5L7.5 0L0 7.5L-7.5 0Z";
const BANG = "M0-2.5V1.5M0 3.2V4.8";
const QUESTION = "M-2.5-2C-2.5-5.5 4.5-4.5 2-1L0 .5V1.8M0 3.3V4.9";
const DARK = "#1c2126";

export const SIGNS = {
  normal: { shape: CIRCLE, fill: "panel", edge: "wire", glyph: "M-3.5 0L-1 2.8L3.5-2.5", ink: "quiet" },
  note: { shape: "M-2.5 0a2.5 2.5 0 1 0 5 0a2.5 2.5 0 1 0-5 0", fill: "wire", edge: "wire" },
  warning: { shape: TRIANGLE, fill: "warning", edge: "warning-ink", glyph: BANG, ink: DARK },
  alarm: { shape: OCTAGON, fill: "alarm", edge: "#fff", glyph: "M-3-3L3 3M3-3L-3 3", ink: "#fff" },
  high: { shape: BOX, fill: "warning", edge: "warning-ink", glyph: "M0 4.5V-3.5M-3.5-.5L0-4L3.5-.5", ink: DARK },
  low: { shape: BOX, fill: "warning", edge: "warning-ink", glyph: "M0-4.5V3.5M-3.5 .5L0 4L3.5 .5", ink: DARK },
  overloaded: { shape: CIRCLE, fill: "warning", edge: "warning-ink", glyph: "M-4-3L-1 0L-4 3M.5-3L3.5 0L.5 3", ink: DARK },
  unobservable: { shape: CIRCLE, fill: "warning", edge: "warning-ink", glyph: QUESTION, ink: DARK },
  doubtful: { shape: CIRCLE, fill: "warning", edge: "warning-ink", glyph: "M-4.5 1C-2-5 2 5 4.5-1", ink: DARK },
  ambiguous: { shape: DIAMOND, fill: "warning", edge: "warning-ink", glyph: "M-3-1.6H3M-3 1.6H3", ink: DARK },
  jumped: { shape: DIAMOND, fill: "warning", edge: "warning-ink", glyph: "M-3.5 2.2H0V-2.2H3.5", ink: DARK },
  dead: { shape: CIRCLE, fill: "panel", edge: "ink", glyph: "M-4.5 4.5L4.5-4.5", ink: "ink" },
  open: { shape: BOX, fill: "panel", edge: "ink", glyph: "M-6.5 2H-3L2-3M3 2H6.5", ink: "ink" },
  pseudo: { shape: CIRCLE, fill: "panel", edge: "ink", glyph: "M-4.5 1C-2-5 2 5 4.5-1", ink: "ink" },
  assumed: { shape: BOX, fill: "panel", edge: "ink", glyph: QUESTION, ink: "ink" },
  critical: { shape: "M-3.5-3.5H3.5V3.5H-3.5Z", fill: "quiet", edge: "panel" },
  exposed: { shape: "M0-4.5L4.5 0L0 4.5L-4.5 0Z", fill: "panel", edge: "ink" },
  dropped: { shape: "", fill: "panel", edge: "panel", glyph: "M-3.2-3.2L3.2 3.2M3.2-3.2L-3.2 3.2", ink: "quiet" },
};
SIGNS.bad = SIGNS.warning;
SIGNS.suspect = SIGNS.alarm;

const paths = new Map();
const path = (text) => paths.get(text) ?? paths.set(text, new Path2D(text)).get(text);

export function drawSign(pen, name, x, y, size = 16) {
  const { shape, fill, edge, glyph, ink } = SIGNS[name];
  pen.save();
  pen.translate(x, y);
  pen.scale(size / 16, size / 16);
  Object.assign(pen, { fillStyle: colours[fill], strokeStyle: colours[edge] ?? edge, lineWidth: 1.1 });
  pen.fill(path(shape));
  pen.stroke(path(shape));
  if (glyph) {
    Object.assign(pen, { strokeStyle: colours[ink] ?? ink, lineWidth: 1.6 });
    pen.stroke(path(glyph));
  }
  pen.restore();
}

export const newSign = () => element("canvas", { className: "sign", ariaHidden: "true" });

export function showSign(canvas, name, size = 16) {
  const look = `${name} ${colours.panel} ${devicePixelRatio}`;
  if (canvas.dataset.look === look) return;
  canvas.dataset.look = look;
  drawSign(sheet(canvas, size, size)[0], name, size / 2, size / 2, size);
}

export const signOf = (level) => (level === "normal" ? "note" : level);

export function levelOf(marks) {
  if (marks.includes("suspect")) return "alarm";
  return marks.some((mark) => SIGNS[mark]?.fill === "warning") ? "warning" : "normal";
}
