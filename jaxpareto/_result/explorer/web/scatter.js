// Any two columns against each other, coloured by a third.

import { ramp, themed, tones } from "./colour.js";
import { blank, card, clip, div, fill, html, named, onDrag, percent, set, svg } from "./dom.js";
import { mixed, single } from "./front.js";
import { better, logSwitch, marks, symbol } from "./marks.js";

/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

const INSET = 14; // Pixels between the outermost points and the frame.
const REACH = 24; // Pixels from the pointer within which a point is picked.
const MOST_DISCS = 1200; // Past this, points are small squares, which are much quicker to draw.
/** @type {Record<string, number[]>} */
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

/** @param {Store} store */
export function scatter(store) {
  const { front, axes } = store;
  const [passed, chosen] = [html("canvas"), html("canvas")];
  const [grid, marked, band, tip] = [svg("svg"), svg("svg"), div("band"), div("tip")];
  const plot = set(div("plot", grid, passed, chosen, band, marked, tip), {
    tabindex: 0,
    role: "application",
    "aria-label": "Scatter plot. The arrow keys go from point to point.",
  });
  const [xTitle, yTitle, key] = [div("x title"), div("y title"), div("key")];
  let [width, height, colours, red] = [1, 1, [""], ""];
  let [xs, ys] = [new Float32Array(), new Float32Array()];
  const across = (/** @type {number} */ share) => INSET + share * (width - 2 * INSET);
  const down = (/** @type {number} */ share) => height - INSET - share * (height - 2 * INSET);
  /** @param {import("./front.js").Design} design */
  const place = (design) => [
    across(store.scale(axes.x).share(mixed(axes.x.values, design))),
    down(store.scale(axes.y).share(mixed(axes.y.values, design))),
  ];

  /** @param {CanvasRenderingContext2D} context @param {number} row */
  const dot = (context, row) => {
    if (front.count > MOST_DISCS)
      return context.fillRect((xs[row] - 1) | 0, (ys[row] - 1) | 0, 3, 3);
    context.beginPath();
    context.arc(xs[row], ys[row], clip(45 / Math.sqrt(front.count), 2.5, 4.5), 0, 2 * Math.PI);
    return context.fill();
  };

  store.on([], () => {
    // The upright title is turned a quarter, and its arrows with it.
    fill(xTitle, named(axes.x.name), div("caption", better(axes.x, "←", "→")));
    fill(yTitle, named(axes.y.name), div("caption", better(axes.y, "←", "→")));
    fill(key, ...legend(store));
    const [x, y] = [store.scale(axes.x), store.scale(axes.y)];
    const yTicks = y.ticks(5);
    plot.style.marginLeft = `${Math.max(...yTicks.map((tick) => y.text(tick).length), 2) + 1}ch`;
    [width, height] = [plot.clientWidth, plot.clientHeight];
    [xs, ys] = [store.shares(axes.x).map(across), store.shares(axes.y).map(down)];
    const upright = x.ticks(clip(width / 110, 2, 8)).flatMap((tick) => {
      const at = across(x.share(tick));
      const label = svg("text", { x: at, y: height + 16, "text-anchor": "middle" }, x.text(tick));
      return [svg("path", { d: `M${at} 0V${height}` }), label];
    });
    const level = yTicks.flatMap((tick) => {
      const at = down(y.share(tick));
      const label = svg("text", { x: -6, y: at + 4, "text-anchor": "end" }, y.text(tick));
      return [svg("path", { d: `M0 ${at}H${width}` }), label];
    });
    fill(grid, svg("g", { class: "grid" }, ...upright, ...level));

    const palette = ramp().map((colour) => `rgb(${colour.join(" ")})`);
    [colours, red] = [Array.from(tones(store), (tone) => palette[tone]), themed("--bad")];
    const context = blank(passed, width, height);
    context.fillStyle = context.strokeStyle = themed("--passed");
    context.lineWidth = 1.5;
    for (const [from, to] of front.edges) {
      context.moveTo(xs[from], ys[from]);
      context.lineTo(xs[to], ys[to]);
    }
    context.stroke();
    context.lineWidth = 1;
    for (let row = 0; row < front.count; row++) {
      if (!front.usable[row]) continue;
      if (front.count > MOST_DISCS) context.fillRect(xs[row] | 0, ys[row] | 0, 2, 2);
      else context.strokeRect(xs[row] - 1.5, ys[row] - 1.5, 3, 3);
    }
  });

  store.on(["selection"], () => {
    const context = blank(chosen, width, height);

    const crosses = new Path2D();
    for (const row of store.rows) {
      if (front.usable[row]) {
        context.fillStyle = colours[row];
        dot(context, row);
        continue;
      }
      for (const side of [-5, 5]) {
        crosses.moveTo(xs[row] - 5, ys[row] - side);
        crosses.lineTo(xs[row] + 5, ys[row] + side);
      }
    }
    context.strokeStyle = red;
    context.lineWidth = front.count > MOST_DISCS ? 1 : 2;
    context.stroke(crosses);
  });

  store.on(["design", "pins"], () => {
    const drawn = marks(store).map(({ kind, label, design }) => {
      const [x, y] = place(design);
      return !Number.isNaN(x + y) && symbol(kind, label, x, y);
    });
    fill(marked, ...drawn);
  });

  /** The selected row whose `distance` is least, and under `limit`; or -1.
   * @param {number} x @param {number} y @param {number} limit
   * @param {(dx: number, dy: number) => number} distance */
  const nearest = (x, y, limit = REACH, distance = Math.hypot) => {
    let [best, least] = [-1, limit];
    for (const row of store.rows) {
      const found = distance(xs[row] - x, ys[row] - y);
      if (found < least) [best, least] = [row, found];
    }
    return best;
  };
  const pick = (/** @type {number} */ row) => row >= 0 && store.show(single(row));

  onDrag(plot, (x0, y0) => ({
    click: () => pick(nearest(x0 * width, (1 - y0) * height)),
    drag(x, y) {
      const [left, right, bottom, top] = [
        [x0, x],
        [y0, y],
      ].flatMap((ends) => ends.map((end) => clip(end)).sort((a, b) => a - b));
      band.style.inset = [1 - top, 1 - right, bottom, left].map(percent).join(" ");
      band.hidden = false;
      /** @param {number} share @param {number} size */
      const inner = (share, size) => (share * size - INSET) / (size - 2 * INSET);
      store.brush(axes.x, inner(left, width), inner(right, width));
      store.brush(axes.y, inner(bottom, height), inner(top, height));
    },
    end: () => set(band, { hidden: true }),
  }));
  band.hidden = tip.hidden = true;
  set(plot, {
    onpointerleave: () => set(tip, { hidden: true }),
    /** @param {PointerEvent} event */
    onpointermove({ offsetX, offsetY, buttons }) {
      const row = buttons ? -1 : nearest(offsetX, offsetY);
      tip.hidden = row < 0;
      if (row < 0) return;
      const lines = [...new Set(Object.values(axes))].map(
        (column) =>
          !!column && div("pair", named(column.name), store.scale(column).text(column.values[row])),
      );
      fill(tip, html("b", {}, `Point ${row}, ${front.status(row)}`), ...lines);
      const [x, y] = [xs[row] - tip.offsetWidth / 2, ys[row] - tip.offsetHeight - 12];
      tip.style.left = `${clip(x, 0, width - tip.offsetWidth)}px`;
      tip.style.top = `${y < 0 ? ys[row] + 12 : y}px`;
    },
    /** @param {KeyboardEvent} event */
    onkeydown(event) {
      if (!(event.key in ARROWS)) return;
      event.preventDefault();
      const [[x, y], [right, below]] = [place(store.design), ARROWS[event.key]];
      /** @param {number} dx @param {number} dy */
      const ahead = (dx, dy) => (dx * right + dy * below > 0.01 ? Math.hypot(dx, dy) : Infinity);
      pick(nearest(x || 0, y || 0, Infinity, ahead));
    },
  });

  const menus = /** @type {const} */ (["x", "y", "colour"]).map((role) => picker(store, role));
  return card(
    "scatter",
    "Scatter plot",
    [div("pickers", ...menus)],
    div("figure", yTitle, plot, xTitle),
    key,
  );
}

