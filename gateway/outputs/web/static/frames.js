// The latest requests and replies.

import { byId, fill, fromTemplate, setState, setText, showList } from "./dom.js";

const CLOCK = new Intl.DateTimeFormat("en-GB", {
  hour: "2-digit",
  minute: "2-digit",
  second: "2-digit",
  fractionalSecondDigits: 3,
});

export function showFrames(frames, view) {
  showList(byId("frames"), frames, {
    key: (frame) => `${frame.bus} ${frame.time}`,
    create: fromTemplate("frame"),
    update(item, frame) {
      const withheld = frame.sent === undefined;
      item.classList.toggle("withheld", withheld);
      fill(item, {
        time: CLOCK.format(1000 * frame.time),
        ".who": `${frame.bus} · unit ${frame.unit_id}`,
        ".meaning": frame.meaning,
        ".sent": withheld ? "the bytes of a write are not shown" : frame.sent,
        ".received": frame.received,
      });
      setState(item.querySelector(".state"), frame.error ? ["bad", frame.error] : ["good", "ok"]);
    },
  });
  byId("frames").hidden = !frames.length;
  byId("no-frames").hidden = frames.length > 0;
  setText(byId("no-frames"), view.problems ? "No recent request has failed." : "No frames yet.");
}

export function showBusChoice(buses) {
  showList(byId("bus"), ["", ...buses.map((bus) => bus.name)], {
    key: (name) => name,
    create: () => document.createElement("option"),
    update(option, name) {
      option.value = name;
      setText(option, name || "All buses");
    },
  });
}
