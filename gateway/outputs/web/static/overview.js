// The verdict, the broker, the spool and the buses.

import { byId, fill, fromTemplate, setState, setText, showList } from "./dom.js";
import { bytes, count, joined, number, spaced } from "./words.js";

const FOLDED_BUSES = 6;
const BUSY = 0.85;
const BUS_STATES = {
  stalled: ["bad", "Stalled"],
  down: ["bad", "No answer"],
  waiting: ["waiting", "Starting"],
  up: ["good", "Up"],
  not_polled: ["waiting", "Not polled"],
};
const ERRORS = {
  timeout: ["timeout"],
  disconnected: ["connection failure"],
  bad_reply: ["bad reply", "bad replies"],
  exception: ["exception"],
};

export function showVerdict({ level, headline, findings = [], more = 0 }, summary, onPick) {
  byId("verdict").dataset.level = level;
  setText(byId("headline"), headline);
  setText(byId("summary"), summary);
  const rest = more ? [{ level: "waiting", title: `and ${number(more)} more` }] : [];
  showList(byId("findings"), [...findings, ...rest], {
    key: (finding) => finding.title,
    create: fromTemplate("finding"),
    update(item, finding) {
      item.dataset.level = finding.level;
      fill(item, { ".title": finding.title, ".detail": finding.detail });
      const title = item.querySelector(".title");
      title.disabled = !finding.subject;
      title.onclick = () => onPick(finding.subject);
    },
  });
}

export function summarise({ devices, qualities }) {
  const { online = 0, offline = 0, waiting = 0 } = devices;
  const { good = 0, uncertain = 0, bad = 0 } = qualities;
  const share = (some, all, noun) => (some < all ? `${number(some)} of ` : "") + count(all, noun);
  return joined(
    `${share(online, online + offline + waiting, "device")} online`,
    `${share(good, good + uncertain + bad, "value")} good`,
  );
}

export function showDelivery({ broker, spool, sparkplug }) {
  const services = [
    { name: "Broker", state: connection(broker), note: broker.url },
    sparkplug && { name: "Sparkplug", ...edgeNode(sparkplug) },
    { name: "Spool", ...store(spool, broker) },
  ];
  showList(byId("delivery"), services.filter(Boolean), {
    key: (service) => service.name,
    create: fromTemplate("service"),
    update(section, { name, state, note, share }) {
      fill(section, { h2: name, ".note": note });
      setState(section.querySelector(".state"), state);
      const meter = section.querySelector(".meter");
      meter.hidden = !share;
      setMeter(meter, share ?? 0);
    },
  });
}

export function showBuses(buses, unfolded) {
  const foldable = buses.length > FOLDED_BUSES;
  const rank = (bus) => Object.keys(BUS_STATES).indexOf(bus.state);
  const sorted = foldable ? [...buses].sort((a, b) => rank(a) - rank(b)) : buses;
  showList(byId("buses"), unfolded ? sorted : sorted.slice(0, FOLDED_BUSES), {
    key: (bus) => bus.name,
    create: fromTemplate("bus"),
    update: showBus,
  });
  byId("all-buses").hidden = !foldable;
  setText(byId("all-buses"), unfolded ? "Show fewer" : `Show all ${number(buses.length)} buses`);
}

function showBus(section, bus) {
  const troubles = joined(
    ...Object.entries(bus.errors).map(([why, n]) => n && count(n, ...(ERRORS[why] ?? [spaced(why)]))),
    bus.missed_polls && count(bus.missed_polls, "missed poll"),
    bus.waiting_commands && count(bus.waiting_commands, "waiting command"),
  );
  const plainUdp = bus.framing === "tcp" && bus.port.startsWith("udp://");
  fill(section, {
    h3: bus.name,
    ".port": joined(!plainUdp && bus.framing.toUpperCase(), bus.port),
    ".load": `${Math.round(100 * bus.load)}% load`,
    ".requests": `${count(bus.requests, "request")} ·`,
    ".errors": troubles || "no errors",
    ".share": bus.share && sharing(bus.share),
  });
  section.querySelector(".errors").classList.toggle("some", Boolean(troubles));
  setState(section.querySelector(".state"), BUS_STATES[bus.state]);
  setMeter(section.querySelector(".meter"), bus.load);
}

function sharing({ listen, writes, clients, requests, closed, fault }) {
  if (fault) return `Cannot be shared on ${listen}: ${fault}`;
  const counts = joined(
    count(clients, "client"),
    requests && count(requests, "request"),
    closed && `${number(closed)} closed`,
  );
  return `Shared on ${listen}, ${writes ? "writes too" : "for reads"}\n${counts}`;
}

function setMeter(meter, share) {
  meter.firstElementChild.style.width = `${100 * Math.min(share, 1)}%`;
  meter.classList.toggle("high", share > BUSY);
}

function connection({ connected, fault }) {
  if (connected) return ["good", "Connected"];
  return fault ? ["bad", "Disconnected"] : ["waiting", "Connecting"];
}

function edgeNode(node) {
  const unborn = node.primary_host_online === false ? ["warn", "No host"] : ["waiting", "Starting"];
  const { backlog, dropped } = node.spool;
  return {
    state: node.connected && !node.born ? unborn : connection(node),
    note: joined(backlog && `${number(backlog)} waiting`, dropped && `${number(dropped)} dropped`),
  };
}

function store(spool, broker) {
  // With a healthy broker, a few messages are always on their way and none is on the disk.
  const waiting = spool.backlog > 0 && (spool.size > 0 || !broker.connected);
  let state = waiting ? ["warn", `${number(spool.backlog)} waiting`] : ["good", "Empty"];
  if (spool.fault) state = ["bad", "Failed"];
  const room = spool.max_size ? `${bytes(spool.size)} of ${bytes(spool.max_size)}` : "In memory only";
  const note = joined(room, spool.dropped && `${number(spool.dropped)} dropped`);
  return { state, note, share: spool.max_size && spool.size / spool.max_size };
}
