// Every mark and its meaning: the count of each under the diagram, and the legend that explains them.

import { byId, capitalised, element, link, number, sync, write } from "./dom.js";
import { newSign, showSign, SIGNS } from "./signs.js";

const mark = (table, meaning, word) => ({ table, meaning, word });

/** The gravest first. */
export const MARKS = {
  bad: mark("meters", "Its reading is further from the estimate than noise explains."),
  ambiguous: mark("meters", "One meter of its group is bad, and the readings cannot say which."),
  jumped: mark("meters", "Its reading has jumped, and the other meters cannot check it."),
  suspect: mark("branches", "The opposite status, of the branch or of a switch in its bay, would explain the readings better."),
  unobservable: mark("buses", "The meters that report do not determine its voltage."),
  high: mark("buses", "Its voltage rose above its limit by more than noise explains, and is not back.", "high voltage"),
  low: mark("buses", "Its voltage fell below its limit by more than noise explains, and is not back.", "low voltage"),
  doubtful: mark("buses", "The estimate in the hatched area may be wrong beyond its error bars."),
  overloaded: mark("branches", "Its flow rose above its rating, and is not back."),
  open: mark("branches", "It is open, at one end or both."),
  assumed: mark("branches", "Its position is not known, and the readings cannot tell."),
  pseudo: mark("buses", "Its voltage rests on assumed loads, since too few meters report.", "pseudo-measured"),
  dead: mark("buses", "It has no voltage."),
  critical: mark("meters", "No other meter checks it, so an error in it cannot be seen."),
  exposed: mark("meters", "Too few meters outvote it, so a gross error in it can still bias the estimate."),
  dropped: mark("meters", "The first fit leaves it out. A refined estimate still uses it if it is sound."),
  leverage: mark("meters", "At full weight, one gross error in it would pull the estimate along.", "leverage point"),
  missing: mark("meters", "It has no usable reading in this snapshot."),
};

/** The marks that the diagram shows. */
export const DRAWN = Object.fromEntries(Object.entries(MARKS).filter(([name]) => name in SIGNS));

export function showLegend(marks, list) {
  const present = Object.entries(DRAWN).filter(([name]) => marks?.[name].length);
  const make = ([name, { table, meaning }]) => {
    const button = Object.assign(link("", () => list(table, name)), { title: meaning });
    button.append(newSign(), element("span"));
    return element("li", {}, button);
  };
  sync(byId("legend"), present, ([name]) => name, make, (item, [name, { word }]) => {
    showSign(item.querySelector("canvas"), name);
    write(item.querySelector("span"), `${number(marks[name].length)} ${word ?? name}`);
  });
}

export function startLegend() {
  byId("explain").onclick = () => {
    const items = Object.entries(MARKS).map(([name, { table, meaning, word }]) => {
      const sign = newSign();
      if (name in SIGNS) showSign(sign, name);
      const title = `${capitalised(word ?? name)} ${word ? "" : { meters: "meter", branches: "branch", buses: "bus" }[table]}`.trim();
      return element("li", {}, sign, element("p", {}, element("strong", {}, `${title}. `), meaning));
    });
    byId("marks").replaceChildren(...items);
    byId("meanings").showModal();
  };
}
