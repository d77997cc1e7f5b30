import { JOINTS, penOf } from "./hand.js";

export const FPS = 60;

// A right hand from the thumb's side. Each bone has its length in mm, and its direction in degrees
// when the hand is open and when it pinches.
const FINGERS = [
  { depth: 0, bones: [[28, 165, 165], [40, 165, 155], [32, 165, 145], [25, 165, 135]] },
  { depth: 0, bones: [[25, 115, 115], [62, 115, 115], [40, 135, 160], [24, 160, 205], [22, 175, 235]] },
  { depth: -20, bones: [[22, 103, 103], [64, 104, 104], [44, 115, 130], [28, 135, 160], [23, 150, 180]] },
  { depth: -38, bones: [[20, 90, 90], [60, 93, 93], [40, 100, 110], [26, 120, 135], [22, 135, 155]] },
  { depth: -55, bones: [[20, 75, 75], [55, 81, 81], [32, 85, 90], [20, 100, 112], [20, 115, 130]] },
];
const TREMOR = [0.0042, 0.0026, 0.001];
const JITTER = 0.0007;
const PINCHED_PEN = penOf(posed(1));

function posed(pinch) {
  const joints = [0, 0, 0];
  for (const { depth, bones } of FINGERS) {
    let [x, y] = [0, 0];
    bones.forEach(([length, open, pinched], index) => {
      const angle = (open + pinch * (pinched - open)) * Math.PI / 180;
      x += length * Math.cos(angle);
      y += length * Math.sin(angle);
      joints.push(x / 1000, y / 1000, depth * (index ? 1 : 0.4) / 1000);
    });
  }
  return Float32Array.from(joints);
}

const normal = () => Math.sqrt(-2 * Math.log(1 - Math.random())) * Math.cos(2 * Math.PI * Math.random());

/** What a tracker makes of a hand with a tremor, whose pen is meant to be at `place`. */
export function shakyHand(place, pinch, seconds) {
  const phase = 2 * Math.PI * 6.5 * seconds + 1.5 * Math.sin(0.9 * seconds);
  const shake = (1 + 0.2 * Math.sin(1.7 * seconds)) * Math.sin(phase);
  const hand = posed(pinch).map((value, index) => {
    const axis = index % 3;
    return value - PINCHED_PEN[axis] + place[axis] + shake * TREMOR[axis] + JITTER * normal();
  });
  // Now and then the little finger is hidden, or a joint jumps.
  if (seconds % 3 > 2.6) hand.fill(NaN, 3 * (JOINTS - 3));
  if (Math.random() < 0.15) hand[3 * Math.floor(Math.random() * JOINTS) + 1] += 0.012 * normal();
  return hand;
}
