// Times as text, in the browser's zone or in UTC. A time is ISO 8601 text, or milliseconds since 1970.

import { byId } from "./dom.js";

const DAY_MS = 86_400_000;
const isUtc = () => localStorage.getItem("lavstream-zone") === "utc";
const offsetMinutes = (date) => (isUtc() ? 0 : -date.getTimezoneOffset());

/** As in 2026-03-01 14:05:09.020. */
export function exact(time) {
  const date = new Date(time);
  return new Date(+date + 60_000 * offsetMinutes(date)).toISOString().slice(0, -1).replace("T", " ");
}

export const dated = (time) => exact(time).slice(0, -4);

/** The time of day alone, if it is on the same day as `other`. */
export const beside = (time, other) => dated(time).slice(dated(time).slice(0, 10) === dated(other).slice(0, 10) ? 11 : 0);

/** Enough to tell the ends of a period apart. */
export function brief(time, periodMs) {
  return periodMs > 300 * DAY_MS ? dated(time).slice(0, 10) : periodMs > DAY_MS / 2 ? dated(time).slice(5, 16) : dated(time).slice(11);
}

/** Reads a date and a time, or a time alone, which is on the day of `other`. Gives NaN for anything else. */
export function parse(text, other) {
  const found = /^(?:(\d{4}-\d\d-\d\d)[ T])?(\d\d?):(\d\d(?::\d\d(?:\.\d+)?)?)$/.exec(text.trim());
  if (!found) return NaN;
  return Date.parse(`${found[1] ?? exact(other).slice(0, 10)}T${found[2].padStart(2, "0")}:${found[3]}${isUtc() ? "Z" : ""}`);
}

/** Names the zone as it is at the time that is shown, which summer time may make differ from now. */
export function zoneAt(time) {
  const minutes = offsetMinutes(new Date(time));
  const offset = `${minutes < 0 ? "−" : "+"}${Math.floor(Math.abs(minutes) / 60)}${minutes % 60 ? `:${Math.abs(minutes) % 60}` : ""}`;
  return isUtc() ? "UTC" : `Local time, UTC${offset}`;
}

export function startZone(redraw) {
  byId("zone").onclick = () => {
    localStorage.setItem("lavstream-zone", isUtc() ? "local" : "utc");
    redraw();
  };
}
