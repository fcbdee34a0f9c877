// Paints the one-line diagram. The closer the view, the more it says.

import { number } from "./dom.js";
import { DRAWN } from "./legend.js";
import { colours, drawSign } from "./signs.js";

const STANDING = ["critical", "exposed", "dropped"];
const MOST_STANDING = 400;
const NAMES_FROM = 19;
const VALUES_FROM = 70;

/** Gives the signs that it drew, each with its place, and whether it left any out as too many. */
export function paint(pen, geometry, state, chosen) {
  const marks = state.marks ?? {};
  const has = Object.fromEntries(Object.keys(DRAWN).map((mark) => [mark, new Set(marks[mark])]));
  const labels = new Labels(pen, geometry);
  paintArea(pen, geometry, has.unobservable, "band", "wire");
  paintArea(pen, geometry, has.doubtful, "warning-wash", "warning");
  paintBranches(pen, geometry, has, chosen);
  paintBuses(pen, geometry, has, labels);
  const { signs, crowded } = placeSigns(geometry, has);
  if (geometry.view.scale >= VALUES_FROM && state.p_mw) paintArrows(pen, geometry, state.p_mw, labels);
  for (const { mark, at } of signs.toReversed()) {
    const size = STANDING.includes(mark) ? (geometry.bars ? 16 : 12) : geometry.bars ? 18 : 14;
    drawSign(pen, mark, at[0], at[1], size);
    labels.block(at[0] - size / 3, at[1] - size / 3, size / 1.5, size / 1.5);
  }
  if (chosen) {
    const [x, y] = signs.find((s) => s.table === chosen.table && s.row === chosen.row)?.at ?? geometry.of(chosen.table, chosen.row);
    Object.assign(pen, { strokeStyle: colours.chosen, lineWidth: 2 });
    pen.beginPath();
    pen.arc(x, y, 15, 0, 7);
    pen.stroke();
    labels.block(x - 14, y - 14, 28, 28);
    labels.around(geometry.grid[chosen.table][chosen.row], x, y, 19, 23, "chosen", true, true);
  }
  paintLabels(geometry, state, signs, labels, chosen);
  return { signs, crowded };
}

/** Hatches the ground under some buses, and under the branches between them. */
function paintArea(pen, geometry, buses, wash, ink) {
  if (!buses.size) return;
  const { grid, view } = geometry;
  const tile = new OffscreenCanvas(8, 8).getContext("2d");
  Object.assign(tile, { fillStyle: colours[wash], strokeStyle: colours[ink] }).fillRect(0, 0, 8, 8);
  tile.globalAlpha = 0.5;
  tile.stroke(new Path2D("M-2 2L2-2M0 8L8 0M6 10L10 6"));
  pen.save();
  Object.assign(pen, { strokeStyle: pen.createPattern(tile.canvas, "repeat"), lineCap: "round" });
  pen.lineWidth = Math.min(56, Math.max(22, 0.7 * view.scale));
  pen.beginPath();
  for (const bus of buses) {
    const [[x, y], half] = [geometry.bus(bus), geometry.halfBar(bus) + 0.1];
    pen.moveTo(x - half, y);
    pen.lineTo(x + half, y);
  }
  grid.branches.forEach((_, branch) => {
    if (!buses.has(grid.from[branch]) || !buses.has(grid.to[branch])) return;
    geometry.branch(branch).forEach((corner, k) => (k ? pen.lineTo(...corner) : pen.moveTo(...corner)));
  });
  pen.stroke();
  pen.restore();
}

