// The page in a frame, for anywidget. It hands the selected rows to Python.

/** @typedef {{get(name: string): any, set(name: string, value: unknown): void, save_changes(): void}} Model */

export default {
  /** @param {{model: Model, el: HTMLElement}} context */
  render({ model, el }) {
    el.innerHTML = model.get("frame");
    const frame = /** @type {HTMLIFrameElement} */ (el.firstElementChild);
    frame.dataset.limits = model.get("limits");
    frame.addEventListener("chosen", (event) => {
      const { rows, limits } = /** @type {CustomEvent} */ (event).detail;
      frame.dataset.limits = limits;
      model.set("limits", limits);
      model.set("rows", Array.from(rows));
      model.save_changes();
    });
  },
};
