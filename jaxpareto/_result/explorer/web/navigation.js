// Move the design with a slider, within the clamps. Each move is a problem for `near`.

import { clip } from "./dom.js";
import { mixed } from "./front.js";
import { near } from "./near.js";

/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

const VISIBLE = 2e-3; // Of a range: about a pixel of a slider.

/** The clamps as shares, with Infinity where there is none. @param {Store} store */
const limitsOf = ({ front, clamps }) =>
  front.objectives.map((column, index) => {
    const worst = clamps.get(column);
    return worst === undefined ? Infinity : front.share(index, worst);
  });

/** The best value of an objective that the clamps on the others allow.
 * @param {Store} store @param {Column} column */
export function reach(store, column) {
  const { front, clamps } = store;
  if (clamps.size === Number(clamps.has(column))) return column.sign > 0 ? column.low : column.high;
  const aims = front.objectives.map((each) => (each === column ? 0 : Infinity));
  const limits = limitsOf(store).map((limit, index) => (aims[index] ? limit : Infinity));
  return mixed(column.values, near(front, limits, aims));
}

/**
 * Make an objective no worse than `value`. The others lose or gain equal shares of their ranges,
 * counted from where this slider began to move, so that the design does not jump when it is taken.
 * @param {Store} store @param {Column} column @param {number} value
 */
export function move(store, column, value) {
  const { front } = store;
  const own = front.objectives.indexOf(column);
  const origin = (store.objective === column && store.origin) || store.design;
  const [limits, wanted] = [limitsOf(store), front.share(own, value)];
  const least = front.share(own, reach(store, column));
  const level = clip(wanted, least, Math.max(Math.min(limits[own], 1), least));
  limits[own] = level;

  /** @param {number[]} aims */
  const toward = (aims) => {
    const others = aims.map((aim, index) =>
      index !== own && front.objectives[index].varies ? aim : Infinity,
    );
    return near(front, limits, others.some(Number.isFinite) ? others : others.with(own, 0));
  };
  let design = toward(front.place(origin).map((share) => clip(share || 0)));

  // On the rim of a surface, giving up more no longer helps all the others. Then head for the
  // point that gives up most, or the slider would stop short of its end.
  const from = front.place(design);
  if (from[own] < level - front.tolerance && from.length > 2) {
    const far = front.members
      .map((row) => front.z[row])
      .filter((z) => z.every((share, index) => index === own || share <= limits[index]))
      .reduce((a, b) => (b[own] > a[own] ? b : a), from);
    const part = clip((level - from[own]) / (far[own] - from[own]));
    design = toward(from.map((share, index) => share + part * (far[index] - share)));
  }

  const isShort = front.place(design)[own] < level - VISIBLE;
  let note = "";
  if (wanted < -VISIBLE || wanted > 1 + VISIBLE) note = "The front goes no further.";
  else if (wanted < level - VISIBLE) note = "The clamps on the others allow no better.";
  else if (wanted > level + VISIBLE) note = "Its clamp allows no worse.";
  else if (isShort) note = "No design on the front has that value. This one is no worse.";
  Object.assign(store, { design, origin, note, objective: column });
  store.emit("design");
}

/** A step along a slider. If that ends in a gap, go on to the other side.
 * @param {Store} store @param {Column} column @param {number} step */
export function nudge(store, column, step) {
  const [scale, { sign, values }] = [store.scale(column), column];
  const before = mixed(values, store.design);
  const wanted = scale.value((scale.share(before) || 0) + step);
  const beyond = store.front.members
    .map((row) => values[row])
    .filter((value) => sign * step > 0 && sign * value > sign * wanted)
    .sort((a, b) => sign * (a - b));
  const hasMoved = () =>
    Math.abs(scale.share(mixed(values, store.design)) - scale.share(before)) > VISIBLE / 10;
  move(store, column, wanted);
  for (let at = 0; at < beyond.length && !hasMoved(); at = 2 * at + 1) {
    move(store, column, beyond[at]);
  }
}

/** Keep an objective no worse than `value`, or as near to that as the other clamps allow.
 * @param {Store} store @param {Column} column @param {number} value */
export function clamp(store, column, value) {
  const { sign, low, high, values } = column;
  const worst = sign * Math.max(sign * clip(value, low, high), sign * reach(store, column));
  store.clamps.set(column, worst);
  const [place, limits] = [store.front.place(store.design), limitsOf(store)];
  if (place.some((share, index) => share > limits[index] + store.front.tolerance)) {
    move(store, column, sign * Math.min(sign * worst, sign * mixed(values, store.design)));
  } else store.show(store.design);
  store.select();
  store.emit("clamps");
}

/** @param {Store} store @param {Column} column */
export function unclamp(store, column) {
  store.clamps.delete(column);
  store.show(store.design);
  store.select();
  store.emit("clamps");
}
