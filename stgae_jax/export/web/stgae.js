// Cleans hand tracking frame by frame. Written by `stgae export --web`; see stgae.d.ts.
import * as ort from "onnxruntime-web";

export const MODEL = Object.freeze(/*MODEL*/);

const COUNT = MODEL.joints.length;
const USUAL = 1 / MODEL.fps;
// The compiled step decides which samples are real. This file only has what stream/host.py has
// around it, with that file's limits: the clock, and an origin near the hand.
const LIMITS = MODEL.limits;

const sessions = new Map();
let running = Promise.resolve(); // onnxruntime runs one step at a time

async function open(url) {
  const files = url.protocol === "file:" && globalThis.process?.getBuiltinModule?.("fs/promises");
  const reply = files || (await fetch(url));
  if (!files && !reply.ok) throw new Error(`Cannot load ${url}: status ${reply.status}.`);
  const bytes = new Uint8Array(await (files ? files.readFile(url) : reply.arrayBuffer()));
  // The step is too small to share among threads.
  ort.env.wasm.numThreads ??= 1;
  return ort.InferenceSession.create(bytes, { executionProviders: ["wasm"] });
}

export class Stream {
  #session; #aspect; #state; #clock; #origin;
  #landmarks = false;
  filled = Array(COUNT).fill(false);

  static async create({ aspect = 1, model = new URL("./stgae.onnx", import.meta.url) } = {}) {
    if (!(aspect > 0.05 && aspect < 20)) {
      throw new RangeError(`aspect must be the video's width over its height, not ${aspect}.`);
    }
    const url = new URL(model, globalThis.location?.href ?? import.meta.url);
    if (!sessions.has(url.href)) {
      sessions.set(url.href, open(url));
      sessions.get(url.href).catch(() => sessions.delete(url.href));
    }
    const stream = new Stream(await sessions.get(url.href), aspect);
    await stream.push(null); // the first step is slow
    stream.reset();
    return stream;
  }

