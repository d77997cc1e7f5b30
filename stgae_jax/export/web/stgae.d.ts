/** What `stgae export --web` built in. */
export const MODEL: Readonly<{
  joints: string[];
  /** Each joint's parent, or -1. */
  parents: number[];
  fps: number;
  /** The frames by which results follow the input. They are NaN until then. */
  lookahead: number;
}>;

export interface Landmark {
  x: number;
  y: number;
  z: number;
}

/** As WebXR's `XRJointPose`. */
export interface Pose {
  transform: { position: Landmark };
}

/** One number from 0 to 1, or one for each joint. 0 marks a lost joint. */
export type Confidence = number | ArrayLike<number>;

/**
 * Cleans one hand. A lost joint of a hand in view is filled. A lost hand is bridged for half a
 * second, and is then absent until it is back. Times are in seconds; without them, frames are
 * 1 / fps apart. A call that is rejected changes nothing.
 */
export class Stream {
  private constructor();

  static create(options?: {
    /** For MediaPipe's image landmarks: the video's width over its height. */
    aspect?: number;
    /** Where stgae.onnx is, if not beside this module. */
    model?: string | URL;
  }): Promise<Stream>;

  /** For each joint of the last result: whether it is an estimate for a lost one. */
  readonly filled: boolean[];

  /** MediaPipe's landmarks, or none for a lost hand. An absent hand comes back as []. */
  push<L extends Landmark>(
    hand: readonly (L | null)[],
    time?: number,
    confidence?: Confidence,
  ): Promise<L[]>;
  /** x, y, z for each joint, with NaN or null where it is lost. An absent hand comes back as NaN. */
  push(
    hand: ArrayLike<number> | readonly (readonly number[] | Pose | null | undefined)[],
    time?: number,
    confidence?: Confidence,
  ): Promise<Float32Array>;
  /** A lost hand. The result has the form of the last hand that was given. */
  push(hand: null | undefined, time?: number): Promise<Float32Array | Landmark[]>;

  /** An `XRFrame`, an `XRHand` if there is one, and an `XRSpace`. It needs the skeleton webxr25. */
  pushXR<Joint, Space>(
    frame: { getJointPose?(joint: Joint, space: Space): Pose | null | undefined },
    hand: { values(): Iterable<Joint> } | null | undefined,
    space: Space,
    time?: number,
  ): Promise<Float32Array>;

  /** Forget the past. */
  reset(): void;
}
