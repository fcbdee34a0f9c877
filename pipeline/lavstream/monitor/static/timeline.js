// The bar that goes back in time: a slider with the events on it, steps of one frame, and a time to type.

import { byId, write } from "./dom.js";
import { colours, drawSign, sheet, signOf } from "./signs.js";
import { brief, exact, parse, zoneAt } from "./time.js";

export const LATEST = { at: null, seek: "at", end: null };
const THUMB_PIXELS = 8;

export class Timeline {
  /** The time of the frame that is shown, and the slider's ends, as the server wrote them. */
  time = null;
  period = null;
  dragging = false;
  typing = false;

  constructor(ask) {
    this.ask = ask;
    const [slider, field] = [byId("slider"), byId("time")];
    byId("earlier").onclick = () => this.step("before");
    byId("later").onclick = () => this.step("after");
    byId("latest").onclick = () => ask(LATEST);
    byId("span").onchange = ({ target }) => ask({ span: target.value, end: null });
    slider.onpointerdown = () => (this.dragging = true);
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => (this.dragging = false));
    slider.oninput = () => {
      if (!this.period) return;
      const [start, end] = this.period.map(Date.parse);
      const share = slider.value / slider.max;
      this.go(share === 0 ? this.period[0] : share === 1 ? this.period[1] : start + (end - start) * share, "at");
    };
    slider.onkeydown = (event) => {
      const seek = { ArrowLeft: "before", ArrowRight: "after" }[event.key];
      if (!seek) return;
      event.preventDefault();
      this.step(seek);
    };
    field.onfocus = field.oninput = () => (this.typing = true);
    field.onblur = () => Object.assign(this, { typing: false });
    field.onkeydown = ({ key }) => {
      if (key === "Escape") field.blur();
      if (key !== "Enter") return;
      const time = parse(field.value, this.time ?? Date.now());
      field.ariaInvalid = this.typing = Number.isNaN(time);
      // The frame's own time may have microseconds, which the field does not show.
      if (!this.typing) this.go(new Date(time).toISOString().replace("Z", "999Z"), "at");
    };
  }

  go(time, seek) {
    this.ask({ at: typeof time === "string" ? time : new Date(time).toISOString(), seek, end: this.period?.[1] ?? null });
  }

  step(seek) {
    if (this.time) this.go(this.time, seek);
  }

  show({ past, period = null, stream, events = [] }) {
    Object.assign(this, { period, time: past?.time ?? stream?.time ?? (period && period[1]) });
    const [start, end] = period?.map(Date.parse) ?? [0, 0];
    const share = (time) => (end > start ? (Date.parse(time) - start) / (end - start) : 1);
    const [slider, field] = [byId("slider"), byId("time")];
    write(byId("zone"), zoneAt(this.time ?? Date.now()));
    write(byId("period-start"), period ? brief(start, end - start) : "");
    write(byId("period-end"), period ? brief(end, end - start) : "");
    write(byId("latest"), stream?.replay ? "Latest" : "Live");
    byId("latest").ariaDisabled = byId("later").ariaDisabled = !past;
    slider.ariaValueText = this.time ? exact(this.time) : "";
    if (!this.typing) Object.assign(field, { value: slider.ariaValueText, ariaInvalid: false });
    if (!this.dragging) slider.value = slider.max * (past ? share(past.time) : 1);

    const [pen, width, height] = sheet(byId("ticks"));
    Object.assign(pen, { fillStyle: colours.wire }).fillRect(THUMB_PIXELS / 2, height / 2 - 1, width - THUMB_PIXELS, 2);
    for (const event of period ? events.toReversed() : []) {
      const x = THUMB_PIXELS / 2 + share(event.time) * (width - THUMB_PIXELS);
      if (share(event.time) < 0 || share(event.time) > 1) continue;
      if (event.level === "normal") pen.fillRect(x - 1, height / 2 - 6, 2, 12);
      else drawSign(pen, signOf(event.level), Math.min(width - 6, Math.max(6, x)), height / 2, 12);
    }
  }
}
