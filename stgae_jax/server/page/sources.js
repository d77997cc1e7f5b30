// What moves the built-in hand. `next()` gives one frame's place of the pen, and pinch from 0 to 1.

import { between, distance } from "./hand.js";
import { FPS } from "./shaky_hand.js";

// The points that each stroke passes, in mm.
const WORD = [
  [[-190, 55], [-193, 0], [-196, -55]],
  [[-194, -25], [-178, 0], [-158, 2], [-150, -20], [-151, -55]],
  [[-125, -28], [-95, -24], [-80, -10], [-97, 4], [-120, -12], [-122, -42], [-100, -56], [-76, -46]],
  [[-44, 55], [-48, 0], [-50, -44], [-34, -55]],
  [[-2, 55], [-6, 0], [-8, -44], [8, -55]],
  [[58, 4], [35, -10], [32, -40], [54, -56], [77, -42], [80, -12], [58, 4]],
].map(stroke => stroke.map(([x, y]) => [x / 1000, y / 1000, 0]));
const SPEED = 0.11; // metres per second
const OPEN = 0.3;

const eased = share => share * share * (3 - 2 * share);

/** A Catmull-Rom curve through the points. */
function along(points, share) {
  const position = share * (points.length - 1), index = Math.floor(position), t = position - index;
  const [a, b, c, d] = [-1, 0, 1, 2].map(
    step => points[Math.min(Math.max(index + step, 0), points.length - 1)]);
  return b.map((_, i) => b[i] + t / 2 * (c[i] - a[i] + t * (
    2 * a[i] - 5 * b[i] + 4 * c[i] - d[i] + t * (3 * (b[i] - c[i]) + d[i] - a[i]))));
}

function* over(seconds, frameAt) {
  const frames = Math.round(seconds * FPS);
  for (let frame = 1; frame <= frames; frame++) yield frameAt(eased(frame / frames));
}

/** Writes the word again and again, and calls `wipe` before each time. */
export function* writer(wipe) {
  let pen = WORD[0][0];
  yield* over(1, () => ({ place: pen, pinch: OPEN }));
  for (;;) {
    for (const stroke of WORD) {
      const move = 0.3 + distance(pen, stroke[0]) / (4 * SPEED);
      yield* over(move, share => ({ place: between(pen, stroke[0], share), pinch: OPEN }));
      if (stroke === WORD[0]) wipe();
      yield* over(0.25, share => ({ place: stroke[0], pinch: OPEN + (1 - OPEN) * share }));
      const length = stroke.slice(1).reduce((sum, to, i) => sum + distance(stroke[i], to), 0);
      yield* over(length / SPEED, share => ({ place: along(stroke, share), pinch: 1 }));
      pen = stroke.at(-1);
      yield* over(0.25, share => ({ place: pen, pinch: 1 - (1 - OPEN) * share }));
    }
    yield* over(3, () => ({ place: pen, pinch: OPEN }));
  }
}

/** Follows `pointer`, whose `place` and `pressed` the page keeps up to date. */
export function* follower(pointer) {
  let [aim, place, pinch] = [pointer.place, pointer.place, OPEN];
  for (;;) {
    // Pointer events come in steps, and a hand has weight.
    aim = between(aim, pointer.place, 0.35);
    place = between(place, aim, 0.35);
    pinch += 0.25 * ((pointer.pressed ? 1 : OPEN) - pinch);
    yield { place, pinch };
  }
}
