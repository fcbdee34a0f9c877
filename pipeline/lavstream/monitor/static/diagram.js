// The diagram's panel: the view, by pointer and by keyboard.

import { extent } from "./charts.js";
import { byId, write } from "./dom.js";
import { paint } from "./drawing.js";
import { Geometry, prepare } from "./geometry.js";
import { sheet } from "./signs.js";

const ZOOM_STEP = 1.5;
const PAN_PIXELS = 80;
const CLOSE_SCALE = 84;
const CLOSEST_SCALE = 3000;
const REACH_PIXELS = 16;

export class Diagram {
  grid = null;
  state = {};
  chosen = null;
  /** Null until the operator moves it: the whole grid is shown, whatever the panel's size. */
  view = null;
  canvas = byId("diagram");

  constructor(choose) {
    this.choose = choose;
    const keys = {
      ArrowLeft: () => this.pan(PAN_PIXELS, 0),
      ArrowRight: () => this.pan(-PAN_PIXELS, 0),
      ArrowUp: () => this.pan(0, PAN_PIXELS),
      ArrowDown: () => this.pan(0, -PAN_PIXELS),
      "+": (byId("zoom-in").onclick = () => this.zoom(ZOOM_STEP)),
      "=": () => this.zoom(ZOOM_STEP),
      "-": (byId("zoom-out").onclick = () => this.zoom(1 / ZOOM_STEP)),
      0: (byId("zoom-fit").onclick = () => this.move(null)),
    };
    this.canvas.onkeydown = (event) => {
      if (!Object.hasOwn(keys, event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    };
    this.canvas.onwheel = (event) => {
      event.preventDefault();
      this.zoom(2 ** (-event.deltaY / (event.deltaMode ? 10 : 300)), event.offsetX, event.offsetY);
    };
    this.canvas.onpointerdown = (down) => this.drag(down);
  }

  load(grid) {
    this.grid = grid && prepare(grid);
    this.view = null;
  }

  show(state, chosen) {
    const row = chosen && this.grid?.index[chosen.table].get(chosen.name);
    Object.assign(this, { state, chosen: row == null ? null : { table: chosen.table, row } });
    this.draw();
  }

  /** Brings a meter, a branch or a bus into view, close enough to read. */
  reveal(table, name) {
    const row = this.grid?.index[table].get(name);
    if (row == null || !this.canvas.clientWidth) return;
    const geometry = this.geometry();
    const at = geometry.of(table, row);
    if (geometry.bars && geometry.shows(at, -8)) return;
    this.pan(geometry.width / 2 - at[0], geometry.height / 2 - at[1]);
    this.zoom(Math.max(1, CLOSE_SCALE / geometry.view.scale));
  }

  geometry() {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    return new Geometry(this.grid, this.view ?? this.whole(), width, height);
  }

  whole() {
    const [[left, right], [bottom, top]] = [extent(this.grid.x), extent(this.grid.y)];
    const fits = [(this.canvas.clientWidth - 200) / (right - left), (this.canvas.clientHeight - 50) / (top - bottom)];
    return { x: (left + right) / 2, y: (bottom + top) / 2, scale: Math.max(0.01, Math.min(160, ...fits)) };
  }

  draw() {
    const [pen] = sheet(this.canvas);
    const drawn = this.grid && this.canvas.clientWidth > 0 && paint(pen, this.geometry(), this.state, this.chosen);
    this.signs = drawn?.signs ?? [];
    const crowded = drawn?.crowded ? ["Zoom in to see critical, exposed and dropped meters."] : [];
    write(byId("notice"), [...(this.state.notices ?? []), ...crowded].join(" "));
  }

  move(view) {
    this.view = view;
    cancelAnimationFrame(this.redraw);
    this.redraw = requestAnimationFrame(() => this.draw());
  }

  pan(dx, dy) {
    if (!this.grid) return;
    const { x, y, scale } = this.geometry().view;
    this.move({ x: x - dx / scale, y: y + dy / scale, scale });
  }

  /** What is at the given point stays there. */
  zoom(factor, atX = this.canvas.clientWidth / 2, atY = this.canvas.clientHeight / 2) {
    if (!this.grid) return;
    const { view, width, height } = this.geometry();
    const scale = Math.min(CLOSEST_SCALE, Math.max(this.whole().scale / 2, view.scale * factor));
    const shift = 1 / view.scale - 1 / scale;
    this.move({ x: view.x + (atX - width / 2) * shift, y: view.y - (atY - height / 2) * shift, scale });
  }

  drag(down) {
    let [last, moved] = [down, false];
    this.canvas.setPointerCapture(down.pointerId);
    this.canvas.onpointermove = (event) => {
      moved ||= Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY) > 4;
      if (!moved) return;
      this.pan(event.clientX - last.clientX, event.clientY - last.clientY);
      last = event;
    };
    this.canvas.onlostpointercapture = () => {
      this.canvas.onpointermove = null;
      if (!moved && this.grid) this.pick(down.offsetX, down.offsetY);
    };
  }

  pick(x, y) {
    const geometry = this.geometry();
    const things = ["buses", "branches"].flatMap((table) =>
      this.grid[table].map((_, row) => ({ table, row, at: geometry.of(table, row) })),
    );
    const distance = ({ at }) => Math.hypot(at[0] - x, at[1] - y);
    const best = [...this.signs, ...things].reduce((a, b) => (distance(b) < distance(a) ? b : a));
    if (distance(best) <= REACH_PIXELS) this.choose(best.table, this.grid[best.table][best.row], false);
  }
}
