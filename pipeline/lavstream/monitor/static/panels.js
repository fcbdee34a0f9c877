// The panels that only tell: the status line, the grids, the findings, the events and the detail.

import { drawProfile, drawSparkline, drawTrend, extent } from "./charts.js";
import { byId, clock, duration, element, link, number, sync, write } from "./dom.js";
import { SINGULAR } from "./search.js";
import { newSign, sheet, showSign } from "./signs.js";

const signOf = (level) => (level === "normal" ? "note" : level);

export function showVerdict({ level, title, text }, grid) {
  byId("verdict").className = level;
  showSign(byId("verdict-sign"), level, 36);
  write(byId("verdict-title"), title);
  write(byId("verdict-text"), text);
  // Without its figures, or a screen reader would say it again each second.
  write(byId("spoken"), title.split(":")[0]);
  document.title = [title, grid, "lavstream"].filter(Boolean).join(" · ");
}

export function showStream(stream) {
  const { status, quality, time, age, analysis } = stream ?? {};
  write(byId("estimate"), stream?.stalled ? "stale" : (quality ?? status?.replace("_", " ") ?? "–"));
  const today = time?.slice(0, 10) === new Date().toISOString().slice(0, 10);
  write(byId("time"), time ? `${today ? "" : `${time.slice(0, 10)} `}${clock(time)}${today ? " UTC" : ""}` : "");
  write(byId("age"), duration(age));
  write(byId("analysis"), analysis ?? "–");
  const formats = {
    rate: (rate) => number(rate, rate > 0 && rate < 1 ? 2 : 1),
    latency: (seconds) => (seconds != null && seconds < 1 ? `${number(1000 * seconds)} ms` : duration(seconds)),
    lag: number,
    bad: number,
  };
  for (const [name, format] of Object.entries(formats)) {
    write(byId(name), format(stream?.[name].now));
    drawSparkline(byId(`${name}-trend`), stream?.[name].trend ?? [], { lag: 10, latency: 0.05 }[name]);
  }
}

export function showGrids(grids, shown, open) {
  const make = ({ name }) => element("button", { type: "button", onclick: () => open(name) }, newSign(), name);
  sync(byId("grids"), grids, ({ name }) => name, make, (button, { name, verdict }) => {
    Object.assign(button, { ariaPressed: name === shown, title: verdict.title });
    showSign(button.firstChild, verdict.level);
  });
}

export function showFindings(findings, choose) {
  const make = () => element("li", {}, newSign(), element("div", {}, element("strong"), element("p", { className: "aside" }), element("p")));
  const calm = { level: "normal", title: "Nothing abnormal", text: "", names: [] };
  const shown = findings?.length === 0 ? [calm] : (findings ?? []); // Undefined until a grid is known.
  sync(byId("findings"), shown, ({ title }) => title.replace(/[\d,]+/g, ""), make, (item, finding) => {
    const [title, text, names] = item.lastChild.children;
    showSign(item.firstChild, findings.length ? signOf(finding.level) : "normal");
    write(title, finding.title);
    write(text, finding.text);
    const parts = [...finding.names.map((name) => [name, finding.table]), ...(finding.more ? [[`and ${number(finding.more)} more`]] : [])];
    sync(names, parts, ([name]) => name, ([name, table]) => (table ? link(name, () => choose(table, name)) : element("span", {}, `${name} `)));
  });
}

function told({ text, time, lasting, until, times }) {
  const span = !lasting ? "" : until ? ` until ${clock(until)}` : ` since ${clock(time)}`;
  return `${text}${span}${times > 1 ? ` (${number(times)} times)` : ""}`;
}

export function showEvents(events, grid, choose) {
  const make = ({ time, subject }) =>
    element("li", {}, newSign(), element("time", { dateTime: time, title: time }, clock(time)), element("div", {}, subject ? link("") : element("span")));
  sync(byId("events"), events, ({ number, time }) => `${grid} ${number} ${time}`, make, (item, event) => {
    const text = item.lastChild.firstChild;
    item.className = `${event.level} ${event.lasting && !event.until ? "" : "over"}`;
    showSign(item.firstChild, signOf(event.level));
    write(text, told(event));
    text.onclick = event.subject && (() => choose(...event.subject));
  });
}

export function showDetail(detail) {
  const trend = byId("trend");
  trend.hidden = !detail;
  write(byId("detail-title"), detail ? `${SINGULAR[detail.table]} ${detail.name}` : "Detail");
  write(byId("place"), detail?.place ?? "Choose a meter, a branch or a bus to see its trend and why it is flagged.");
  const key = detail?.series.map(({ label }, k) => `${k ? "┅" : "━"} ${label.toLowerCase()}`).join("  ");
  write(byId("detail-key"), [key, detail?.unit].filter(Boolean).join(", "));
  const reasons = detail ? [...detail.marks, ...detail.notes.map((note) => ["", note])] : [];
  const make = ([mark, why]) => element("li", {}, element("strong", {}, mark && `${mark[0].toUpperCase()}${mark.slice(1)}. `), why);
  sync(byId("reasons"), reasons, String, make);
  if (!detail) return;
  trend.ariaLabel = `Trend. Now: ${detail.figures.map((figure) => figure.join(" ")).join("; ")}`;
  drawTrend(trend, detail);
}

export function showProfile(buses, state, choose) {
  const canvas = byId("profile");
  const range = state.vm_pu && extent(state.vm_pu);
  write(byId("extremes"), range ? `${number(range[0], 3)} to ${number(range[1], 3)} pu` : "");
  if (!range || !buses) return sheet(canvas);
  const chosen = state.detail?.table === "buses" ? buses.buses.indexOf(state.detail.name) : -1;
  const busAt = drawProfile(canvas, buses, state, chosen);
  canvas.onclick = ({ offsetX }) => busAt(offsetX) && choose("buses", busAt(offsetX));
}
