// The designs that stand out in both plots, each by its shape, and the controls that both share.

import { button, set, svg } from "./dom.js";
import { single } from "./front.js";

/** @import { Column, Design } from "./front.js" */
/** @import { Store } from "./store.js" */
/** @typedef {{kind: "knee" | "pin" | "current", label: string, design: Design}} Mark */

const STAR = "M0-9 2.4-3.2 8.6-2.8 3.8 1.2 5.3 7.3 0 4-5.3 7.3-3.8 1.2-8.6-2.8-2.4-3.2Z";

/** @param {Store} store @returns {Mark[]} */
export function marks({ front, pins, design }) {
  /** @type {Mark[]} */
  const all = [...pins].map(([label, design]) => ({ kind: "pin", label, design }));
  if (front.knee >= 0) all.unshift({ kind: "knee", label: "knee", design: single(front.knee) });
  return [...all, { kind: "current", label: "", design }];
}

/** @param {Mark["kind"] | "failed"} kind @param {string} label */
export function symbol(kind, label, x = 0, y = 0) {
  const parts = {
    knee: () => [svg("path", { d: STAR }), svg("text", { x: 14, y: -9 }, label)],
    pin: () => [
      svg("path", { d: "M0 0-4-7H-8V-23H8V-7H4Z" }),
      svg("text", { y: -11, "text-anchor": "middle" }, label),
    ],
    current: () => [svg("circle", { r: 10 })],
    failed: () => [svg("path", { d: "M-5-5 5 5M-5 5 5-5" })],
  };
  return svg("g", { class: kind, transform: `translate(${x} ${y})` }, ...parts[kind]());
}

/** @param {Column} column @param {string} toLess @param {string} toMore */
export const better = ({ sign }, toLess, toMore) =>
  sign > 0 ? `${toLess} better` : sign < 0 ? `better ${toMore}` : "";

/** A switch for the log scale of whichever column `which` gives.
 * @param {Store} store @param {() => Column | null} which */
export function logSwitch(store, which) {
  const toggle = () => store.toggleLog(/** @type {Column} */ (which()));
  const element = button("log", toggle, { class: "log" });
  store.on([], () => {
    const column = which();
    set(element, {
      disabled: !column?.canBeLog,
      title: column?.canBeLog ? "Logarithmic axis" : "A logarithmic axis needs positive values",
      "aria-label": `Logarithmic axis for ${column?.name ?? "colour"}`,
      "aria-pressed": String(!!column && store.logs.has(column)),
    });
  });
  return element;
}
