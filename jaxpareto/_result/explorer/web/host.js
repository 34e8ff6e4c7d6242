// What passes between the page and the notebook whose frame it is in.

/** @import { Store } from "./store.js" */
/** @typedef {{brushes: [number, (number | null)[]][], clamps: number[][], withFailed: boolean}} Limits */

const PAUSE = 100; // Milliseconds. A brush in motion need not wake the kernel in every frame.

/** A notebook has a theme of its own, which is dark if its text is light. */
export function isDarkAround() {
  if (!frameElement) return matchMedia("(prefers-color-scheme: dark)").matches;
  const [, green] = parent.getComputedStyle(frameElement).color.match(/[\d.]+/g) ?? [];
  return Number(green) > 127;
}

/** A notebook reloads a frame whenever it moves the cell, so the widget keeps the limits for it.
 * @param {Store} store */
export function connect(store) {
  const frame = /** @type {HTMLElement | null} */ (window.frameElement);
  if (!frame) return;
  new ResizeObserver(() => {
    if (document.body.offsetHeight) frame.style.height = `${document.body.offsetHeight + 1}px`;
  }).observe(document.body);

  const { columns } = store.front;
  if (frame.dataset.limits) {
    /** @type {Limits} */
    const { brushes, clamps, withFailed } = JSON.parse(frame.dataset.limits);
    for (const [index, [low, high]] of brushes) {
      store.brushes.set(columns[index], [low ?? -Infinity, high ?? Infinity]);
    }
    for (const [index, worst] of clamps) store.clamps.set(columns[index], worst);
    store.withFailed = withFailed;
    store.select();
  }

  /** @param {Map<import("./front.js").Column, unknown>} map */
  const numbered = (map) => [...map].map(([column, value]) => [columns.indexOf(column), value]);
  let [timer, sent] = [0, ""];
  store.on(["selection"], () => {
    const { brushes, clamps, withFailed, rows } = store;
    const limits = JSON.stringify({
      brushes: numbered(brushes),
      clamps: numbered(clamps),
      withFailed,
    });
    if (sent && sent !== limits) {
      clearTimeout(timer);
      const tell = () =>
        frame.dispatchEvent(new CustomEvent("chosen", { detail: { rows, limits } }));
      timer = setTimeout(tell, PAUSE);
    }
    sent = limits;
  });
}
