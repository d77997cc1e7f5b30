// The player: both poses, and the curves of one joint. It follows findings.js in one script.

const SIDES = ["before", "after"];
const MARGIN = 76; // pixels to the left of the curves
const state = { part: null, joint: 0, frame: 0, first: 0, axes: [], radius: 1, centre: [0, 0, 0], playing: false };
// With no known rate, any pace will do for looking.
const playTimes = data.playTimes ? doubles(data.playTimes) : Array.from({ length: data.frames }, (_, row) => row / 25);

const dot = (a, b) => a[0] * b[0] + a[1] * b[1] + a[2] * b[2];
const minus = (a, b) => a.map((x, i) => x - b[i]);
const cross = (a, b) => [0, 1, 2].map((i) => a[(i + 1) % 3] * b[(i + 2) % 3] - a[(i + 2) % 3] * b[(i + 1) % 3]);
const unit = (a) => a.map((x) => x / Math.hypot(...a));
const mean = (points) => [0, 1, 2].map((i) => points.reduce((sum, p) => sum + p[i], 0) / points.length);
const isSeen = (point) => point.every(Number.isFinite);
const largest = (items, size) => items.reduce((a, b) => (size(b) > size(a) ? b : a));

function position(side, frame, joint) {
  const start = 3 * (frame * state.part.joints.length + joint);
  return Array.from(state.part[side].subarray(start, start + 3));
}

function pose(side, frame) {
  return state.part.joints.map((_, joint) => position(side, frame, joint));
}

function flagAt(frame, joint) {
  return data.kinds[state.part.flags[frame * state.part.joints.length + joint]];
}

// Start from where the part looks widest, with its root at the bottom.
function faceThePart() {
  const frames = Array.from({ length: 60 }, (_, i) => Math.floor((i * data.frames) / 60));
  const poses = frames.map((frame) => pose("after", frame).filter(isSeen)).filter((points) => points.length);
  const reach = (points, centre = mean(points)) => Math.max(...points.map((p) => Math.hypot(...minus(p, centre))));
  state.axes = [[1, 0, 0], [0, 1, 0], [0, 0, 1]];
  state.radius = Math.max(0, ...poses.map((points) => reach(points)).sort((a, b) => a - b).slice(0, Math.ceil(0.9 * poses.length))) || 1;
  if (!poses.length) return;
  const points = poses[0], centre = mean(points), up = unit(minus(centre, points[0]));
  const towards = unit(largest(points.map((p) => cross(minus(p, centre), up)), (v) => Math.hypot(...v)));
  if (isSeen(towards)) state.axes = [cross(up, towards), up, towards];
}

function choosePart(index) {
  state.part = data.parts[index];
  element("joint").replaceChildren();
  for (const name of state.part.joints) append(element("joint"), "option", name);
  state.joint = element("joint").selectedIndex = state.part.tip;
  faceThePart();
}

function cleared(id) {
  const canvas = element(id), { clientWidth: width, clientHeight: height } = canvas;
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "12px system-ui, sans-serif", lineCap: "round", lineJoin: "round" });
  return { pen, width, height };
}

function stroke(pen, points, style, lineWidth) {
  Object.assign(pen, { strokeStyle: style, lineWidth }).beginPath();
  points.forEach((point, i) => {
    if (isSeen(point)) pen[i && isSeen(points[i - 1]) ? "lineTo" : "moveTo"](...point);
  });
  pen.stroke();
}

// Dots on its surface, so that the fingers behind it show. Those that face the viewer are darker.
function drawObject(pen, onScreen) {
  const { origin, points, poses } = data.object, shift = minus(origin, state.part.origin);
  const rows = [0, 4, 8].map((row) => poses.subarray(12 * state.frame + row, 12 * state.frame + row + 4));
  for (let i = 0; i < points.length; i += 6) {
    const point = rows.map((row, axis) => dot(row, points.subarray(i)) + row[3] + shift[axis]);
    const facing = dot(rows.map((row) => dot(row, points.subarray(i + 3))), state.axes[2]);
    pen.fillStyle = facing > 0 ? "#7d8590" : "#d3d7dc";
    pen.fillRect(...onScreen(point), 1.5, 1.5);
  }
}

function drawPose(side) {
  const { pen, width, height } = cleared(side);
  const scale = ((data.object ? 0.4 : 0.48) * Math.min(width, height)) / state.radius;
  const onScreen = (point) => {
    const [x, y] = state.axes.map((axis) => scale * dot(axis, minus(point, state.centre)));
    return [width / 2 + x, height / 2 - y];
  };
  if (data.object) drawObject(pen, onScreen);
  const points = pose(side, state.frame).map(onScreen);
  for (const bone of state.part.bones) stroke(pen, bone.map((joint) => points[joint]), colour(side), 2.5);
  points.forEach((point, joint) => {
    pen.fillStyle = side === "after" && ["filled", "one view"].includes(flagAt(state.frame, joint)) ? "#2f9e44" : colour(side);
    pen.beginPath();
    pen.arc(...point, joint === state.joint ? 6.5 : 3.5, 0, 2 * Math.PI);
    pen.fill();
  });
  if (!points.some(isSeen)) Object.assign(pen, { fillStyle: "#59626c" }).fillText("Not seen in this frame", 12, 22);
}

function shownFrames() {
  return Math.min(Number(element("span").value), data.frames);
}

