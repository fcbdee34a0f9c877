// The health tab: the lasting faults of meters and of the model, the surest first.

import { drawTrend } from "./charts.js";
import { byId, capitalised, element, link, number, sync, write } from "./dom.js";
import { newSign, showSign } from "./signs.js";
import { beside, dated } from "./time.js";

const KINDS = { ratio: "wrong tap", shift: "wrong phase shift", r: "wrong resistance", x: "wrong reactance", b: "wrong charging", shunt: "wrong shunt", load: "unlisted load", status: "wrong status", scale: "wrong scale" };
const sentence = (words) => capitalised(words).replace(/\.?$/, ".");

function summary(health) {
  if (!health?.start) return "There is no report yet. The first comes once enough frames have been estimated.";
  const basis = `${number(health.frames)} frames, from ${dated(health.start)} to ${beside(health.end, health.start)}`;
  return health.wholesale ? `${basis}.` : `${health.faults.length ? "" : "No lasting fault. "}${number(health.sound)} meters are sound in ${basis}.`;
}

function make({ name, subject }, choose) {
  const title = element("p", {}, link(name, () => choose(...subject)), element("span", { className: "kind" }));
  const texts = [element("p"), element("p"), element("p", { className: "aside" })];
  return element("li", {}, newSign(), element("div", {}, title, ...texts), element("canvas", { className: "plot", role: "img" }));
}

function update(item, fault, periods) {
  const [sign, { children: [title, what, advice, when] }, plot] = item.children;
  item.className = fault.until ? "over" : "";
  showSign(sign, "warning");
  write(title.lastChild, KINDS[fault.kind] ?? fault.kind);
  write(what, sentence(fault.summary || fault.kind));
  write(advice, fault.ties.length ? `Or else: ${fault.ties.join(", ")}. The readings cannot say which.` : fault.advice ? sentence(fault.advice) : "");
  const course = [fault.since && `since ${dated(fault.since)}`, fault.until && `until ${dated(fault.until)}`, fault.score != null && `evidence ${number(fault.score)} σ`];
  write(when, capitalised(course.filter(Boolean).join(", ") || " "));
  const unit = fault.name.startsWith("Meter ") ? "error, σ" : "fitted";
  plot.ariaLabel = `${fault.name} over time`;
  plot.hidden = !fault.trend.length;
  const series = [{ label: fault.name, values: fault.trend, sd: fault.trend_sd }];
  if (!plot.hidden) drawTrend(plot, { milliseconds: periods.map(Date.parse), series, unit, always: [fault.model] });
}

export function showHealth({ health, lasting }, open, choose) {
  byId("health-sign").hidden = !lasting;
  showSign(byId("health-sign"), "warning");
  if (!open) return;
  write(byId("health-summary"), summary(health));
  sync(byId("faults"), health?.faults ?? [], ({ name }) => name, (fault) => make(fault, choose), (item, fault) => update(item, fault, health.periods));
  sync(byId("health-notes"), health?.notes ?? [], String, (note) => element("li", {}, note));
}
