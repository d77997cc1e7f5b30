import { bonesOf } from "./hand.js";

const WIDTH = 0.46; // metres

/** A canvas that shows a hand and its ink from the front. */
export class View {
  centre = [0, 0];

  constructor(canvas, colour) {
    this.canvas = canvas;
    this.colour = colour;
  }

  placeOf({ offsetX, offsetY }) {
    const { clientWidth: width, clientHeight: height } = this.canvas;
    const [x, y] = this.centre;
    return [x + (offsetX - width / 2) * WIDTH / width, y - (offsetY - height / 2) * WIDTH / width, 0];
  }

  draw({ hand, strokes }) {
    const { canvas } = this, context = canvas.getContext("2d");
    canvas.width = canvas.clientWidth * devicePixelRatio;
    canvas.height = canvas.clientHeight * devicePixelRatio;
    const scale = canvas.width / WIDTH, [x, y] = this.centre;
    context.setTransform(scale, 0, 0, -scale, canvas.width / 2 - scale * x, canvas.height / 2 + scale * y);
    context.lineCap = context.lineJoin = "round";

    const trace = (lines, width, colour) => {
      context.beginPath();
      for (const line of lines) {
        context.moveTo(line[0][0], line[0][1]);
        for (const [x, y] of line) context.lineTo(x, y);
      }
      context.lineWidth = width;
      context.strokeStyle = colour;
      context.stroke();
    };
    const bones = bonesOf(hand);
    trace(bones, 0.011, "#1d232912");
    trace(bones, 0.001, "#59626c");
    trace(bones.map(([, [x, y]]) => [[x, y], [x + 1e-5, y]]), 0.004, "#59626c");
    trace(strokes, 0.0022, this.colour);
  }
}
