// The event list. An event's text leads to its element, and its time to that moment.

import { byId, element, link, number, sync, write } from "./dom.js";
import { newSign, showSign, signOf } from "./signs.js";
import { beside, dated } from "./time.js";

const isNew = ({ level, acknowledged }) => level !== "normal" && !acknowledged;

function course({ time, lasting, until, times, interrupted, acknowledged }) {
  const span = !lasting ? "" : until ? `${interrupted ? "watched " : ""}until ${beside(until, time)}` : "goes on";
  const parts = [span, times > 1 && `${number(times)} times`, acknowledged && `acknowledged ${beside(acknowledged, time)}`];
  return parts.filter(Boolean).map((part) => `, ${part}`).join("");
}

export class Events {
  /** `choose` picks an element, `go` a time, and `send` acknowledges ids and gives why it failed. */
  constructor(choose, go, send) {
    Object.assign(this, { choose, go, send });
  }

  async acknowledge(events) {
    const failure = await this.send(events.map(({ id }) => id));
    write(byId("refused"), failure && `Not acknowledged. ${failure}`);
  }

  show({ events = [], grid }) {
    const waiting = events.filter(isNew);
    Object.assign(byId("acknowledge"), { hidden: !waiting.length, onclick: () => this.acknowledge(waiting) });
    write(byId("acknowledge"), `Acknowledge ${number(waiting.length)}`);
    const make = (event) =>
      element("li", {}, newSign(),
        element("div", {}, event.subject ? link("") : element("span"),
          element("p", { className: "aside" }, element("button", { type: "button", className: "link when", title: "Show this moment" }), element("span"))),
        element("button", { type: "button", ariaLabel: "Acknowledge this event", onclick: () => this.acknowledge([event]) }, "Ack"));
    sync(byId("events"), events, ({ id }) => `${grid} ${id}`, make, (item, event) => {
      const [sign, { firstChild: text, lastChild: { firstChild: when, lastChild: rest } }, button] = item.children;
      item.className = [event.level, event.lasting && !event.until ? "" : "over", isNew(event) ? "new" : ""].join(" ");
      showSign(sign, signOf(event.level));
      write(text, event.text);
      write(when, dated(event.time));
      write(rest, course(event));
      button.hidden = !isNew(event);
      text.onclick = event.subject && (() => this.choose(...event.subject));
      when.onclick = () => {
        this.go(event.time);
        if (event.subject) this.choose(...event.subject);
      };
    });
  }
}
