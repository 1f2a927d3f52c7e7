// The latest warnings and errors of the log.

import { byId, fill, fromTemplate, setState, showList } from "./dom.js";
import { duration, joined, number } from "./words.js";

const LEVELS = { warning: ["warn", "Warning"], error: ["bad", "Error"] };

export function showWarnings(warnings) {
  showList(byId("warnings"), warnings, {
    key: (warning) => warning.message,
    create: fromTemplate("warning"),
    update(item, { message, level, time, age, times }) {
      fill(item, {
        ".message": message,
        time: joined(`${duration(age)} ago`, times > 1 && `${number(times)} times`),
      });
      item.querySelector("time").title = new Date(1000 * time).toLocaleString("en-GB");
      setState(item.querySelector(".state"), LEVELS[level]);
    },
  });
  byId("warnings").hidden = !warnings.length;
  byId("no-warnings").hidden = warnings.length > 0;
}
