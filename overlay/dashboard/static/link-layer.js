// Shows the worker's latest painting, moved and scaled to the camera until a sharp one is ready.

const SETTLE_MS = 120;
const RETRY_MS = 1000;

export class LinkLayer {
  #canvas;
  #worker;
  #wanted = null;
  #sent = null;
  #shown = null;
  #busy = false;
  #timer = 0;

  constructor(canvas) {
    this.#canvas = canvas;
    this.#startWorker();
  }

  show(disc, camera, projection, colours) {
    const { x, y, scale, zoom, width, height } = camera;
    const frame = { x, y, scale, zoom, width, height, ratio: devicePixelRatio };
    const look = JSON.stringify([frame, projection, colours]);
    const before = this.#wanted;
    if (before?.disc === disc && before.look === look) return;
    this.#wanted = { disc, look, frame, projection, colours };
    this.#align();
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => this.#send(), before?.disc === disc ? SETTLE_MS : 0);
  }

  #startWorker() {
    this.#worker = new Worker(new URL("link-worker.js", import.meta.url), { type: "module" });
    this.#worker.onmessage = ({ data }) => this.#receive(data);
    this.#worker.onerror = (event) => {
      const didNotLoad = !(event instanceof ErrorEvent);
      if (didNotLoad) setTimeout(() => this.#startWorker(), RETRY_MS);
    };
    [this.#sent, this.#busy] = [null, false];
    if (!this.#timer) this.#send();
  }

  #receive({ bitmap, frame }) {
    const canvas = this.#canvas;
    [canvas.width, canvas.height] = [bitmap.width, bitmap.height];
    canvas.getContext("bitmaprenderer").transferFromImageBitmap(bitmap);
    [canvas.style.width, canvas.style.height] = [`${frame.width}px`, `${frame.height}px`];
    this.#shown = frame;
    this.#busy = false;
    this.#align();
    if (!this.#timer) this.#send();
  }

  #send() {
    this.#timer = 0;
    if (this.#busy || this.#wanted === this.#sent) return;
    const { disc, ...job } = this.#wanted;
    this.#worker.postMessage(disc === this.#sent?.disc ? job : { ...job, disc });
    this.#sent = this.#wanted;
    this.#busy = true;
  }

  #align() {
    if (!this.#shown) return;
    const [from, to] = [this.#shown, this.#wanted.frame];
    const growth = to.scale / from.scale;
    const [dx, dy] = [to.x - from.x * growth, to.y - from.y * growth];
    this.#canvas.style.transform = `translate(${dx}px, ${dy}px) scale(${growth})`;
  }
}