  constructor(session, aspect) {
    if (!session) throw new TypeError("Make a stream with `await Stream.create()`.");
    [this.#session, this.#aspect] = [session, aspect];
    this.reset();
  }

  reset() {
    // Steps that are still waiting keep the old one.
    this.#state = { tensor: tensor(new Float32Array(MODEL.stateSize)) };
    [this.#clock, this.#origin] = [new Clock(), new Origin()];
  }

  // All before the `await` happens at once, while the caller's buffer and XRFrame still hold.
  async push(hand, time, confidence) {
    const joints = asNumbers(hand);
    const sure = asConfidence(confidence);
    let seconds = this.#clock.elapsed(time);
    const first = Array.isArray(hand) && hand.find(Boolean);
    if (hand?.length) this.#landmarks = first?.x !== undefined;
    const landmarks = this.#landmarks;
    const shapes = landmarks ? [...(hand ?? [])] : [];

    const points = MODEL.joints.map((_, joint) => [...joints.subarray(3 * joint, 3 * joint + 3)]);
    const square = points.map(p => (isPlaceholder(p) ? p : [p[0], p[1] / this.#aspect, p[2]]));
    // The model's past counts from the old origin, so it is forgotten, as after a pause.
    if (this.#origin.follow(square, seconds)) seconds = Infinity;
    const given = Float32Array.from(square.flatMap(point => this.#origin.subtract(point)));
    const origin = this.#origin.due;
    const inputs = {
      joints: tensor(given, [COUNT, 3]),
      confidence: tensor(sure),
      seconds: tensor(Float32Array.of(seconds)),
    };

    const state = this.#state;
    const step = running.then(async () => {
      const outputs = await this.#session.run({ ...inputs, state: state.tensor });
      state.tensor = outputs.next_state;
      return outputs;
    });
    running = step.catch(() => {});
    const { clean, seen } = await step;

    const result = clean.data.map((x, i) => (x + origin[i % 3]) * (i % 3 === 1 ? this.#aspect : 1));
    this.filled = Array.from(seen.data, (x, joint) => !x && !Number.isNaN(result[3 * joint]));
    return landmarks ? asLandmarks(result, shapes) : result;
  }

  async pushXR(frame, hand, space, time) {
    const poses = hand ? Array.from(hand.values(), joint => frame.getJointPose(joint, space)) : null;
    return this.push(poses, time);
  }
}

class Clock {
  #time = null;
  #oddSteps = 0; // null once a step has shown that the times are seconds

  elapsed(time) {
    const last = this.#time;
    if (time === undefined || time === null) {
      if (last !== null) this.#time += USUAL;
      return USUAL;
    }
    if (!Number.isFinite(time)) throw new TypeError(`time must be a number of seconds, not ${time}.`);
    this.#time = time;
    const seconds = last === null ? USUAL : time - last;
    const frames = seconds / USUAL;
    if (last !== null && this.#oddSteps !== null && seconds > 0) {
      if (frames <= LIMITS.slowStep) this.#oddSteps = null;
      else if ((frames > LIMITS.hugeStep || seconds % 1 === 0) && ++this.#oddSteps > LIMITS.mostOddSteps) {
        throw new RangeError(
          `time rises in steps of ${seconds.toPrecision(3)}, at ${MODEL.fps} frames per second. ` +
          "It must be in seconds: divide performance.now() by 1000.",
        );
      }
    }
    // A clock that starts again is as good as a long pause.
    return frames < LIMITS.restart ? Infinity : seconds;
  }
}

/** A point near the hand, from which its coordinates count, so that float32 does not blur it. */
class Origin {
  #origins = [[0, 0, 0]]; // of the frames that wait for their look-ahead, the oldest first
  #nearFor = 0; #farFor = 0;

  get due() {
    return this.#origins[0];
  }

  /** Takes in a frame, and tells whether the origin has moved away from an earlier hand. */
  follow(points, seconds) {
    const hasPast = this.#nearFor > 0 || this.#origins.at(-1).some(x => x !== 0);
    const nearer = this.#nearer(points, Math.max(seconds, 0));
    this.#origins = [...this.#origins, nearer ?? this.#origins.at(-1)].slice(-MODEL.lookahead - 1);
    return hasPast && nearer !== null;
  }

  subtract(point) {
    const origin = this.#origins.at(-1);
    if (origin.every(x => x === 0)) return point;
    return point.map((x, axis) => (isPlaceholder(point) ? NaN : x - origin[axis]));
  }

  #nearer(points, seconds) {
    const seen = points.filter(point => point.every(Number.isFinite) && !isPlaceholder(point));
    if (!seen.length) return null;
    const middle = [0, 1, 2].map(axis => Math.fround(median(seen.map(point => point[axis]))));
    const size = median(seen.flatMap(point => point.map((x, axis) => Math.abs(x - middle[axis]))));
    const distance = Math.max(...middle.map((x, axis) => Math.abs(x - this.#origins.at(-1)[axis])));
    if (!(size > 0 && LIMITS.far * size < distance && distance < Infinity)) {
      [this.#nearFor, this.#farFor] = [this.#nearFor + seconds, 0];
    } else if (this.#farFor >= Math.min(this.#nearFor, LIMITS.probation)) {
      this.#nearFor = this.#farFor = 0;
      return middle;
    } else {
      this.#farFor += seconds;
    }
    return null;
  }
}

function asNumbers(hand) {
  const joints = new Float64Array(3 * COUNT).fill(NaN);
  if (hand === null || hand === undefined || hand.length === 0) return joints;
  if (hand.length === 3 * COUNT && typeof hand[0] === "number") return Float64Array.from(hand, x => x ?? NaN);
  if (!Array.isArray(hand) || hand.length !== COUNT) {
    throw new TypeError(
      `A hand must be ${COUNT} points or ${3 * COUNT} numbers, and this has a length of ${hand.length}. ` +
      "Give one hand to each stream, and export the tracker's own --skeleton.",
    );
  }
  hand.forEach((joint, index) => {
    if (joint === null || joint === undefined) return;
    const point = joint.transform?.position ?? joint;
    const numbers = point.length === 3 ? [...point] : [point.x, point.y, point.z];
    if (!numbers.every(x => typeof x === "number")) {
      throw new TypeError(`Joint ${index} must be {x, y, z}, [x, y, z] or an XRPose.`);
    }
    joints.set(numbers, 3 * index);
  });
  return joints;
}

function asConfidence(confidence) {
  const each = confidence?.length === undefined ? Array(COUNT).fill(confidence) : [...confidence];
  if (each.length !== COUNT || each.some(x => x < 0 || x > 1 || typeof (x ?? 0) !== "number")) {
    throw new RangeError(`confidence must be one number from 0 to 1, or ${COUNT} of them.`);
  }
  return Float32Array.from(each, x => x ?? NaN);
}

function asLandmarks(joints, shapes) {
  if (joints.every(Number.isNaN)) return [];
  return MODEL.joints.map((_, joint) => {
    const [x, y, z] = joints.subarray(3 * joint, 3 * joint + 3);
    return { ...shapes[joint], x, y, z };
  });
}

function isPlaceholder([x, y, z]) {
  return x === y && (z === x || z === 0) && LIMITS.placeholders.includes(x);
}

function median(values) {
  return Float64Array.from(values).sort()[values.length >> 1];
}

function tensor(values, shape = [values.length]) {
  return new ort.Tensor("float32", values, shape);
}