/** @param {Store} store @param {"x" | "y" | "colour"} role */
function picker(store, role) {
  const { columns, groups } = store.front;
  /** @param {Column} column */
  const option = (column) => html("option", { value: columns.indexOf(column) }, column.name);
  const onchange = () => {
    store.axes[role] = columns[Number(select.value)] ?? null;
    store.emit("layout");
  };
  const select = html(
    "select",
    { onchange, "aria-label": role },
    role === "colour" && html("option", { value: -1 }, "none"),
    ...groups.map(({ title, columns }) =>
      html("optgroup", { label: title }, ...columns.map(option)),
    ),
  );
  select.value = String(columns.indexOf(/** @type {Column} */ (store.axes[role])));
  const log = logSwitch(store, () => store.axes[role]);
  return div("picker", html("label", {}, role, select), log);
}

/** @param {Store} store */
function legend(store) {
  /** @param {Parameters<typeof symbol>[0]} kind @param {string} text */
  const entry = (kind, text) =>
    div("entry", svg("svg", { viewBox: "-12 -12 24 24" }, symbol(kind, "")), text);
  const { front, axes } = store;
  const entries = [
    entry("current", "current design"),
    front.knee >= 0 && entry("knee", "knee"),
    front.failures > 0 && entry("failed", "failed"),
  ];
  if (!axes.colour) return entries;
  const scale = store.scale(axes.colour);
  const [low, high] = [scale.text(scale.low), scale.text(scale.high)];
  const caption = div("caption", better(axes.colour, "←", "→"));
  return [...entries, div("entry bar", named(axes.colour.name), low, div("ramp"), high, caption)];
}
