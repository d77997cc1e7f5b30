// Cleans hand tracking frame by frame. Written by `stgae export --web`; see stgae.d.ts.
import * as ort from "onnxruntime-web";

export const MODEL = Object.freeze(/*MODEL*/);

const COUNT = MODEL.joints.length;
const USUAL = 1 / MODEL.fps;
const FAR = 100; // times its size: float32 would blur a hand that is further from the origin
const SLOWEST = 20; // times the usual step: time stamps that never step by less are not in seconds
const MOST_LONG_STEPS = 5;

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
  #session; #aspect; #state; #clock; #freeze; #origin;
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
    [this.#clock, this.#freeze, this.#origin] = [new Clock(), new Freeze(), null];
  }

  // All before the `await` happens at once, while the caller's buffer and XRFrame still hold.
  async push(hand, time, confidence) {
    const joints = asNumbers(hand);
    const sure = asConfidence(confidence);
    const seconds = this.#clock.elapsed(time);
    const first = Array.isArray(hand) && hand.find(Boolean);
    if (hand?.length) this.#landmarks = first?.x !== undefined;
    const landmarks = this.#landmarks;
    const shapes = landmarks ? [...(hand ?? [])] : [];

    sure.forEach((value, joint) => value === 0 && joints.fill(NaN, 3 * joint, 3 * joint + 3));
    if (isBlank(joints)) joints.fill(NaN);
    for (let y = 1; y < joints.length; y += 3) joints[y] /= this.#aspect;
    const frozen = this.#freeze.isFrozen(joints);
    const origin = (this.#origin ??= findOrigin(joints)) ?? [0, 0, 0];
    const given = Float32Array.from(joints, (x, i) => (frozen ? NaN : x - origin[i % 3]));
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
  #longSteps = 0; // -1 once a step has shown that the times are seconds

  elapsed(time) {
    const last = this.#time;
    if (time === undefined || time === null) {
      if (last !== null) this.#time += USUAL;
      return USUAL;
    }
    if (!Number.isFinite(time)) throw new TypeError(`time must be a number of seconds, not ${time}.`);
    const seconds = last === null ? USUAL : time - last;
    if (last !== null && this.#longSteps >= 0) {
      const long = seconds > SLOWEST * USUAL;
      if (long && this.#longSteps === MOST_LONG_STEPS) {
        throw new RangeError(
          `time rises in steps of ${seconds.toPrecision(3)}, at ${MODEL.fps} frames per second. ` +
          "It must be in seconds: divide performance.now() by 1000.",
        );
      }
      this.#longSteps = seconds > 0 && !long ? -1 : this.#longSteps + (seconds > 0);
    }
    this.#time = time;
    // A clock that starts again is as good as a long pause.
    return seconds < -2 * USUAL ? Infinity : seconds;
  }
}

/** An exact repeat in mid-motion. Animation may rest gently, and an emulator at any time. */
class Freeze {
  #last = new Float64Array(3 * COUNT).fill(NaN);
  #liveliness = 0; #usualStep = 0; #inMotion = false;

  isFrozen(joints) {
    const steps = seenPoints(joints.map((x, i) => x - this.#last[i]));
    this.#last = joints;
    if (steps.length < 5) return false;
    const farthest = from => Math.max(...steps.flatMap(p => p.map((x, i) => Math.abs(x - from[i]))));
    const step = farthest([0, 0, 0]);
    // A tracker's joints all move, each in its own way, frame after frame.
    this.#liveliness += ((farthest(steps[0]) > 1e-3 * step) - this.#liveliness) / 8;
    if (step) {
      this.#usualStep += (step - this.#usualStep) / 16;
      this.#inMotion = this.#liveliness > 0.3 && step > 0.1 * this.#usualStep;
    }
    return !step && this.#inMotion;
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

function isBlank(joints) {
  return COUNT > 1 && MODEL.placeholders.includes(joints[0]) && joints.every(x => x === joints[0]);
}

function findOrigin(joints) {
  const seen = seenPoints(joints);
  if (!seen.length) return null;
  const middle = [0, 1, 2].map(axis => Math.fround(median(seen.map(point => point[axis]))));
  const size = median(seen.flatMap(point => point.map((x, axis) => Math.abs(x - middle[axis]))));
  const distance = Math.max(...middle.map(Math.abs));
  return size > 0 && FAR * size < distance && distance < Infinity ? middle : [0, 0, 0];
}

function seenPoints(joints) {
  const points = MODEL.joints.map((_, i) => [joints[3 * i], joints[3 * i + 1], joints[3 * i + 2]]);
  return points.filter(point => point.every(Number.isFinite));
}

function median(values) {
  const sorted = Float64Array.from(values).sort();
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}

function tensor(values, shape = [values.length]) {
  return new ort.Tensor("float32", values, shape);
}
