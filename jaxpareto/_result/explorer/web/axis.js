// One axis of the parallel coordinates, with its brush.

import { clip, div, fill, handle, html, named, onDrag, percent, set } from "./dom.js";
import { better, logSwitch } from "./marks.js";

/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

/** @param {Store} store @param {Column} column */
export function axis(store, column) {
  const clear = () => store.brush(column);
  /** @param {number} end @param {number} share */
  const moveEnd = (end, share) => {
    const [low, high] = store.extent(column);
    if (end) store.brush(column, low, Math.max(share, low));
    else store.brush(column, Math.min(share, high), high);
  };
  const ends = ["Least", "Greatest"].map((word, end) => {
    const nudge = (/** @type {number} */ step) => moveEnd(end, store.extent(column)[end] + step);
    const element = handle("end", `${word} ${column.name} to select`, nudge, clear);
    return set(element, { "aria-orientation": "vertical", hidden: !column.varies });
  });
  const [ticks, brush] = [div("ticks"), div("brush")];
  const strip = div("strip", ticks, brush, ...ends);

  onDrag(strip, (_, start, { target }) => {
    const [low, high] = store.extent(column);
    const end = ends.indexOf(/** @type {HTMLDivElement} */ (target));
    const isBrushed = store.brushes.has(column);
    if (end >= 0 && isBrushed) return { drag: (_, share) => moveEnd(end, share) };
    if (!isBrushed || start < low || start > high) {
      const from = end >= 0 ? end : start;
      return { drag: (_, share) => store.brush(column, from, share), click: clear };
    }
    return {
      drag(_, share) {
        const shift = clip(share - start, -low, 1 - high);
        store.brush(column, low + shift, high + shift);
      },
    };
  });

  store.on([], () => {
    const scale = store.scale(column);
    const labels = scale.ticks(4).map((value) => {
      const label = html("span", {}, scale.text(value));
      label.style.bottom = percent(scale.share(value));
      return label;
    });
    fill(ticks, ...labels);
  });
  store.on(["selection"], () => {
    if (!store.shown.includes(column)) return;
    const [extent, scale] = [store.extent(column), store.scale(column)];
    strip.classList.toggle("brushed", store.brushes.has(column));
    brush.style.bottom = percent(extent[0]);
    brush.style.top = percent(1 - extent[1]);
    ends.forEach((element, end) => {
      element.style.bottom = percent(extent[end]);
      set(element, scale.spoken(scale.value(extent[end])));
    });
  });

  const caption = div("caption", better(column, "↓", "↑") || column.kind);
  const title = div("title", named(column.name), caption);
  const log = logSwitch(store, () => column);
  return set(div(`axis ${column.kind}`, title, strip, log), { "data-name": column.name });
}