function drawCurves() {
  const { pen, width, height } = cleared("curves"), count = shownFrames(), band = (height - 20) / 3;
  if (state.frame < state.first || state.frame >= state.first + count) state.first = state.frame;
  state.first = Math.min(state.first, data.frames - count);
  const frames = Array.from({ length: count }, (_, i) => state.first + i), step = (width - MARGIN) / count;
  const across = (frame) => MARGIN + (frame - state.first + 0.5) * step;
  for (const frame of frames) {
    if (flagAt(frame, state.joint) === "measured") continue;
    pen.fillStyle = colour(flagAt(frame, state.joint));
    pen.fillRect(Math.floor(across(frame) - step / 2), 0, Math.ceil(step) + 1, 3 * band);
  }
  const tracks = SIDES.map((side) => frames.map((frame) => position(side, frame, state.joint)));
  pen.fillStyle = "#59626c";
  [..."xyz"].forEach((name, axis) => {
    const values = tracks.flat().map((point) => point[axis]).filter(Number.isFinite), top = axis * band;
    stroke(pen, [[0, top + band], [width, top + band]], "#e2e5e9", 1);
    pen.fillText(data.unit ? `${name} (${data.unit})` : name, 0, top + band / 2 + 4);
    if (!values.length) return;
    const low = largest(values, (x) => -x), high = largest(values, (x) => x);
    const down = (value) => top + 8 + ((band - 16) * (high - value)) / (high - low || 1);
    SIDES.forEach((side, i) => stroke(pen, tracks[i].map((p, j) => [across(frames[j]), down(p[axis])]), colour(side), 1 + i));
    for (const end of [low, high]) pen.fillText(Number((end + state.part.origin[axis]).toPrecision(4)), 16, down(end) + 4);
  });
  stroke(pen, [[across(state.frame), 0], [across(state.frame), 3 * band]], "#1d2329", 1);
  pen.fillText(momentOf(frames[0]), MARGIN, height - 4);
  Object.assign(pen, { textAlign: "right" }).fillText(momentOf(frames.at(-1)), width, height - 4);
}

function draw() {
  // Both views follow the clean pose, so the input's shake stays visible.
  const seen = pose("after", state.frame).filter(isSeen);
  if (seen.length) state.centre = mean(seen);
  SIDES.forEach(drawPose);
  drawCurves();
  element("frame").value = state.frame;
  element("moment").textContent = momentOf(state.frame);
  element("cursor").style.left = along(state.frame + 0.5);
}

function turn(a, b, angle) {
  const [u, v] = [state.axes[a], state.axes[b]], [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  state.axes[a] = u.map((x, i) => cos * x + sin * v[i]);
  state.axes[b] = v.map((x, i) => cos * x - sin * u[i]);
}

function setPlaying(playing) {
  const run = (state.playing = playing && { frame: state.frame, time: performance.now() });
  element("play").textContent = playing ? "Pause" : "Play";
  (function advance() {
    if (!run || state.playing !== run) return;
    const seconds = playTimes[run.frame] + (performance.now() - run.time) / 1000;
    while (playTimes[state.frame + 1] <= seconds) state.frame++;
    if (state.frame === data.frames - 1) Object.assign(run, { frame: (state.frame = 0), time: performance.now() });
    draw();
    requestAnimationFrame(advance);
  })();
}

function goTo(frame) {
  setPlaying(false);
  state.frame = Math.max(0, Math.min(data.frames - 1, frame));
}

// Show the moment and joint that the address names, as the links of findings.js spell it.
function followLink() {
  const asked = new URLSearchParams(location.hash.slice(1));
  const [part, row, joint] = ["part", "row", "joint"].map((name) => parseInt(asked.get(name)));
  if (!data.parts[part]?.joints[joint] || !(row >= 0)) return;
  choosePart((element("part").selectedIndex = part));
  state.joint = element("joint").selectedIndex = joint;
  goTo(row);
  state.first = Math.max(0, state.frame - Math.floor(shownFrames() / 2));
  draw();
  element("player").scrollIntoView({ block: "nearest" });
}

function on(id, type, change) {
  element(id).addEventListener(type, (event) => {
    change(event);
    draw();
  });
}

function listen() {
  on("play", "click", () => setPlaying(!state.playing));
  on("frame", "input", (event) => goTo(Number(event.target.value)));
  on("part", "change", (event) => choosePart(event.target.selectedIndex));
  on("joint", "change", (event) => (state.joint = event.target.selectedIndex));
  on("span", "change", () => (state.first = 0));
  on("curves", "pointerdown", (event) => {
    const share = Math.max(0, event.offsetX - MARGIN) / (event.target.clientWidth - MARGIN);
    goTo(state.first + Math.floor(share * shownFrames()));
  });
  for (const side of SIDES) {
    on(side, "pointerdown", (event) => event.target.setPointerCapture(event.pointerId));
    on(side, "pointermove", (event) => {
      if (!event.buttons) return;
      turn(0, 2, event.movementX / 100);
      turn(2, 1, event.movementY / 100);
    });
  }
  addEventListener("resize", draw);
  addEventListener("hashchange", followLink);
  // A second click on a link changes no address.
  addEventListener("click", (event) => event.target.hash === location.hash && followLink());
}

for (const part of data.parts) {
  for (const side of SIDES) part[side] = new Float32Array(bytes(part[side]).buffer);
  part.flags = bytes(part.flags);
}
for (const name of data.object ? ["points", "poses"] : []) data.object[name] = new Float32Array(bytes(data.object[name]).buffer);
element("frame").max = data.frames - 1;
for (const part of data.parts) append(element("part"), "option", part.name);
showFindings();
choosePart(0);
listen();
draw();
followLink();
