// How many points are selected, and by which limits. Each limit can be lifted here.

import { button, div, fill, html, named, set } from "./dom.js";
import { unclamp } from "./navigation.js";
import { counted } from "./scale.js";

/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

/** @param {Store} store */
export function selection(store) {
  const { front } = store;
  const [count, chips] = [html("output", { id: "count", tabindex: -1 }), div("chips")];
  const onchange = () => {
    store.withFailed = box.checked;
    store.select();
  };
  const box = html("input", { type: "checkbox", checked: store.withFailed, onchange });

  /** @param {Column} column @param {number[]} ends @param {string} kind @param {() => void} lift */
  const chip = (column, ends, kind, lift) => {
    const [low, high] = ends.map((end) => Number.isFinite(end) && store.scale(column).text(end));
    const range = low && high ? `${low} to ${high}` : low ? `≥ ${low}` : `≤ ${high}`;
    const remove = () => {
      lift();
      count.focus({ preventScroll: true }); // Or the focus would go with the chip.
    };
    const element = button(false, remove, { class: "chip", title: `Remove this ${kind}` });
    return fill(element, named(column.name), `${range}${kind === "clamp" ? ", clamped" : ""} ✕`);
  };

  store.on(["selection"], () => {
    const all = counted(front.count, "point");
    const some = `${store.rows.length.toLocaleString("en")} of ${all} selected`;
    fill(count, store.rows.length < front.count ? some : `${all}, all selected`);
    const brushes = [...store.brushes].map(([column, ends]) =>
      chip(column, ends, "brush", () => store.brush(column)),
    );
    const clamps = [...store.clamps].map(([column, worst]) => {
      const ends = column.sign > 0 ? [-Infinity, worst] : [worst, Infinity];
      return chip(column, ends, "clamp", () => unclamp(store, column));
    });
    fill(chips, ...brushes, ...clamps);
  });

  const failed = html("label", {}, box, `show ${counted(front.failures, "failed point")}`);
  return set(div("selection", count, front.failures > 0 && failed, chips), { id: "selection" });
}
