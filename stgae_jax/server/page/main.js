import { penOf } from "./hand.js";
import { headsetMode, useHeadset } from "./headset.js";
import { Ink } from "./ink.js";
import { Link } from "./link.js";
import { FPS, shakyHand } from "./shaky_hand.js";
import { follower, writer } from "./sources.js";
import { View } from "./view.js";

const HINTS = {
  writer: "A simulated hand with a 6.5 Hz tremor, seen by a noisy tracker. It writes while it pinches.",
  pointer: "Press in either picture to pinch, and drag to write. Tremor and noise are added.",
  headset: "Pinch to write. The cleaned hand lies on yours, and the tracked one to its left.",
};
const MOST_FRAMES_AT_ONCE = 4;

const element = id => document.getElementById(id);
const [tremor, lookahead, choice] = ["tremor", "lookahead", "source"].map(element);
export const [raw, clean] = [new Ink(), new Ink()];
const views = [new View(element("raw"), "#d9730d"), new View(element("clean"), "#2166ac")];
const pointer = { place: [0, 0, 0], pressed: false };
let link, fps, source, status = "";
let [frame, due] = [0, 0];

function connect() {
  link?.close();
  const options = { fps, lookahead: +lookahead.value, remove_tremor: +tremor.checked };
  link = new Link(options, hand => clean.follow(hand));
  element("frames").value = `${lookahead.value} frame${lookahead.value === "1" ? "" : "s"}`;
}

function clear() {
  raw.clear();
  clean.clear();
}

function start(name, rate = FPS) {
  fps = rate;
  source = { writer: writer(clear), pointer: follower(pointer) }[name];
  for (const view of views) view.centre = source ? [-0.005, 0] : null;
  element("hint").textContent = HINTS[name];
  document.body.classList.toggle("drawing", name === "pointer");
  clear();
  connect();
}

function take(hand, seconds) {
  raw.follow(hand);
  link.send(hand, seconds);
}

function animate(now) {
  requestAnimationFrame(animate);
  // The built-in hand keeps its own clock, so on a slow machine it slows down and does not skip.
  due = Math.max(due, now - MOST_FRAMES_AT_ONCE * 1000 / FPS);
  for (; source && link.ready && due <= now; due += 1000 / FPS) {
    const { place, pinch } = source.next().value;
    take(shakyHand(place, pinch, frame / FPS), frame++ / FPS);
  }
  const pen = penOf(raw.hand);
  if (pen.every(Number.isFinite)) for (const view of views) view.centre ??= pen;
  [raw, clean].forEach((ink, index) => views[index].centre && views[index].draw(ink));
}

function showStatus() {
  const waited = Math.round(1000 * lookahead.value / fps);
  const delay = `Delay ${Math.round(link.delay)} ms, of which ${waited} ms is look-ahead`;
  status = link.news || (Number.isNaN(link.delay) ? "Connected" : delay);
  element("status").textContent = status;
  element("status").classList.toggle("trouble", link.failed);
}

function nextLookahead() {
  lookahead.value = (+lookahead.value + 1) % (+lookahead.max + 1);
  connect();
}

async function offerHeadset() {
  const mode = await headsetMode(), button = element("headset");
  const buttons = [
    { label: () => ["Tremor", tremor.checked ? "removed" : "kept"], press: () => tremor.click() },
    { label: () => ["Look-ahead", element("frames").value], press: nextLookahead },
    { label: () => ["Clear"], press: clear },
  ];
  const app = { raw, clean, buttons, take, start: rate => start("headset", rate), status: () => status };
  button.hidden = !mode;
  button.onclick = async () => {
    button.disabled = choice.disabled = true;
    try {
      await useHeadset(mode, app);
      start(choice.value);
    } catch (error) {
      element("hint").textContent = `The headset did not start. Is hand tracking on? ${error.message}`;
    }
    button.disabled = choice.disabled = false;
  };
}

for (const view of views) {
  for (const kind of ["pointerdown", "pointermove", "pointerup", "pointercancel", "pointerleave"]) {
    view.canvas.addEventListener(kind, event => {
      if (view.centre && kind !== "pointercancel") pointer.place = view.placeOf(event);
      pointer.pressed = event.buttons > 0 && kind !== "pointerleave";
    });
  }
}
tremor.onchange = lookahead.onchange = window.onhashchange = connect;
choice.onchange = () => start(choice.value);
element("clear").onclick = clear;

start(choice.value);
requestAnimationFrame(animate);
setInterval(showStatus, 250);
offerHeadset();
