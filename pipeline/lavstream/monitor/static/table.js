// The table of meters, branches or buses. The server sorts, filters and pages it.

import { byId, element, link, number, sync, write } from "./dom.js";
import { levelOf } from "./signs.js";

export const FRESH = { text: "", mark: "", sort: "", descending: false, start: 0 };

export class Table {
  /** `ask` changes the query, and `choose` picks a row. */
  constructor(ask, choose) {
    Object.assign(this, { ask, choose });
    for (const tab of byId("tabs").children) tab.onclick = () => ask({ ...FRESH, table: tab.value });
    byId("filter").oninput = ({ target }) => ask({ text: target.value, start: 0 });
    byId("mark").onchange = ({ target }) => ask({ mark: target.value, start: 0 });
    byId("rows").onkeydown = (event) => {
      const row = event.target.closest("tr");
      const next = { ArrowDown: row.nextElementSibling, ArrowUp: row.previousElementSibling }[event.key];
      if (!next) return;
      event.preventDefault();
      next.querySelector("button").focus();
    };
  }

  show(page, query) {
    const { columns = [], marks = [], rows = [], found = 0, start = 0, step = 0 } = page ?? {};
    for (const tab of byId("tabs").children) tab.ariaPressed = tab.value === query.table;
    const options = [["", "All"], ["flagged", "Any flag"], ...marks.map((mark) => [mark, mark])];
    sync(byId("mark"), options, ([value]) => value, ([value, text]) => element("option", { value }, text));
    if (byId("mark").value !== query.mark) byId("mark").value = query.mark;
    if (byId("filter").value !== query.text) byId("filter").value = query.text;
    write(byId("range"), found ? `${number(start + 1)}–${number(start + rows.length)} of ${number(found)}` : "None");
    for (const [id, to] of [["previous", start - step], ["next", start + step]]) {
      const possible = to >= 0 && to < found;
      Object.assign(byId(id), { ariaDisabled: !possible, onclick: () => possible && this.ask({ start: to }) });
    }
    this.showHead([...columns, ["Flags", false]], query);
    this.showRows(rows, columns, query);
  }

  showHead(columns, query) {
    sync(byId("columns"), columns, ([label]) => `${query.table} ${label}`,
      ([label, numeric]) => element("th", { scope: "col", className: numeric ? "numeric" : "" }, link(label)),
      (cell, [label]) => {
        const sorted = label === (query.sort || "Flags");
        cell.ariaSort = sorted ? (query.descending ? "descending" : "ascending") : null;
        cell.firstChild.onclick = () => this.ask({ sort: label, descending: sorted && !query.descending, start: 0 });
      });
  }

  /** Only one row is a stop for Tab; the arrow keys reach the others. */
  showRows(rows, columns, query) {
    const { table } = query;
    const isChosen = ({ name }) => query.chosen_table === table && query.chosen === name;
    const stop = rows.find(isChosen) ?? rows[0];
    const cell = (className) => element("td", { className }, element("span"), element("small"));
    const make = ({ name }) =>
      element("tr", { onclick: () => this.choose(table, name) },
        element("th", { scope: "row" }, link(name)),
        ...columns.slice(1).map(([, numeric]) => cell(numeric ? "numeric" : "")),
        cell("flags"));
    sync(byId("rows"), rows, ({ name }) => `${table} ${columns.length} ${name}`, make, (node, row) => {
      Object.assign(node, { className: levelOf(row.marks), ariaCurrent: isChosen(row) });
      node.querySelector("button").tabIndex = row === stop ? 0 : -1;
      [...row.cells, row.marks.slice(0, 2).join(", ")].forEach((text, k) => {
        const [value, bar] = columns[k + 1]?.[1] ? text.split(" ± ") : [text];
        write(node.cells[k + 1].firstChild, value);
        write(node.cells[k + 1].lastChild, bar ? ` ±${bar}` : "");
      });
    });
  }
}
