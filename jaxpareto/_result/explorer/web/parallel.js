// Parallel coordinates: an axis for each shown column, and a line for each point.

import { axis } from "./axis.js";
import { ramp, TONES, themed, tones } from "./colour.js";
import { columnMenu } from "./columns.js";
import { blank, card, div, fill, html, set, svg } from "./dom.js";
import { mixed } from "./front.js";
import { Lines } from "./lines.js";
import { marks, symbol } from "./marks.js";

/** @import { Store } from "./store.js" */

const MOST_FAILED = 50; // Dashes are slow to draw, and more would hide the front.

/** @param {Store} store */
export function parallel(store) {
  const { front } = store;
  const [passed, chosen, marked] = [html("canvas"), html("canvas"), svg("svg")];
  const layers = div("layers", set(passed, { class: "passed" }), chosen, marked);
  const axes = new Map(front.columns.map((column) => [column, axis(store, column)]));
  const plot = div("axes", layers, ...axes.values());
  /** @type {Lines} */
  let lines;
  let [colours, red] = [[[0]], ""];

  store.on([], () => {
    for (const [column, element] of axes) element.hidden = !store.shown.includes(column);
    const shares = store.shown.map((column) => store.shares(column));
    lines = new Lines(layers.clientWidth || 1, layers.clientHeight || 1, shares, tones(store));
    [colours, red] = [ramp(), themed("--bad")];
    const all = [...front.usable.keys()].filter((row) => front.usable[row]);
    const grey = Array(TONES).fill([128, 134, 144]);
    lines.draw(blank(passed, lines.width, lines.height), all, grey);
  });

  store.on(["selection"], () => {
    const context = blank(chosen, lines.width, lines.height);
    const usable = store.rows.filter((row) => front.usable[row]);
    lines.draw(context, usable, colours);
    const failed = store.rows.filter((row) => !front.usable[row]);
    context.strokeStyle = red;
    context.setLineDash([3, 4]);
    const stride = Math.ceil(failed.length / MOST_FAILED);
    for (let at = 0; at < failed.length; at += stride) lines.stroke(context, failed[at]);
  });

  store.on(["design", "pins"], () => {
    const drawn = marks(store).flatMap(({ kind, label, design }) => {
      const places = store.shown
        .map((column, index) => {
          const share = store.scale(column).share(mixed(column.values, design));
          return [lines.across(index), (1 - share) * lines.height];
        })
        .filter(([, y]) => !Number.isNaN(y));
      if (!places.length) return [];
      const points = places.join(" ");
      const line = svg("polyline", { class: kind, points });
      if (kind === "current") return [svg("polyline", { class: "halo", points }), line];
      return [line, symbol(kind, kind === "pin" ? label : "", places[0][0] - 18, places[0][1])];
    });
    fill(marked, ...drawn);
  });

  const hint = div("hint", "Drag along an axis to select points. Click it to clear.");
  return card("parallel", "Parallel coordinates", [hint, columnMenu(store)], div("scroll", plot));
}
