// The devices and their values.

import { showDetails } from "./details.js";
import { byId, fill, fromTemplate, setState, setText, showList } from "./dom.js";
import { draw, extend } from "./trend.js";
import { count, duration, joined, number, spaced } from "./words.js";

const DEVICE_STATES = {
  online: ["good", "Online"],
  offline: ["bad", "Offline"],
  waiting: ["waiting", "Waiting"],
  not_polled: ["waiting", "Not polled"],
};
const LEVELS = { good: "good", uncertain: "warn", bad: "bad" };

/** By row element: its `age` when last heard of, and its `trend`. */
let memory = new WeakMap();

export function forgetTrends() {
  memory = new WeakMap();
}

export function showValues(values, view, actions) {
  showList(byId("devices"), values.devices, {
    key: (device) => device.name,
    create: fromTemplate("device"),
    update: (card, device) => showDevice(card, device, view.unfolded.has(device.name), actions),
  });
  byId("no-values").hidden = values.devices.length > 0;
  const calm = view.problems && !view.filter;
  setText(byId("no-values"), calm ? "No value has a problem." : "Nothing matches the filter.");
  byId("pager").hidden = values.pages < 2;
  setText(byId("page"), `Page ${values.page + 1} of ${values.pages}`);
  byId("previous").disabled = values.page === 0;
  byId("next").disabled = values.page + 1 >= values.pages;
}

/** Values go on ageing while the gateway is silent. */
export function showAges(secondsOfSilence) {
  for (const row of byId("devices").querySelectorAll(".row")) {
    const age = memory.get(row)?.age;
    if (age !== undefined) setText(row.querySelector(".age"), duration(age + secondsOfSilence));
  }
}

function showDevice(card, device, unfolded, { onFold, onChoose }) {
  card.dataset.state = device.state;
  card.classList.toggle("unfolded", unfolded);
  fill(card, {
    h2: device.name,
    "header .note": joined(device.model, device.bus, `unit ${device.unit_id}`),
    ".fault": device.fault && (device.state === "offline" ? "" : "Latest error: ") + device.fault,
  });
  setState(card.querySelector(".state"), DEVICE_STATES[device.state]);
  card.querySelector(".fault").hidden = !device.fault;
  showList(card.querySelector(".rows"), device.rows, {
    key: (row) => row.name,
    create: fromTemplate("row"),
    update(element, row) {
      showRow(element, row);
      showDetails(element, row.details, row.unit);
      element.onclick = ({ target }) => {
        // Selecting a value or the raw words, to copy them, must not close the panel.
        const selecting = !target.matches(".name") && !getSelection().isCollapsed;
        if (!selecting && !target.closest(".details")) onChoose(`${device.name}/${row.name}`);
      };
    },
  });
  const fold = card.querySelector(".fold");
  const beyond = device.matching - device.rows.length;
  const fewer = joined("Show fewer", beyond && `the filter finds the other ${number(beyond)}`);
  fold.hidden = !device.foldable;
  fold.onclick = () => onFold(device.name);
  setText(fold, unfolded ? fewer : `Show all ${count(device.matching, "value")}`);
}

function showRow(element, row) {
  const known = row.value !== undefined && row.value !== null;
  element.dataset.level = row.late && known ? "warn" : (LEVELS[row.quality] ?? "waiting");
  element.classList.toggle("unknown", !known);
  element.classList.toggle("late", Boolean(row.late));
  fill(element, {
    ".name": row.name,
    ".description": row.description,
    ".value": known ? row.label || row.value : "—",
    ".unit": row.label ? `(${row.value}) ${row.unit}`.trim() : row.unit,
    ".doubt": doubt(row),
    ".age": row.quality && duration(row.age),
  });
  element.querySelector(".tag").title = joined(row.name, row.description);
  const mark = element.querySelector(".quality");
  mark.title = row.late ? "late" : (row.quality ?? "not read yet");

  const trend = row.trend ? extend(memory.get(element)?.trend ?? [], row.trend) : [];
  memory.set(element, { age: row.age, trend });
  const svg = element.querySelector(".trend");
  const range = draw(svg, trend, row.stepped);
  const span = range && `${range.low} to ${range.high} ${row.unit} in ${duration(range.seconds)}`;
  setText(svg.querySelector("title"), span);
}

function doubt({ quality, reason, code, limit, late }) {
  const why = [reason && spaced(reason), code === undefined ? "" : `(${code})`].join(" ").trim();
  return joined(late && "late", quality !== "good" && quality, why, limit && `${limit} limit`);
}
