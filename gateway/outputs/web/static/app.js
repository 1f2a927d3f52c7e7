// Asks the gateway once a second while the page is in view, and says so when it gets no answer.

import { byId, setState, setText } from "./dom.js";
import { showBusChoice, showFrames } from "./frames.js";
import { showBuses, showDelivery, showVerdict, summarise } from "./overview.js";
import { forgetTrends, showAges, showValues } from "./values.js";
import { showWarnings } from "./warnings.js";
import { duration } from "./words.js";

const PERIOD = 1000;
const TIMEOUT = 3000;
const TITLE_MARKS = { good: "✓", warn: "!", bad: "✕", waiting: "…" };

const view = {
  tab: "values",
  filter: new URLSearchParams(location.search).get("filter") ?? "",
  problems: false,
  page: 0,
  unfolded: new Set(),
  chosen: "", // device/tag
  allBuses: false,
  paused: false,
};
let last = null; // the latest answer
let heardAt = 0; // by Date.now(), which unlike performance.now() runs on while a laptop sleeps
let trendsUpTo = null; // the page has the trends of its rows up to this time of the gateway's
let asking = null;
let timer = null;

function address() {
  const { tab, filter, problems, page, unfolded, chosen } = view;
  const since = trendsUpTo && { since: trendsUpTo };
  const queries = {
    values: { problems, filter, page, unfolded: [...unfolded], chosen, ...since },
    frames: { problems, bus: byId("bus").value },
    warnings: {},
  };
  return `api/${tab}?${new URLSearchParams(queries[tab])}`;
}

async function refresh() {
  clearTimeout(timer);
  asking?.abort();
  asking = null;
  if (document.hidden) return;
  const mine = (asking = new AbortController());
  const deadline = setTimeout(() => mine.abort(), TIMEOUT);
  const answer = await fetch(address(), { signal: mine.signal })
    .then((response) => (response.ok ? response.json() : null))
    .catch(() => null);
  clearTimeout(deadline);
  if (mine !== asking) return;
  timer = setTimeout(refresh, PERIOD);
  if (answer) show(answer);
  else showLost();
}

function show(answer) {
  if (answer.epoch !== last?.epoch || document.body.dataset.contact !== "live") forgetTrends();
  last = answer;
  setText(byId("gateway-id"), answer.id);
  setText(byId("version"), `tagbridge ${answer.version}`);
  showVerdict(answer.verdict, summarise(answer), lookAt);
  showDelivery(answer);
  showBuses(answer.buses, view.allBuses);
  setText(byId("warning-count"), answer.warning_count || "");
  if (answer.values) {
    view.page = answer.values.page;
    showValues(answer.values, view, { onFold: fold, onChoose: choose });
    trendsUpTo = answer.now;
  } else if (answer.warnings) {
    showWarnings(answer.warnings);
  } else {
    showBusChoice(answer.buses);
    if (!view.paused) showFrames(answer.frames, view);
  }
  for (const part of document.querySelectorAll("[data-view]")) {
    part.hidden = !part.dataset.view.split(" ").includes(view.tab);
  }
  // Last, so that a page that could not be drawn is never called live.
  heardAt = Date.now();
  setContact("live", ["good", "Live"], TITLE_MARKS[answer.verdict.level]);
}

function showLost() {
  const silence = Math.max(0, Date.now() - heardAt) / 1000;
  const summary = last
    ? `Last heard ${duration(silence)} ago, so nothing here is live. Still trying.`
    : "It has not answered yet. Still trying.";
  setContact("lost", ["bad", "No contact"], TITLE_MARKS.bad);
  showVerdict({ level: "bad", headline: "No contact with the gateway" }, summary);
  showAges(silence);
}

/** After the page was hidden or the computer slept, its values are old until the next answer. */
function showWaiting() {
  setContact("waiting", ["waiting", "Connecting"], "");
  showVerdict({ level: "waiting", headline: "Asking the gateway" }, "");
}

function setContact(contact, state, mark) {
  document.body.dataset.contact = contact;
  if (contact !== "live") trendsUpTo = null;
  setState(byId("contact"), state);
  document.title = `${mark} ${last ? `${last.id} · ` : ""}tagbridge`.trim();
}

function change(changes) {
  Object.assign(view, { paused: false }, changes);
  trendsUpTo = null;
  if (byId("filter").value !== view.filter) byId("filter").value = view.filter;
  const pressed = {
    "show-values": view.tab === "values",
    "show-frames": view.tab === "frames",
    "show-warnings": view.tab === "warnings",
    problems: view.problems,
    pause: view.paused,
  };
  for (const [id, on] of Object.entries(pressed)) byId(id).setAttribute("aria-pressed", on);
  const query = view.filter ? `?${new URLSearchParams({ filter: view.filter })}` : "";
  history.replaceState(null, "", location.pathname + query);
  refresh();
}

function lookAt(filter) {
  change({ tab: "values", filter, page: 0 });
  document.querySelector("main").scrollIntoView({ block: "nearest" });
}

function fold(device) {
  if (!view.unfolded.delete(device)) view.unfolded.add(device);
  change({});
}

function choose(tag) {
  change({ chosen: view.chosen === tag ? "" : tag });
}

function turnPage(by) {
  change({ page: Math.max(0, view.page + by) });
  document.querySelector("main").scrollIntoView();
}

byId("show-values").onclick = () => change({ tab: "values" });
byId("show-frames").onclick = () => change({ tab: "frames" });
byId("show-warnings").onclick = () => change({ tab: "warnings" });
byId("problems").onclick = () => change({ problems: !view.problems, page: 0 });
byId("pause").onclick = () => change({ paused: !view.paused });
byId("all-buses").onclick = () => change({ allBuses: !view.allBuses, paused: view.paused });
byId("previous").onclick = () => turnPage(-1);
byId("next").onclick = () => turnPage(1);
byId("filter").oninput = (event) => change({ filter: event.target.value, page: 0 });
byId("bus").onchange = () => change({});

document.addEventListener("visibilitychange", () => {
  if (document.hidden) showWaiting();
  refresh();
});
setInterval(() => {
  const slept = Date.now() - heardAt > 2 * PERIOD + TIMEOUT;
  if (slept && document.body.dataset.contact === "live") showWaiting();
}, PERIOD / 4);

change({ filter: view.filter.slice(0, byId("filter").maxLength) });
