// The emulated conditions of the links, and what has lately been done to the swarm.

import { byId, counted, element } from "./dom.js";

function fill(list, items) {
  const content = JSON.stringify(items);
  if (list.dataset.content === content) return;
  list.dataset.content = content;
  list.replaceChildren(...items.map((parts) => element("li", {}, ...parts.map(render))));
}

function render(part) {
  if (typeof part === "string") return part;
  return element("time", {}, new Date(1000 * part).toLocaleTimeString("en-GB"));
}

export function showConditionsAndEvents(view) {
  const partition = view.cut_off ? [`a partition cuts off ${counted(view.cut_off, "peer")}`] : [];
  const lines = [...view.conditions, ...partition];
  fill(byId("conditions"), (lines.length ? lines : ["none emulated"]).map((line) => [line]));
  byId("history").hidden = !view.events.length;
  fill(byId("events"), view.events.toReversed().map((event) => [event.time, event.text]));
}
