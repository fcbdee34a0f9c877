// The panels that only tell: the status line, the grids, the alarms, the detail and the voltages.

import { drawProfile, drawSparkline, drawTrend, extent } from "./charts.js";
import { byId, capitalised, duration, element, link, number, sync, write } from "./dom.js";
import { MARKS } from "./legend.js";
import { SINGULAR } from "./search.js";
import { newSign, sheet, showSign, signOf } from "./signs.js";

/** While the past is shown, the banner is that frame's, and the present stays in view beside it. */
export function showVerdict(present, grid, past, replay) {
  const { level, title, text } = past?.verdict ?? present;
  byId("verdict").className = level;
  showSign(byId("verdict-sign"), level, 36);
  write(byId("mode"), past ? "History" : replay === "running" ? "Replay" : "");
  write(byId("verdict-title"), title);
  write(byId("verdict-text"), text);
  byId("verdict-text").title = text;
  byId("figures").hidden = Boolean(past);
  Object.assign(byId("present"), { hidden: !past, className: present.level });
  showSign(byId("present-sign"), present.level, 24);
  write(byId("present-title"), present.title);
  // Without its figures, or a screen reader would say it again each second.
  write(byId("spoken"), present.title.split(":")[0]);
  document.title = [present.title, grid, "lavstream"].filter(Boolean).join(" · ");
}

export function showStream(stream) {
  const { status, quality, age, replay } = stream ?? {};
  write(byId("estimate"), stream?.stalled ? "stale" : (quality ?? (["ok", "partial"].includes(status) ? "not rated" : "none")));
  write(byId("age"), replay === "ended" ? "last frame" : age == null ? "" : `${duration(age)} ago`);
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

export function showFindings({ findings, lasting, past }, choose, openHealth) {
  const make = () => element("li", {}, newSign(), element("div", {}, element("strong"), " ", element("span"), element("p", { className: "aside" })));
  const calm = { level: "normal", title: "Nothing abnormal", text: "", names: [] };
  const all = [...(findings ?? []), ...(lasting && !past ? [{ ...lasting, names: ["see Health"], table: "health" }] : [])];
  const ranked = ["alarm", "warning", "normal"].flatMap((level) => all.filter((each) => each.level === level));
  write(byId("findings-title"), past ? "Alarms then" : "Alarms");
  write(byId("findings-count"), String(all.filter(({ level }) => level !== "normal").length || ""));
  // `findings` is undefined until a grid is known.
  sync(byId("findings"), findings && !all.length ? [calm] : ranked, ({ title }) => title.replace(/[\d,]+/g, ""), make, (item, finding) => {
    const [title, names, text] = item.lastChild.children;
    showSign(item.firstChild, all.length ? signOf(finding.level) : "normal");
    const named = finding.names.length === 1 && finding.title.endsWith(`: ${finding.names[0]}`);
    write(title, named ? finding.title.slice(0, -finding.names[0].length - 1) : finding.title);
    write(text, finding.text);
    text.title = finding.text;
    const parts = [...finding.names.map((name) => [name, finding.table]), ...(finding.more ? [[`and ${number(finding.more)} more`]] : [])];
    const open = (table, name) => (table === "health" ? openHealth() : choose(table, name));
    sync(names, parts, ([name]) => name, ([name, table]) => (table ? link(name, () => open(table, name)) : element("span", {}, `${name} `)));
  });
}

export function showDetail({ detail, past }, go) {
  const trend = byId("trend");
  trend.hidden = byId("export-trend").hidden = !detail;
  write(byId("detail-title"), detail ? `${SINGULAR[detail.table]} ${detail.name}` : "Detail");
  write(byId("place"), detail?.place ?? "Choose a meter, a branch or a bus to see its trend and why it is flagged.");
  const reasons = detail ? [...detail.marks.map((mark) => [mark, MARKS[mark].meaning]), ...detail.notes.map((note) => ["", note])] : [];
  const make = ([mark, why]) => element("li", {}, element("strong", {}, mark && `${capitalised(mark)}. `), why);
  sync(byId("reasons"), reasons, String, make);
  if (!detail) return;
  trend.ariaLabel = `Trend. Now: ${detail.figures.map((figure) => figure.join(" ")).join("; ")}`;
  const timeAt = drawTrend(trend, detail, past && Date.parse(past.time));
  trend.onclick = ({ offsetX }) => timeAt(offsetX) != null && go(Math.floor(timeAt(offsetX)));
}

export function showProfile(buses, state, choose) {
  const canvas = byId("profile");
  const range = state.vm_pu && extent(state.vm_pu);
  write(byId("extremes"), range ? `${number(range[0], 3)} to ${number(range[1], 3)} pu, with error bars. The band is between the limits.` : "");
  if (!range || !buses) return sheet(canvas);
  const chosen = state.detail?.table === "buses" ? buses.buses.indexOf(state.detail.name) : -1;
  const busAt = drawProfile(canvas, buses, state, chosen);
  canvas.onclick = ({ offsetX }) => busAt(offsetX) && choose("buses", busAt(offsetX));
}
