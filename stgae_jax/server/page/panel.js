// The controls inside a headset: a row of buttons to poke with the index finger.

const [WIDTH, HEIGHT, STATUS] = [1024, 256, 72]; // pixels
const [TOUCH, LEAVE] = [0.015, 0.04]; // metres from the surface

export class Panel {
  centre = [0, 0.12, -0.45];
  extent = [0.4, 0.1];
  canvas = Object.assign(document.createElement("canvas"), { width: WIDTH, height: HEIGHT });
  #buttons; #painted;
  #touching = false;

  /** Each button has `label()`, which gives two lines, and `press()`. */
  constructor(buttons) {
    this.#buttons = buttons;
  }

  poke(tip) {
    const [x, y, z] = tip.map((value, axis) => value - this.centre[axis]);
    const inside = Math.abs(x) < this.extent[0] / 2 && Math.abs(y) < this.extent[1] / 2;
    if (inside && Math.abs(z) < TOUCH && !this.#touching) {
      this.#touching = true;
      this.#buttons[Math.floor((x / this.extent[0] + 0.5) * this.#buttons.length)].press();
    }
    if (z > LEAVE) this.#touching = false;
  }

  /** Returns whether the picture changed. */
  paint(status) {
    const labels = this.#buttons.map(button => button.label());
    if (this.#painted === `${status}${labels}`) return false;
    this.#painted = `${status}${labels}`;
    const context = this.canvas.getContext("2d"), width = WIDTH / labels.length;
    Object.assign(context, { fillStyle: "#1d2329", font: "34px system-ui", textAlign: "center" });
    context.fillRect(0, 0, WIDTH, HEIGHT);
    context.fillStyle = "#3b4753";
    labels.forEach((_, i) => context.fillRect(i * width + 8, STATUS, width - 16, HEIGHT - STATUS - 8));
    context.fillStyle = "#fff";
    context.fillText(status, WIDTH / 2, 48, WIDTH - 16);
    labels.forEach((lines, i) =>
      lines.forEach((line, row) => context.fillText(line, (i + 0.5) * width, STATUS + 78 + 46 * row)));
    return true;
  }
}
