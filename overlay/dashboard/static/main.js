// Wires the page together, and fetches the view once a second while the page can be seen.

import { ApiError, getView } from "./api.js";
import { makeCharts } from "./charts.js";
import { showConditionsAndEvents } from "./conditions-panel.js";
import { Controls } from "./controls.js";
import { byId, counted, label } from "./dom.js";
import { listenToGestures } from "./gestures.js";
import { Network } from "./network.js";
import { PeerPanel } from "./peer-panel.js";
import { RoutePanel } from "./route-panel.js";
import { Scene } from "./scene.js";
import { showFailure, showStatus } from "./status.js";
import { TopicPanel } from "./topic-panel.js";

const [PAUSE_MS, LOADING_PAUSE_MS] = [1000, 300];

let edition = "";
let endPause = () => {};

const scene = new Scene(byId("disc"), byId("links"));
const showCharts = makeCharts();
const controls = new Controls(() => endPause());
const routePanel = new RoutePanel(scene, select);
const topicPanel = new TopicPanel(scene);
const peerPanel = new PeerPanel(scene, select, controls);

function select(id) {
  scene.selectedId = id;
  const peer = scene.selected;
  if (peer) scene.reveal(peer);
  const words = peer ? `${label(peer)}, ${counted(peer.neighbours.length, "link")}` : "";
  byId("announcement").textContent = words;
  scene.redraw();
  peerPanel.refresh();
}

/** The first pick starts a route, and the second ends it. */
function pick(id) {
  const origin = scene.network.byId.get(scene.startId)?.id;
  if (origin && origin !== id) {
    scene.startId = null;
    routePanel.run({ origin, to: id });
  } else {
    scene.startId = id;
    routePanel.reset(`From ${label(scene.network.byId.get(id))}: pick a second peer, or type a key.`);
  }
  select(id);
}

function clear() {
  scene.startId = null;
  routePanel.reset();
  topicPanel.reset();
  select(null);
}

/** Returns how long to pause. */
async function refresh() {
  try {
    const view = await getView(edition);
    edition = view.edition;
    if (view.disc) {
      scene.network = new Network(view.disc);
      scene.redraw();
    }
    showStatus(view, scene.network);
    showCharts(view.history);
    showConditionsAndEvents(view);
    controls.update(view.members && { ...view.members, cut_off: view.cut_off });
    for (const field of byId("lookup").elements) field.disabled = !view.keyed;
    if (!view.keyed) byId("key").placeholder = "No keys here: click two peers";
    byId("topics").hidden = !view.keyed;
    peerPanel.refresh();
    return view.unasked ? LOADING_PAUSE_MS : PAUSE_MS;
  } catch (error) {
    if (!(error instanceof ApiError)) throw error;
    showFailure(error);
    controls.update(null, error.status === 401);
    return PAUSE_MS;
  }
}

listenToGestures(scene, { pick, select, clear });
byId("lookup").onsubmit = (event) => {
  event.preventDefault();
  scene.startId = null;
  routePanel.run({ origin: scene.selected?.id, key: byId("key").value });
};
byId("follow").onsubmit = (event) => {
  event.preventDefault();
  topicPanel.follow(byId("topic").value);
};
document.onvisibilitychange = () => endPause();

async function follow() {
  for (;;) {
    await controls.tryToken(); // first, so that no refusal of an older view can lock the page again
    const pauseMs = document.hidden ? PAUSE_MS : await refresh();
    await new Promise((resolve) => {
      endPause = resolve;
      setTimeout(resolve, pauseMs);
    });
  }
}

follow();
