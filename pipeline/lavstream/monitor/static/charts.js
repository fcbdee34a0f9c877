// Sparklines, a trend, and the voltage profile. A null is a gap in a line.

import { number } from "./dom.js";
import { colours, drawSign, sheet } from "./signs.js";
import { brief } from "./time.js";

const MARGIN = { right: 10, top: 8, bottom: 18 };
const GAP_STEPS = 20;

export function extent(values) {
  const known = values.filter((value) => value != null);
  return known.length ? [known.reduce((a, b) => Math.min(a, b)), known.reduce((a, b) => Math.max(a, b))] : null;
}

function line(pen, values, x, y, colour, width = 1.25) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  pen.beginPath();
  values.forEach((value, k) => {
    if (value == null) return;
    if (values[k - 1] == null) pen.moveTo(x(k) - 0.01, y(value));
    pen.lineTo(x(k), y(value));
  });
  pen.stroke();
}

/** Draws the value axis, with round ticks. Gives where a value lies, and the plot's edges. */
function axis(pen, width, height, [low, high]) {
  const least = Math.max(Math.abs(high) * 0.004, 1e-3);
  const pad = Math.max((high - low) * 0.08, (least - (high - low)) / 2);
  [low, high] = [low - pad, high + pad];
  const rough = (high - low) / Math.max(4.1, height / 45);
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = [1, 2, 5, 10].map((m) => m * power).find((each) => each >= rough * 0.75);
  const decimals = Math.min(8, Math.max(0, -Math.floor(Math.log10(step))));
  const ticks = Array.from({ length: 12 }, (_, k) => (Math.ceil(low / step) + k) * step + 0).filter((t) => t <= high);
  const left = 10 + Math.max(20, ...ticks.map((tick) => pen.measureText(number(tick, decimals)).width));
  const [right, bottom] = [width - MARGIN.right, height - MARGIN.bottom];
  const y = (value) => bottom - ((value - low) / (high - low)) * (bottom - MARGIN.top);
  for (const tick of ticks) {
    Object.assign(pen, { fillStyle: colours.quiet, textAlign: "right" });
    pen.fillText(number(tick, decimals), left - 5, y(tick));
    pen.fillStyle = colours.rule;
    pen.fillRect(left, Math.round(y(tick)), right - left, 1);
  }
  pen.fillStyle = colours.quiet;
  return { y, left, right };
}

/** From zero to at least `floor`, so that a trifle does not fill it. */
export function drawSparkline(canvas, values, floor = 0) {
  const [pen, width, height] = sheet(canvas);
  const high = (Math.max(floor, extent(values)?.[1] ?? 0) || 1) * 1.2;
  const x = (k) => 1 + ((width - 2) * k) / Math.max(1, values.length - 1);
  line(pen, values, x, (value) => height - 2 - (value / high) * (height - 3), colours.wire);
}

/** Adds a null wherever frames lie far further apart than usual, so that no line spans a gap. */
function withGaps(times) {
  const steps = times.slice(1).map((time, k) => time - times[k]).sort((a, b) => a - b);
  const longest = GAP_STEPS * Math.max(1000, steps[Math.floor(steps.length * 0.75)] ?? 0);
  return (values) => values.flatMap((value, k) => (times[k] - times[k - 1] > longest ? [null, value] : [value]));
}

function band(pen, values, sd, x, y) {
  Object.assign(pen, { strokeStyle: colours.rule, fillStyle: colours.rule, lineWidth: 1 });
  const area = new Path2D();
  const known = (k) => values[k] != null && sd[k] != null;
  values.forEach((value, k) => {
    if (!known(k)) return;
    const j = known(k - 1) ? k - 1 : k;
    area.addPath(new Path2D(`M${x(j)} ${y(values[j] - sd[j])}V${y(values[j] + sd[j])}L${x(k)} ${y(value + sd[k])}V${y(value - sd[k])}z`));
  });
  pen.fill(area);
  pen.stroke(area);
}

/** Values over the data's own time. The first series is solid, and a second one dashed. A band is
 * ± one standard deviation. `limits` are drawn if they are near, and `cursor` is a time to mark.
 * Gives the time of the point that is nearest to an x. */
