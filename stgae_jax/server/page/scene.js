// What a headset shows, in plain WebGL: hands and ink as dots, and one textured panel.

import { between, bonesOf, distance } from "./hand.js";

const VERTEX = `
  attribute vec4 vertex;
  uniform mat4 projection, view;
  uniform vec3 offset;
  uniform vec2 extent;
  uniform float size;
  varying vec2 texel;
  void main() {
    texel = vec2(0.5 + vertex.x, 0.5 - vertex.y);
    gl_Position = projection * view * vec4(offset + vertex.xyz * vec3(extent, 1), 1);
    gl_PointSize = max(2.0, size * projection[1][1] / gl_Position.w);
  }`;
const FRAGMENT = `
  precision mediump float;
  uniform sampler2D picture;
  uniform vec4 colour;
  varying vec2 texel;
  void main() {
    if (colour.a > 0.0 && length(gl_PointCoord - 0.5) > 0.5) discard;
    gl_FragColor = colour.a > 0.0 ? colour : texture2D(picture, texel);
  }`;
const SQUARE = [-0.5, -0.5, 0, 0.5, -0.5, 0, -0.5, 0.5, 0, 0.5, 0.5, 0];
const SPACING = 0.002; // metres between the dots of a line

function dotted(lines) {
  const dots = [];
  for (const line of lines) {
    line.forEach((to, index) => {
      const from = line[Math.max(index - 1, 0)];
      const count = Math.min(Math.ceil(distance(from, to) / SPACING) || 1, 50);
      for (let dot = 1; dot <= count; dot++) dots.push(...between(from, to, dot / count));
    });
  }
  return dots;
}

export class Scene {
  gl = document.createElement("canvas").getContext("webgl", { xrCompatible: true });
  #program;

  constructor() {
    const { gl } = this;
    if (!gl) throw new Error("This browser has no WebGL.");
    this.#program = gl.createProgram();
    for (const [kind, source] of [[gl.VERTEX_SHADER, VERTEX], [gl.FRAGMENT_SHADER, FRAGMENT]]) {
      const shader = gl.createShader(kind);
      gl.shaderSource(shader, source);
      gl.compileShader(shader);
      gl.attachShader(this.#program, shader);
    }
    gl.bindAttribLocation(this.#program, 0, "vertex");
    gl.linkProgram(this.#program);
    gl.useProgram(this.#program);
    gl.bindBuffer(gl.ARRAY_BUFFER, gl.createBuffer());
    gl.vertexAttribPointer(0, 3, gl.FLOAT, false, 0, 0);
    gl.enableVertexAttribArray(0);
    gl.bindTexture(gl.TEXTURE_2D, gl.createTexture());
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_MIN_FILTER, gl.LINEAR);
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_WRAP_S, gl.CLAMP_TO_EDGE);
    gl.texParameteri(gl.TEXTURE_2D, gl.TEXTURE_WRAP_T, gl.CLAMP_TO_EDGE);
    gl.enable(gl.DEPTH_TEST);
  }

  showOnPanel(canvas) {
    const { gl } = this;
    gl.texImage2D(gl.TEXTURE_2D, 0, gl.RGBA, gl.RGBA, gl.UNSIGNED_BYTE, canvas);
  }

  /** Each of `drawings` has `ink`, a `colour` and an `offset`. */
  draw(layer, views, panel, drawings) {
    const { gl } = this, at = name => gl.getUniformLocation(this.#program, name);
    gl.bindFramebuffer(gl.FRAMEBUFFER, layer.framebuffer);
    gl.clear(gl.COLOR_BUFFER_BIT | gl.DEPTH_BUFFER_BIT);
    const shape = (mode, vertices, { offset, colour = [0, 0, 0, 0], extent = [1, 1], size = 0 }) => {
      gl.bufferData(gl.ARRAY_BUFFER, new Float32Array(vertices), gl.STREAM_DRAW);
      gl.uniform3fv(at("offset"), offset);
      gl.uniform4fv(at("colour"), colour);
      gl.uniform2fv(at("extent"), extent);
      for (const view of views) {
        const { x, y, width, height } = layer.getViewport(view);
        gl.viewport(x, y, width, height);
        gl.uniform1f(at("size"), size * height / 2);
        gl.uniformMatrix4fv(at("projection"), false, view.projectionMatrix);
        gl.uniformMatrix4fv(at("view"), false, view.transform.inverse.matrix);
        gl.drawArrays(mode, 0, vertices.length / 3);
      }
    };
    shape(gl.TRIANGLE_STRIP, SQUARE, { offset: panel.centre, extent: panel.extent });
    for (const { ink, colour, offset } of drawings) {
      const bones = bonesOf(ink.hand);
      shape(gl.POINTS, dotted([...bones, ...ink.strokes]), { offset, colour, size: 0.003 });
      shape(gl.POINTS, bones.flatMap(([, joint]) => joint), { offset, colour, size: 0.008 });
    }
  }
}
