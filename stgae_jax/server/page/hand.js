// A hand is a Float32Array of x, y, z in metres for WebXR's 25 joints. NaN marks a lost joint.

export const JOINTS = 25;
export const THUMB_TIP = 4;
export const INDEX_TIP = 9;
export const PARENTS = Array.from({ length: JOINTS }, (_, joint) =>
  joint === 1 || joint % 5 === 0 ? 0 : joint - 1);

export const lostHand = () => new Float32Array(3 * JOINTS).fill(NaN);
export const point = (hand, joint) => Array.from(hand.subarray(3 * joint, 3 * joint + 3));
export const between = (a, b, share) => a.map((value, axis) => value + share * (b[axis] - value));
export const distance = (a, b) => Math.hypot(...a.map((value, axis) => value - b[axis]));
export const penOf = hand => between(point(hand, THUMB_TIP), point(hand, INDEX_TIP), 0.5);

/** The pairs of points that a bone joins, without those that are lost. */
export function bonesOf(hand) {
  return PARENTS.map((parent, joint) => [point(hand, parent), point(hand, joint)])
    .filter(ends => ends.flat().every(Number.isFinite));
}
