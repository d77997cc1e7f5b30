import { JOINTS, lostHand } from "./hand.js";

const BYTES = 12 * JOINTS;
// Beyond this many unanswered frames, new ones are dropped, so that the delay cannot build up.
const MOST_UNANSWERED = 8;
const RETRY_MS = 2000;

/** One stream on the server, which reconnects by itself. */
export class Link {
  ready = false;
  /** Milliseconds from sending a frame to getting it back, look-ahead included. */
  delay = NaN;
  news = "Connecting…";
  failed = false;
  #options; #onHand; #socket; #retry; #sentAt; #unanswered;

  /** `options` are the URL's parameters, and `onHand` gets each cleaned hand. */
  constructor(options, onHand) {
    this.#options = options;
    this.#onHand = onHand;
    this.#open();
  }

  send(hand, seconds) {
    if (this.ready && this.#unanswered < MOST_UNANSWERED) this.#send(hand, seconds);
  }

  close() {
    clearTimeout(this.#retry);
    this.#socket.onopen = this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
  }

  #open() {
    const token = /[#&]token=(.*)/.exec(location.hash)?.[1];
    const query = new URLSearchParams({ skeleton: "webxr25", ...this.#options });
    if (token) query.set("token", decodeURIComponent(token));
    this.#socket = new WebSocket(`${location.origin.replace("http", "ws")}/v1/stream?${query}`);
    this.#socket.binaryType = "arraybuffer";
    this.#sentAt = [];
    this.#unanswered = 0;
    this.#socket.onopen = () => {
      this.#report("Preparing the model. The first time, that takes some seconds…", false);
      this.#send(lostHand());
    };
    this.#socket.onmessage = ({ data }) => this.#receive(data);
    this.#socket.onclose = ({ reason }) => {
      this.ready = false;
      const advice = "Is the server running? If it has a token, add #token=… to this address.";
      this.#report(reason || `No connection. ${advice}`, true);
      this.#retry = setTimeout(() => this.#open(), RETRY_MS);
    };
  }

  #send(hand, seconds) {
    const message = new ArrayBuffer(BYTES + (seconds === undefined ? 0 : 8));
    new Float32Array(message, 0, hand.length).set(hand);
    if (seconds !== undefined) new DataView(message).setFloat64(BYTES, seconds, true);
    this.#socket.send(message);
    this.#sentAt.push(this.ready ? performance.now() : NaN);
    this.#unanswered++;
  }

  #receive(data) {
    this.#unanswered--;
    if (typeof data === "string") {
      this.#sentAt.pop();
      return this.#report(JSON.parse(data).error, true);
    }
    this.ready = true;
    this.#report("", false);
    if (this.#sentAt.length - this.#unanswered <= this.#options.lookahead) return;
    const delay = performance.now() - this.#sentAt.shift();
    this.delay = Number.isNaN(this.delay) ? delay : this.delay + 0.05 * (delay - this.delay);
    this.#onHand(new Float32Array(data, 0, 3 * JOINTS));
  }

  #report(news, failed) {
    this.news = news;
    this.failed = failed;
  }
}