function paintBranches(pen, geometry, has, chosen) {
  const { grid, view } = geometry;
  const picked = chosen && { branches: chosen.row, meters: grid.meter_branch[chosen.row] }[chosen.table];
  const thin = Math.min(1.2, 0.4 + view.scale / 45);
  const styles = {
    plain: [colours.wire, thin, []],
    tie: [colours.wire, thin, [1, 2]],
    trunk: [colours.wire, thin * 1.7, []],
    open: [colours.wire, Math.max(1, thin), [3, 5]],
    picked: [colours.chosen, 2, []],
    overloaded: [colours.warning, 4, []],
    suspect: [colours.alarm, 4, []],
  };
  const paths = Object.fromEntries(Object.keys(styles).map((style) => [style, new Path2D()]));
  grid.branches.forEach((_, branch) => {
    const style = ["suspect", "overloaded", "open"].find((mark) => has[mark].has(branch));
    const path = paths[style ?? (branch === picked ? "picked" : grid.trunk[branch] ? "trunk" : "plain")];
    const corners = geometry.branch(branch);
    const [[ax, ay], , , [bx, by]] = corners;
    if (Math.max(ax, bx) < 0 || Math.min(ax, bx) > geometry.width) return;
    if (Math.max(ay, by) < -30 || Math.min(ay, by) > geometry.height + 30) return;
    corners.forEach((corner, k) => (k ? path.lineTo(...corner) : path.moveTo(...corner)));
  });
  for (const [first, later] of grid.ties) {
    paths.tie.moveTo(...geometry.bus(first));
    paths.tie.lineTo(...geometry.bus(later));
  }
  for (const [style, [strokeStyle, lineWidth, dashes]] of Object.entries(styles)) {
    Object.assign(pen, { strokeStyle, lineWidth }).setLineDash(dashes);
    pen.stroke(paths[style]);
  }
  Object.assign(pen, { strokeStyle: colours.wire, fillStyle: colours.panel, lineWidth: thin });
  for (const branch of geometry.bars ? grid.transformers : []) {
    const [x, y, angle] = geometry.along(branch, 0.5);
    if (!geometry.shows([x, y])) continue;
    const [coils, radius] = [new Path2D(), Math.min(6.5, view.scale / 13)];
    for (const side of [-0.6 * radius, 0.6 * radius]) {
      const [cx, cy] = [x + side * Math.cos(angle), y + side * Math.sin(angle)];
      coils.moveTo(cx + radius, cy);
      coils.arc(cx, cy, radius, 0, 7);
    }
    pen.fill(coils);
    pen.stroke(coils);
  }
}

function paintBuses(pen, geometry, has, labels) {
  const { grid, view } = geometry;
  const radius = Math.min(3.2, 0.35 + view.scale / 9);
  Object.assign(pen, { strokeStyle: colours.quiet, lineWidth: 1.2 });
  grid.buses.forEach((_, bus) => {
    const [x, y] = geometry.bus(bus);
    if (!geometry.shows([x, y], 60)) return;
    const half = geometry.halfBar(bus);
    const unknown = has.dead.has(bus) || has.unobservable.has(bus);
    pen.fillStyle = unknown ? colours.rule : view.scale < NAMES_FROM ? colours.wire : colours.ink;
    pen.beginPath();
    if (geometry.bars) pen.rect(x - half, y - 2, 2 * half, 4);
    else pen.arc(x, y, radius, 0, 7);
    pen.fill();
    if (view.scale >= NAMES_FROM) labels.block(x - half - 2, y - 3, 2 * half + 4, 6);
    if (view.scale < VALUES_FROM || !grid.generators.has(bus)) return;
    pen.stroke(new Path2D(`M${x + half} ${y}h4a6.5 6.5 0 1 0 13 0a6.5 6.5 0 1 0-13 0m3 0q1.75-4 3.5 0t3.5 0`));
    labels.block(x + half, y - 7, 18, 14);
  });
}

function paintArrows(pen, geometry, flows, labels) {
  pen.fillStyle = colours.wire;
  flows.forEach((flow, branch) => {
    const [x, y, angle] = geometry.along(branch, geometry.grid.transformers.has(branch) ? 0.2 : 0.5);
    if (!flow || !geometry.shows([x, y])) return;
    const [dx, dy] = [Math.cos(angle), Math.sin(angle)].map((part) => 4.5 * part * Math.sign(flow));
    pen.fill(new Path2D(`M${x + dx} ${y + dy}l${-2 * dx - 0.8 * dy} ${-2 * dy + 0.8 * dx}l${1.6 * dy} ${-1.6 * dx}z`));
    labels.block(x - 3, y - 3, 6, 6);
  });
}

/** The gravest first. A meter has the sign of its gravest mark only. */
function placeSigns(geometry, has) {
  const { grid } = geometry;
  const [signs, ranks, marked] = [[], new Map(), new Set()];
  for (const [mark, { table }] of Object.entries(DRAWN)) {
    for (const row of has[mark]) {
      let at = geometry.of(table, row);
      if (table === "meters") {
        if (marked.has(row)) continue;
        const place = `${grid.meter_bus[row]} ${grid.meter_branch[row]}`;
        marked.add(row);
        ranks.set(place, (ranks.get(place) ?? -1) + 1);
        at = geometry.meter(row, ranks.get(place));
      }
      if (geometry.shows(at)) signs.push({ mark, table, row, at });
    }
  }
  const crowded = signs.filter(({ mark }) => STANDING.includes(mark)).length > MOST_STANDING;
  return { signs: crowded ? signs.filter(({ mark }) => !STANDING.includes(mark)) : signs, crowded };
}