export function drawTrend(canvas, { milliseconds, series, limits = [], unit = "", always = [] }, cursor) {
  const [pen, width, height] = sheet(canvas);
  const ends = ({ values, sd }) => values.flatMap((value, k) => (value == null ? [] : [value - (sd?.[k] ?? 0), value + (sd?.[k] ?? 0)]));
  const range = extent([...series.flatMap(ends), ...always]);
  if (!range) {
    Object.assign(pen, { fillStyle: colours.quiet, textAlign: "center" }).fillText("No values to show", width / 2, height / 2);
    return () => null;
  }
  const near = limits.filter((limit) => limit > range[0] - 0.02 && limit < range[1] + 0.02);
  const { y, left, right } = axis(pen, width, height, extent([...range, ...near]));
  const [start, end] = [milliseconds[0], milliseconds.at(-1)];
  const at = (time) => (end > start ? left + ((time - start) / (end - start)) * (right - left) : right);
  const times = [start, end].map((time) => brief(time, end - start));
  pen.fillText(times[1], right, height - 7);
  Object.assign(pen, { textAlign: "left" }).fillText(end > start ? times[0] : "", left, height - 7);
  const key = [series.length > 1 && series.map(({ label }, k) => `${k ? "┅" : "━"} ${label.toLowerCase()}`).join(" "), unit].filter(Boolean);
  const room = right - left - pen.measureText(times.join("  ")).width;
  const caption = [key.join(", "), key[0], unit].find((text) => text && pen.measureText(text).width < room);
  Object.assign(pen, { textAlign: "center" }).fillText(caption ?? "", (left + right) / 2, height - 7);

  const gapped = withGaps(milliseconds);
  const places = gapped(milliseconds).map(at);
  const x = (k) => places[k];
  for (const { values, sd } of series) if (sd) band(pen, gapped(values), gapped(sd), x, y);
  pen.setLineDash([2, 3]);
  for (const level of [...near, ...always]) line(pen, [level, level], (k) => (k ? right : left), y, colours.quiet, 1);
  series.forEach(({ values }, place) => {
    pen.setLineDash(place ? [4, 4] : []);
    line(pen, gapped(values), x, y, place ? colours.chosen : colours.ink, milliseconds.length > 1 ? 1.5 : 5);
  });
  if (cursor != null) Object.assign(pen, { fillStyle: colours.chosen }).fillRect(at(cursor) - 1, 0, 2, height - MARGIN.bottom);
  return (place) => milliseconds.reduce((a, b) => (Math.abs(at(b) - place) < Math.abs(at(a) - place) ? b : a));
}

/** Each bus's voltage and error bar, over the band of its limits. Gives the bus at an x. */
export function drawProfile(canvas, { buses, vm_min_pu: low, vm_max_pu: high }, { vm_pu: vm, vm_sd_pu: sd, marks }, chosen) {
  const [pen, width, height] = sheet(canvas);
  const range = extent([...vm.flatMap((value, bus) => (value == null ? [] : [value - sd[bus], value + sd[bus]])), ...[low, high].map((limits) => limits.toSorted((a, b) => a - b)[vm.length >> 1])]);
  const { y, left, right } = axis(pen, width, height, range);
  const step = (right - left) / vm.length;
  const x = (bus) => left + (bus + 0.5) * step;
  const inside = (value) => y(Math.min(range[1], Math.max(range[0], value)));
  pen.textAlign = "center";
  const every = Math.ceil((pen.measureText(buses.at(-1)).width * (vm.length > 30 ? 2.5 : 1) + 4) / step);
  for (let bus = every >> 1; bus < vm.length; bus += every) pen.fillText(buses[bus], x(bus), height - 8, 90);

  const radius = Math.min(3.5, Math.max(0.8, step / 1.5));
  pen.fillStyle = colours.quiet;
  pen.beginPath();
  vm.forEach((value, bus) => {
    if (value == null) return;
    pen.moveTo(x(bus), y(value));
    pen.arc(x(bus), y(value), radius, 0, 7);
    if (sd[bus] && step > 2) pen.rect(x(bus) - 0.5, y(value + sd[bus]), 1, y(value - sd[bus]) - y(value + sd[bus]));
  });
  pen.fill();
  Object.assign(pen, { globalCompositeOperation: "destination-over", fillStyle: colours.band });
  pen.beginPath();
  vm.forEach((_, bus) => pen.rect(x(bus) - step / 2, inside(high[bus]), step, inside(low[bus]) - inside(high[bus])));
  pen.fill();
  pen.globalCompositeOperation = "source-over";
  for (const mark of ["low", "high"]) for (const bus of marks[mark]) drawSign(pen, mark, x(bus), y(vm[bus]), 12);
  if (vm[chosen] != null) {
    Object.assign(pen, { strokeStyle: colours.chosen, lineWidth: 2 });
    pen.beginPath();
    pen.arc(x(chosen), y(vm[chosen]), 9, 0, 7);
    pen.stroke();
  }
  return (at) => buses[Math.floor((at - left) / step)];
}
