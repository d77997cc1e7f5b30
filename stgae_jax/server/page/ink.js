import { INDEX_TIP, THUMB_TIP, distance, lostHand, penOf, point } from "./hand.js";

// Metres between the fingertips. The gap between the two keeps the pen from chattering.
const PINCHED = 0.018;
const RELEASED = 0.032;
const MOST_POINTS = 6000;

/** A hand, and the strokes that it has drawn while it pinched. */
export class Ink {
  hand = lostHand();
  strokes = [];
  #writing = false;
  #points = 0;

  follow(hand) {
    this.hand = hand;
    const gap = distance(point(hand, THUMB_TIP), point(hand, INDEX_TIP));
    const writing = gap < (this.#writing ? RELEASED : PINCHED);
    if (writing && !this.#writing) this.strokes.push([]);
    this.#writing = writing;
    if (!writing) return;
    this.strokes.at(-1).push(penOf(hand));
    if (++this.#points <= MOST_POINTS) return;
    this.#points--;
    this.strokes[0].shift();
    if (!this.strokes[0].length) this.strokes.shift();
  }

  clear() {
    this.strokes = [];
    this.#writing = false;
    this.#points = 0;
  }
}
