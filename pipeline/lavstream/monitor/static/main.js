// Asks the server for the state, draws it, and asks again. Nothing is pushed, so nothing piles up.

import { Diagram } from "./diagram.js";
import { byId, duration } from "./dom.js";
import { Events } from "./events.js";
import { showHealth } from "./health.js";
import { showLegend, startLegend } from "./legend.js";
import { showDetail, showFindings, showGrids, showProfile, showStream, showVerdict } from "./panels.js";
import { startSearch } from "./search.js";
import { readColours } from "./signs.js";
import { FRESH, Table } from "./table.js";
import { startZone } from "./time.js";
import { LATEST, Timeline } from "./timeline.js";

const PAUSE_MS = 500;
const LOST_MS = 5000;
const GIVE_UP_MS = 20_000;
const NO_ANSWER = "The server does not answer.";

const grid = new URLSearchParams(location.search).get("grid") ?? "";
const query = { ...FRESH, ...LATEST, grid, table: "meters", chosen_table: "", chosen: "", span: 0, health: false };
let view = "diagram";
let shown = { state: { grids: [] }, query: { ...query } };
let heard = performance.now();
let askedAt = heard;
let failure = "";
let wake = () => {};

function ask(changes) {
  Object.assign(query, changes);
  wake();
}

function choose(table, name, reveal = true) {
  if (reveal) diagram.reveal(table, name);
  ask({ chosen_table: table, chosen: name });
}

function openGrid(grid) {
  history.replaceState(null, "", `?${new URLSearchParams({ grid })}`);
  ask({ ...FRESH, ...LATEST, grid, chosen_table: "", chosen: "" });
}

function openView(name) {
  view = name;
  for (const tab of byId("views").children) tab.ariaPressed = tab.value === view;
  for (const part of document.querySelectorAll("[data-view]")) part.hidden = part.dataset.view !== view;
  ask({ health: view === "health" });
  show();
}

/** Not a relative address: that would repeat any password in the page's own, which fetch refuses. */
function address(path, parameters = {}) {
  const given = Object.entries(parameters).filter(([, value]) => value !== null);
  return new URL(`${path}?${new URLSearchParams(given)}`, location.origin + location.pathname);
}

/** Gives why it failed, or nothing. */
async function acknowledge(events) {
  const body = JSON.stringify({ grid: shown.state.grid, events });
  const request = { method: "POST", headers: { "Content-Type": "application/json" }, body, signal: AbortSignal.timeout(LOST_MS) };
  const response = await fetch(address("api/acknowledge"), request).catch(() => null);
  wake();
  return response?.ok ? "" : response ? answer(response) : NO_ANSWER;
}

const answer = ({ status, statusText }) => `The server answers ${status} ${statusText}.`;
const diagram = new Diagram(choose);
const table = new Table(ask, choose);
const timeline = new Timeline(ask);
const events = new Events(choose, (time) => timeline.go(time, "from"), acknowledge);

/** Gives null, and notes the failure, if there is no good answer. */
async function get(path, parameters) {
  askedAt = performance.now();
  try {
    const response = await fetch(address(path, parameters), { signal: AbortSignal.timeout(GIVE_UP_MS) });
    if (response.ok) return await response.json();
    failure = answer(response);
  } catch {
    failure = NO_ANSWER;
  } finally {
    askedAt = null;
  }
  return null;
}

/** This runs by the clock too: a server that hangs must look no better than one that is gone. */
function showStatus() {
  const { verdict, stream, grid, past } = shown.state;
  const silence = (performance.now() - heard) / 1000;
  const lost = failure !== "" || (askedAt !== null && performance.now() - askedAt > LOST_MS);
  document.body.classList.toggle("stale", lost || Boolean(stream?.stalled && !past));
  document.body.classList.toggle("past", Boolean(past));
  if (lost) {
    const text = `${failure || NO_ANSWER} All that is shown is at least ${duration(silence)} old.`;
    showVerdict({ level: "alarm", title: "Connection lost", text }, grid);
  } else if (verdict) showVerdict(verdict, grid, past, stream?.replay);
  showStream(stream && { ...stream, stalled: stream.stalled || lost, age: stream.age == null ? null : stream.age + (lost ? silence : 0) });
  const unknown = { level: "alarm", title: "Connection lost" };
  showGrids(shown.state.grids.map((each) => (lost ? { ...each, verdict: unknown } : each)), grid, openGrid);
}

function show() {
  const { state } = shown;
  const drawn = diagram.grid?.version === state.diagram ? diagram.grid : null;
  showStatus();
  timeline.show(state);
  showFindings(state, choose, () => openView("health"));
  events.show(state);
  showLegend(state.marks, (table, mark) => ask({ ...FRESH, table, mark }));
  showDetail(state, (time) => timeline.go(time, "from"));
  if (view === "profile") showProfile(state.profile ?? drawn, state, choose);
  showHealth(state, shown.query.health && view === "health", choose);
  table.show(state.table, { ...shown.query, text: query.text, mark: query.mark });
  diagram.show(state, state.detail);
}

async function refresh() {
  const asked = { ...query };
  const state = await get("api/state", asked);
  if (!state) return showStatus();
  [shown, heard, failure] = [{ state, query: asked }, performance.now(), ""];
  if (asked.at !== null && ["at", "seek", "span"].every((name) => asked[name] === query[name])) {
    // Stay on the frame that was found, and hold the slider's period still.
    if (state.past) Object.assign(query, { at: state.past.time, seek: "at", end: state.period[1] });
    else if (asked.seek === "after") Object.assign(query, LATEST);
  }
  const outdated = (diagram.grid?.version ?? null) !== (state.diagram ?? null);
  if (outdated) diagram.load(null);
  show();
  if (!outdated || !state.diagram) return;
  const grid = await get("api/diagram", { grid: state.grid });
  if (grid?.version === state.diagram) diagram.load(grid);
  show();
}

async function follow() {
  for (;;) {
    let woken = false;
    wake = () => (woken = true);
    try {
      await refresh();
    } catch (error) {
      failure = "The page could not be drawn.";
      reportError(error);
      showStatus();
    }
    if (!woken) await new Promise((resolve) => setTimeout((wake = resolve), PAUSE_MS));
  }
}

function startTheme() {
  const system = matchMedia("(prefers-color-scheme: dark)");
  const apply = () => {
    const theme = localStorage.getItem("lavstream-theme") ?? (system.matches ? "dark" : "light");
    document.documentElement.dataset.theme = theme;
    byId("theme").ariaPressed = theme === "dark";
    readColours();
    show();
  };
  byId("theme").onclick = () => {
    localStorage.setItem("lavstream-theme", document.documentElement.dataset.theme === "dark" ? "light" : "dark");
    apply();
  };
  system.onchange = apply;
  apply();
}

function startDialogs() {
  for (const button of document.querySelectorAll("[data-close], dialog a")) button.onclick = () => button.closest("dialog").close();
  for (const button of document.querySelectorAll("[data-export]")) {
    button.onclick = () => {
      const { grid, formats = [] } = shown.state;
      for (const format of ["xlsx", "csv"]) {
        byId(`as-${format}`).href = address("api/export", { ...query, grid, export: button.dataset.export, format });
        byId(`as-${format}`).parentNode.hidden = !formats.includes(format);
      }
      byId("formats").showModal();
    };
  }
}

for (const tab of byId("views").children) tab.onclick = () => openView(tab.value);
startZone(show);
startTheme();
openView(view);
startDialogs();
startLegend();
startSearch(diagram, choose);
addEventListener("resize", show);
document.addEventListener("visibilitychange", () => wake());
setInterval(showStatus, 1000);
follow();
