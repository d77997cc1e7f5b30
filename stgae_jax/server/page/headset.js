import { INDEX_TIP, lostHand, point } from "./hand.js";
import { Panel } from "./panel.js";
import { Scene } from "./scene.js";

const RAW = { colour: [0.95, 0.55, 0.15, 1], offset: [-0.3, 0, 0] };
const CLEAN = { colour: [0.3, 0.62, 1, 1], offset: [0, 0, 0] };

/** The kind of session that this browser can start, if any. */
export async function headsetMode() {
  for (const mode of ["immersive-ar", "immersive-vr"]) {
    if (await navigator.xr?.isSessionSupported(mode).catch(() => false)) return mode;
  }
}

function trackedHand(source, frame, space) {
  const hand = lostHand();
  [...(source?.hand.values() ?? [])].forEach((joint, index) => {
    const position = frame.getJointPose(joint, space)?.transform.position;
    if (position) hand.set([position.x, position.y, position.z], 3 * index);
  });
  return hand;
}

/** Runs a session until the user leaves it. `app` takes the hands, and holds the ink. */
export async function useHeadset(mode, app) {
  const scene = new Scene();
  const session = await navigator.xr.requestSession(mode, { requiredFeatures: ["hand-tracking"] });
  const ended = new Promise(resolve => session.addEventListener("end", resolve));
  const layer = new XRWebGLLayer(session, scene.gl);
  session.updateRenderState({ baseLayer: layer, depthNear: 0.03 });
  const space = await session.requestReferenceSpace("local");

  let side = "right";
  const changeSide = () => { side = side === "right" ? "left" : "right"; };
  const panel = new Panel([...app.buttons, { label: () => ["Hand", side], press: changeSide }]);
  app.start(session.frameRate || 72);

  session.requestAnimationFrame(function onFrame(milliseconds, frame) {
    session.requestAnimationFrame(onFrame);
    const sources = [...session.inputSources].filter(source => source.hand);
    const writing = sources.find(source => source.handedness === side) ?? sources[0];
    const hand = trackedHand(writing, frame, space);
    app.take(hand, milliseconds / 1000);
    panel.poke(point(hand, INDEX_TIP));

    if (panel.paint(writing ? app.status() : "Put the controllers down, and show a hand.")) {
      scene.showOnPanel(panel.canvas);
    }
    const drawings = [{ ink: app.raw, ...RAW }, { ink: app.clean, ...CLEAN }];
    scene.draw(layer, frame.getViewerPose(space)?.views ?? [], panel, drawings);
  });
  await ended;
}
