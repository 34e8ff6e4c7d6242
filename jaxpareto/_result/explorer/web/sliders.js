// A slider and a clamp for each objective.

import { button, card, div, fill, handle, html, named, onDrag, percent, set } from "./dom.js";
import { mixed, single } from "./front.js";
import { better } from "./marks.js";
import { clamp, move, nudge, reach, unclamp } from "./navigation.js";
import { change } from "./pins.js";

/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

const LEAST_GAP = 0.004; // Of a slider. A narrower gap would not be seen.
const SETTLE = 120; // Milliseconds of rest, after which the reach of each slider is worked out.

/** @param {Store} store */
export function sliders(store) {
  const { front } = store;
  if (!front.cells.length) {
    const text = "No point converged, so there is no front to move on.";
    return card("sliders", "Objectives", [], html("p", { class: "note" }, text));
  }
  const note = html("p", { class: "note", role: "status" });
  const advice =
    front.members.length > 1
      ? "Improve one, and see what the others give up. Clamp one to keep it from getting worse."
      : "The front is one point, so there is nothing to trade.";
  store.on(["design"], () => {
    fill(note, store.note || advice).classList.toggle("hint", !store.note);
  });
  const knee = button("★ Knee", () => store.show(single(front.knee)), {
    title: "Go to the knee: the best balance of all objectives",
  });
  const rows = front.objectives.map((column) => slider(store, column));
  return card("sliders", "Objectives", [knee], ...rows, note);
}

/** A field that takes a number on Enter. What is no number is put back.
 * @param {string} label @param {(value: number) => void} take @param {() => void} restore */
function field(label, take, restore) {
  const onchange = () => {
    const value = Number(input.value.replace("−", "-").trim() || Number.NaN);
    if (Number.isFinite(value)) take(value);
    else restore();
  };
  const input = html("input", { "aria-label": label, autocomplete: "off", onchange });
  return input;
}

/** @param {HTMLElement} element @param {number} from @param {number} to */
function stretch(element, from, to) {
  element.style.left = percent(Math.min(from, to));
  element.style.width = percent(Math.abs(to - from));
  return element;
}

/** The stretches of a slider on which there are designs. @param {Store} store @param {Column} column */
function covered(store, column) {
  const shares = store.shares(column);
  const spans = store.front.cells.map((cell) => {
    const span = [1, 0];
    for (const row of cell) {
      span[0] = Math.min(span[0], shares[row]);
      span[1] = Math.max(span[1], shares[row]);
    }
    return span;
  });
  /** @type {number[][]} */
  const joined = [];
  for (const span of spans.sort((a, b) => a[0] - b[0])) {
    const last = joined.at(-1);
    if (last && span[0] < last[1] + LEAST_GAP) last[1] = Math.max(last[1], span[1]);
    else joined.push(span);
  }
  return joined;
}

/** @param {Store} store @param {Column} column */
function slider(store, column) {
  const { name, sign, values, varies } = column;
  const scale = () => store.scale(column);
  const current = () => mixed(values, store.design);
  const release = () => {
    unclamp(store, column);
    toggle.focus();
  };
  const redraw = () => store.emit("design");
  const value = field(`Value of ${name}`, (to) => move(store, column, to), redraw);
  const limit = field(`Limit on ${name}`, (to) => clamp(store, column, to), redraw);
  const hold = () => (store.clamps.has(column) ? release() : clamp(store, column, current() || 0));
  const toggle = button("Clamp", hold, { "aria-label": `Clamp ${name}`, disabled: !varies });
  const thumb = handle("thumb", name, (step) => nudge(store, column, step));
  /** @param {number} step */
  const shift = (step) =>
    clamp(store, column, scale().value(scale().share(store.clamps.get(column) ?? 0) + step));
  const stop = handle(`stop ${sign > 0 ? "upper" : "lower"}`, `Clamp on ${name}`, shift, release);
  thumb.addEventListener("focus", () => {
    store.objective = column; // The trade-offs are of the slider in hand.
    store.show(store.design);
  });
  const [spans, ghost, barred, lost] = [div("spans"), div("ghost"), div("barred"), div("barred")];
  const track = div("track", spans, barred, lost, ghost, stop, thumb);
  const [ends, delta] = [[div("caption"), div("caption")], div("delta")];
  const bound = html("label", {}, sign > 0 ? "at most" : "at least", limit);
  ends[sign > 0 ? 1 : 0].classList.add("worst");

  onDrag(track, (start, _, event) => {
    event.preventDefault(); // Or the press would take the focus from the handle again.
    const isClamp = event.target === stop;
    const at = scale().share(isClamp ? (store.clamps.get(column) ?? 0) : current());
    const offset = isClamp || event.target === thumb ? at - start : 0;
    const drag = (/** @type {number} */ share) =>
      (isClamp ? clamp : move)(store, column, scale().value(share + offset));
    (isClamp ? stop : thumb).focus({ preventScroll: true });
    store.show(store.design);
    const jump = () => !isClamp && event.target !== thumb && drag(start);
    if (event.pointerType !== "touch") jump(); // A finger may only mean to scroll.
    return { drag, click: jump };
  });

  store.on([], () => {
    fill(spans, ...covered(store, column).map(([from, to]) => stretch(div("span"), from, to)));
    const [low, high] = [scale().text(scale().low), scale().text(column.high)];
    const way = better(column, "←", "→");
    fill(ends[0], sign > 0 ? `${low}  ${way}` : low);
    fill(ends[1], sign > 0 ? high : `${way}  ${high}`);
  });
  store.on(["design"], () => {
    const [now, before] = [current(), mixed(values, store.origin ?? store.design)];
    const worst = store.clamps.get(column);
    value.value = scale().text(now);
    set(thumb, { ...scale().spoken(now), "aria-disabled": String(!varies) });
    thumb.style.left = percent(scale().share(now) || 0);
    ghost.style.left = percent(scale().share(before) || 0);
    fill(delta, change(column, before, now));
    set(toggle, { "aria-pressed": String(worst !== undefined) });
    stop.hidden = barred.hidden = bound.hidden = worst === undefined;
    if (worst === undefined) return;
    limit.value = scale().text(worst);
    set(stop, scale().spoken(worst)).style.left = percent(scale().share(worst));
    stretch(barred, scale().share(worst), sign > 0 ? 1 : 0);
  });
  let timer = 0;
  store.on(["clamps"], () => {
    clearTimeout(timer);
    const shade = () => stretch(lost, scale().share(reach(store, column)), sign > 0 ? 0 : 1);
    if (varies) timer = setTimeout(shade, SETTLE);
  });

  const below = sign > 0 ? [ends[0], delta, ends[1], bound] : [bound, ends[0], delta, ends[1]];
  const above = div("line", named(name), value, toggle);
  return set(div("slider", above, track, div("line below", ...below)), { "data-name": name });
}
