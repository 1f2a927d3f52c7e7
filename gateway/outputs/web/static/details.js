// How the chosen tag is read, in a panel under its row.

import { fill, fromTemplate, setText, showList } from "./dom.js";

export function showDetails(row, details, unit) {
  let panel = row.querySelector(".details");
  row.classList.toggle("chosen", Boolean(details));
  row.querySelector(".name").setAttribute("aria-expanded", Boolean(details));
  if (!details) return panel?.remove();
  panel ??= row.appendChild(fromTemplate("details")());

  showPairs(panel.querySelector(".keys"), details.keys, ([key, text]) => [key, text]);
  panel.querySelector(".raw").hidden = !details.words;
  setText(panel.querySelector(".words"), details.words?.join(" ") || "not read");
  showPairs(panel.querySelector(".orders"), details.orders, (it) => [
    it.order,
    it.value === null ? "no value" : `${it.value} ${unit}`.trim(),
    it.in_use,
  ]);
  showPairs(panel.querySelector(".uses"), details.uses, (it) => [
    it.name,
    it.words.length ? `${it.place}: ${it.words.join(" ")}` : it.place,
  ]);
}

/** `describe` gives an item's term, its text, and whether it is the one in use. */
function showPairs(section, items, describe) {
  section.hidden = !items.length;
  showList(section.querySelector("dl"), items.map(describe), {
    key: ([term]) => term,
    create: fromTemplate("pair"),
    update(pair, [term, text, inUse = false]) {
      fill(pair, { dt: term, dd: text });
      pair.classList.toggle("in-use", inUse);
    },
  });
}