function paintLabels(geometry, state, signs, labels, chosen) {
  const { grid, view } = geometry;
  const close = view.scale >= VALUES_FROM;
  const isChosen = (table, row) => chosen?.table === table && chosen.row === row;
  const grave = signs.filter(({ mark, table }) => !STANDING.includes(mark) && (table !== "buses" || view.scale < NAMES_FROM));
  for (const { mark, table, row, at } of grave.slice(0, 30)) {
    const ink = mark === "suspect" ? "alarm-ink" : ["open", "dead", "pseudo", "assumed"].includes(mark) ? "ink" : "warning-ink";
    if (!isChosen(table, row)) labels.around(grid[table][row], at[0], at[1], 12, 16, ink, true);
  }
  if (view.scale < NAMES_FROM) return;
  grid.buses.forEach((name, bus) => {
    const [x, y] = geometry.bus(bus);
    if (!geometry.shows([x, y]) || (isChosen("buses", bus) && !close)) return;
    const symbol = close && grid.generators.has(bus) ? 8 : 0;
    const side = geometry.halfBar(bus) + symbol + 6;
    const [vm, kv] = [close ? state.vm_pu?.[bus] : null, grid.base_kv[bus]];
    const voltage = vm == null ? "" : kv > 0 ? `${number(vm * kv, kv < 50 ? 2 : 1)} kV` : `${number(vm, 3)} pu`;
    const write = (after) => labels.around(name, x + symbol, y, side, 11, geometry.bars ? "ink" : "quiet", geometry.bars, false, after && `  ${after}`);
    const alias = (geometry.bars && grid.bus_names[bus] !== name && grid.bus_names[bus]?.replace(/\s+/g, " ").trim().slice(0, 24)) || "";
    [[alias, voltage].filter(Boolean).join(", "), voltage, ""].some(write);
  });
  for (const [branch, flow] of close ? (state.p_mw ?? []).entries() : []) {
    const [x, y, angle] = geometry.along(branch, 0.5);
    if (!flow || !geometry.shows([x, y])) continue;
    // A label beside a flat line would be struck through by it.
    if (Math.abs(Math.sin(angle)) < 0.42) labels.block(x - 16, y - 1, 32, 2);
    const loading = state.loading_percent[branch] == null ? "" : `, ${number(state.loading_percent[branch])}%`;
    labels.around(`${number(Math.abs(flow))} MW${loading}`, x, y, 13, 11 + 16 * Math.abs(Math.sin(angle)), "quiet");
  }
}

/** Writes a label where nothing else is, if there is such a place beside its subject. */
class Labels {
  static CELL = 4;

  constructor(pen, geometry) {
    Object.assign(this, { pen, geometry, taken: new Set() });
  }

  *cells(x, y, width, height) {
    const cell = (at) => Math.floor(at / Labels.CELL);
    for (let i = cell(x); i <= cell(x + width); i++) for (let j = cell(y); j <= cell(y + height); j++) yield i * 4096 + j;
  }

  block(...box) {
    for (const cell of this.cells(...box)) this.taken.add(cell);
  }

  around(text, x, y, dx, dy, ink, bold = false, always = false, after = "") {
    const { pen } = this;
    const fonts = [`${bold ? "600 " : ""}11px system-ui, sans-serif`, "11px system-ui, sans-serif"];
    const parts = [text.length > 24 ? `${text.slice(0, 23)}…` : text, after];
    const widths = parts.map((part, k) => Object.assign(pen, { font: fonts[k] }).measureText(part).width);
    const width = widths[0] + widths[1];
    const places = [[x + dx, y], [x - dx - width, y], [x - width / 2, y - dy], [x - width / 2, y + dy], [x + dx, y - dy], [x + dx, y + dy], [x - dx - width, y - dy], [x - dx - width, y + dy]];
    const free = ([left, middle]) => ![...this.cells(left + 1, middle - 3, width - 2, 6)].some((cell) => this.taken.has(cell));
    const place = places.find(free) ?? (always && places[0]);
    if (!place) return false;
    this.block(place[0], place[1] - 5, width, 10);
    parts.forEach((part, k) => {
      Object.assign(pen, { font: fonts[k], fillStyle: colours[k ? "quiet" : ink], strokeStyle: colours.panel, lineWidth: 3.5, textAlign: "left" });
      pen.strokeText(part, place[0] + k * widths[0], place[1]);
      pen.fillText(part, place[0] + k * widths[0], place[1]);
    });
    return true;
  }
}
