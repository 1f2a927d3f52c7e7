// A trend is a list of [time, level], with null for a level where the tag had no value.

const POINTS = 60;
const SPACING = 0.5; // typing in the filter asks more often than a trend needs
const [LEFT, RIGHT, TOP, BOTTOM, FLOOR] = [1, 97, 4, 20, 24];

/** The gateway may keep less of a trend than is shown, so the older points stay here. */
export function extend(known, fresh) {
  const points = [];
  for (const point of [...known.filter(([time]) => time < fresh[0][0]), ...fresh]) {
    if (points.length > 1 && points.at(-1)[0] - points.at(-2)[0] < SPACING) points.pop();
    points.push(point);
  }
  return points.slice(-POINTS);
}

/** Returns the range drawn, or null if there is too little to draw. */
export function draw(svg, points, stepped) {
  const levels = points.map(([, level]) => level).filter((level) => level !== null);
  const paths = { line: "", area: "", tip: "" };
  let range = null;
  if (levels.length && points.length > 1) {
    const [start, end] = [points[0][0], points.at(-1)[0]];
    const [low, high] = [Math.min(...levels), Math.max(...levels)];
    const x = (time) => (LEFT + ((RIGHT - LEFT) * (time - start)) / (end - start)).toFixed(1);
    const height = (level) => (high > low ? (level - low) / (high - low) : 0.5);
    const y = (level) => (BOTTOM - (BOTTOM - TOP) * height(level)).toFixed(1);
    for (const run of unbroken(points)) {
      const steps = run.map(([t, v]) => (stepped ? `H${x(t)}V${y(v)}` : `L${x(t)} ${y(v)}`));
      const line = `M${x(run[0][0])} ${y(run[0][1])}${steps.join("")}`;
      paths.line += line;
      if (high > low) paths.area += `${line}V${FLOOR}H${x(run[0][0])}Z`;
    }
    if (points.at(-1)[1] !== null) paths.tip = `M${x(end)} ${y(points.at(-1)[1])}h0`;
    svg.classList.toggle("flat", high === low);
    range = { low, high, seconds: end - start };
  }
  for (const [name, d] of Object.entries(paths)) svg.querySelector(`.${name}`).setAttribute("d", d);
  return range;
}

/** No line is drawn across a time that had no value. */
function unbroken(points) {
  const runs = [[]];
  for (const point of points) {
    if (point[1] === null) runs.push([]);
    else runs.at(-1).push(point);
  }
  return runs.filter((run) => run.length);
}
