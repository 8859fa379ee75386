// The buttons that change a swarm, and the token that unlocks them.

import { control, givenToken, useToken } from "./api.js";
import { byId, counted } from "./dom.js";

const DONE = {
  add: "Added",
  restart: "Restarted",
  freeze: "Froze",
  thaw: "Thawed",
  partition: "Cut off",
  heal: "Reconnected",
};
const NEEDS = { restart: "killed", thaw: "frozen", heal: "cut_off" };

function report(node, text, failed = false) {
  node.textContent = text;
  node.classList.toggle("error", failed);
}

export class Controls {
  #changed;
  #groups = [byId("controls")];
  #untriedToken = givenToken();
  #unlocked = false;
  #busy = false;
  #members = null;
  #shutOut = false;

  /** `changed` is called when there is something new to fetch. */
  constructor(changed) {
    this.#changed = changed;
    for (const button of byId("controls").querySelectorAll("button")) {
      button.onclick = () => {
        const count = byId("count");
        if (count.reportValidity()) this.order({ ...button.dataset, count: count.valueAsNumber });
      };
    }
    byId("unlock").onsubmit = (event) => {
      event.preventDefault();
      this.#offer(byId("token").value.trim().replace(/.*#token=/, ""));
    };
    window.onhashchange = () => this.#offer(givenToken());
  }

  /** Sends a new token. Until the server answers it stays untried, and in the page's address. */
  async tryToken() {
    const token = this.#untriedToken;
    if (token === null) return;
    try {
      await useToken(token);
      this.#unlocked = true;
      byId("token").value = "";
    } catch (error) {
      if (error.status === 0) return;
      report(byId("lock-hint"), `Refused: ${error.message}.`, true);
    }
    if (token === this.#untriedToken) {
      this.#untriedToken = null;
      history.replaceState(null, "", location.pathname);
    }
    this.#render();
  }

  /** Enables and disables another fieldset along with the swarm's own. */
  govern(group) {
    this.#groups.push(group);
    this.#render();
  }

  /** `members` is null when there is no swarm to change; `shutOut`, when even looking is refused. */
  update(members, shutOut = false) {
    [this.#members, this.#shutOut] = [members, shutOut];
    if (shutOut) this.#unlocked = false;
    this.#render();
  }

  async order(order) {
    if (this.#busy) return;
    this.#busy = true;
    this.#render();
    report(byId("outcome"), "Working…");
    try {
      const { peers } = await control(order);
      report(byId("outcome"), `${DONE[order.action] ?? "Killed"} ${counted(peers.length, "peer")}.`);
    } catch (error) {
      if (error.status === 401) this.#unlocked = false;
      report(byId("outcome"), `Failed: ${error.message}.`, true);
    }
    this.#busy = false;
    this.#render();
    this.#changed();
  }

  #offer(token) {
    this.#untriedToken = token;
    this.#changed();
  }

  #render() {
    byId("swarm").hidden = !this.#members;
    byId("lock").hidden = this.#unlocked || !(this.#members || this.#shutOut);
    for (const group of this.#groups) {
      group.disabled = !this.#unlocked || !this.#members;
      group.ariaBusy = this.#busy; // not disabled, which would drop the keyboard's focus
    }
    for (const [action, condition] of Object.entries(NEEDS)) {
      document.querySelector(`[data-action=${action}]`).disabled = !this.#members?.[condition];
    }
    document.querySelector("[data-action=partition]").disabled = Boolean(this.#members?.cut_off);
  }
}
