// What cleaning did: the tables, the largest changes and the time line. page.js follows it.
"use strict";

const element = (id) => document.getElementById(id);
const colour = (name) => getComputedStyle(document.body).getPropertyValue(`--${name.replace(" ", "-")}`);
const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
const doubles = (text) => new Float64Array(bytes(text).buffer);
const data = JSON.parse(element("data").textContent);
const clock = Object.fromEntries(Object.entries(data.clock).map(([name, text]) => [name, doubles(text)]));
const MOST_LISTED = 8;
// On the time line, later kinds are drawn over earlier ones.
const DRAWING_ORDER = ["missing", "one view", "replaced", "filled", "swapped", "dropped", "cut"];

const rounded = (value) => Number(value.toPrecision(3));
const withUnit = (value) => (value === null ? "–" : `${rounded(value)} ${data.unit ?? ""}`.trim());
const along = (row) => `${(100 * row) / data.frames}%`;

function append(parent, tag, text) {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function appendRow(table, cells) {
  const row = append(element(table), "tr", "");
  for (const text of cells) append(row, "td", text);
}

function appendLink(parent, text, part, row, joint) {
  return Object.assign(append(parent, "a", text), { href: `#part=${part}&row=${row}&joint=${joint}` });
}

// Name a row by the file's own clip, frame number and time.
function momentOf(row) {
  const seconds = clock["time (s)"] ? `, ${clock["time (s)"][row].toFixed(2)} s` : "";
  return `${clock.clip ? `clip ${clock.clip[row]}, ` : ""}frame ${clock.frame[row]}${seconds}`;
}

function showSummary() {
  document.title = element("title").textContent = data.title;
  for (const note of data.notes) append(element("notes"), "li", note);
  const change = (pair, scale, suffix) => (pair.includes(null) ? "–" : pair.map((x) => rounded(scale * x)).join(" → ") + suffix);
  for (const part of data.parts) {
    const counts = ["replaced", "filled", "missing", "swapped", "dropped", "cut"].map((kind) => part.counts[kind].toLocaleString("en"));
    const calm = [change(part.jitter, 1, ` ${data.unit ?? ""}`), change(part.boneVariation, 100, "%")];
    appendRow("summary", [part.name, ...calm, withUnit(part.usualChange), ...counts]);
  }
}

function showChanges() {
  const changes = data.parts.flatMap((part, index) => part.changes.map((change) => ({ ...change, part: index })));
  for (const { part, row, joint, size, kind } of changes.sort((a, b) => b.size - a.size).slice(0, MOST_LISTED)) {
    const item = append(element("changes"), "li", "");
    const where = `${momentOf(row)}: ${data.parts[part].joints[joint]}`;
    if (row < data.frames) appendLink(item, where, part, row, joint);
    else item.append(where);
    item.append(`, by ${withUnit(size)} (${kind === "measured" ? "smoothed" : kind})`);
  }
  if (!changes.length) append(element("changes"), "p", "No measured sample was moved.");
}

function showTimeLine() {
  data.parts.forEach((part, index) => {
    const lane = Object.assign(append(element("timeline"), "div", ""), { className: "lane" });
    append(lane, "span", part.name);
    for (const kind of DRAWING_ORDER) {
      const background = colour(kind);
      for (const { first, last, joint } of part.spans.filter((span) => span.kind === kind)) {
        const mark = appendLink(lane, "", index, first, joint);
        mark.title = `${kind}: ${momentOf(first)}${last > first ? ` to ${momentOf(last)}` : ""}`;
        Object.assign(mark.style, { left: along(first), width: along(last + 1 - first), background });
      }
    }
  });
}

function showCameras() {
  element("rig").hidden = element("one-view").hidden = false;
  for (const { input, camera, offset, coverage, error, position } of data.cameras) {
    const fit = error === null ? "–" : `${error.toFixed(1)} px`;
    appendRow("cameras", [input, camera, `${offset.toFixed(3)} s`, `${Math.round(100 * coverage)}%`, fit, position.map(Math.round).join(", ")]);
  }
  drawPlan();
  addEventListener("resize", drawPlan);
}

// Draw the cameras and the wrists' paths, in the plane of the hands and the two cameras that are widest apart.
function drawPlan() {
  const paths = data.parts.map((part) =>
    Array.from({ length: data.frames }, (_, row) => part.origin.map((x, axis) => x + part.after[3 * row * part.joints.length + axis])),
  );
  const middle = mean(paths.flat().filter(isSeen));
  const towards = data.cameras.map((camera) => unit(minus(camera.position, middle)));
  // The plane is seen from above, as the cameras' pictures have it. From below, left and right would trade places.
  const up = mean(data.cameras.map((camera) => camera.up));
  const normals = towards.flatMap((a) => towards.map((b) => cross(a, b))).filter((v) => dot(v, up) >= 0);
  const normal = unit(largest(normals, (v) => Math.hypot(...v)));
  const right = unit(cross(normal, towards[0])), down = cross(right, normal);
  const flat = (point) => [right, down].map((axis) => dot(axis, minus(point, middle)));
  const all = [...data.cameras.map((camera) => camera.position), ...paths.flat().filter(isSeen)].map(flat);
  const [low, high] = [-1, 1].map((sign) => [0, 1].map((axis) => largest(all, (p) => sign * p[axis])[axis]));
  const { pen, width, height } = cleared("plan");
  const scale = Math.min((width - 110) / (high[0] - low[0]), (height - 70) / (high[1] - low[1]));
  const onScreen = (point) => flat(point).map((x, axis) => [width, height][axis] / 2 + scale * (x - (low[axis] + high[axis]) / 2));
  for (const path of paths) stroke(pen, path.map(onScreen), colour("after"), 1);
  Object.assign(pen, { fillStyle: "#1d2329", textAlign: "center" });
  for (const { input, position, direction } of data.cameras) {
    const [x, y] = onScreen(position);
    stroke(pen, [[x, y], onScreen(position.map((value, axis) => value + (26 * direction[axis]) / scale))], "#1d2329", 2);
    pen.fillRect(x - 5, y - 5, 10, 10);
    pen.fillText(input, x, y + (y > height / 2 ? 20 : -12));
  }
}

function showFindings() {
  showSummary();
  showChanges();
  showTimeLine();
  if (data.cameras.length) showCameras();
}
