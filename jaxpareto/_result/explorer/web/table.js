// The selected points as a table that sorts, and grows as it is scrolled.

import { download } from "./csv.js";
import { button, card, div, fill, html, named, set } from "./dom.js";
import { single } from "./front.js";

/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

const BATCH = 16; // Rows drawn at a time: a few more than are in view, so that a brush stays quick.

/** @param {Store} store */
export function table(store) {
  const { front } = store;
  const [head, body] = [html("tr"), html("tbody")];
  const empty = html("p", { class: "hint" }, "No point is within these limits.");
  const scroll = div("scroll", html("table", {}, html("thead", {}, head), body), empty);
  /** @type {Column | null} */
  let sortedBy = null;
  let [direction, isScrolled] = [1, false];
  /** @type {number[]} */
  let order = [];

  /** @param {Column | null} column */
  const heading = (column) => {
    const sort = () => {
      direction = column === sortedBy ? -direction : column?.sign || 1; // The best come first.
      sortedBy = column;
      drawRows();
    };
    return html("th", { scope: "col" }, button(named(column?.name ?? "point"), sort));
  };

  const markCurrent = () => {
    const { rows } = store.design;
    const current = rows.length === 1 ? order.indexOf(rows[0]) : -1;
    const stop = current >= 0 && current < body.rows.length ? current : 0;
    for (const [index, line] of [...body.rows].entries()) {
      set(line, { "aria-current": index === current && "true", tabindex: index === stop ? 0 : -1 });
    }
  };

  const grow = () => {
    const scales = store.shown.map((column) => store.scale(column));
    for (const row of order.slice(body.rows.length, body.rows.length + BATCH)) {
      const cells = scales.map((scale) => html("td", {}, scale.text(scale.column.values[row])));
      const status = `${front.usable[row] ? "" : "✕ "}${front.status(row)}`;
      body.append(
        html(
          "tr",
          { class: !front.usable[row] && "failed", onclick: () => store.show(single(row)) },
          html("th", { scope: "row" }, `${row}${row === front.knee ? " ★ knee" : ""}`),
          ...cells,
          html("td", {}, status),
        ),
      );
    }
    markCurrent();
  };

  const drawRows = () => {
    order = sorted(store.rows, sortedBy, direction);
    for (const [index, column] of [null, ...store.shown].entries()) {
      const way = direction > 0 ? "ascending" : "descending";
      set(head.cells[index], { "aria-sort": column === sortedBy && way });
    }
    empty.hidden = order.length > 0;
    if (isScrolled) scroll.scrollTop = 0; // Only then, as this makes the browser lay the page out.
    fill(body);
    grow();
  };

  store.on([], () => {
    fill(head, ...[null, ...store.shown].map(heading), html("th", { scope: "col" }, "status"));
  });
  store.on(["selection"], drawRows);
  store.on(["design"], markCurrent);
  scroll.addEventListener("scroll", () => {
    isScrolled = scroll.scrollTop > 0;
    if (scroll.scrollTop + 1.3 * scroll.clientHeight > scroll.scrollHeight) grow();
  });
  body.addEventListener("keydown", (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1, Enter: 0, " ": 0 }[event.key];
    if (step === undefined) return;
    event.preventDefault();
    const index = /** @type {HTMLTableRowElement} */ (event.target).sectionRowIndex + step;
    if (index === body.rows.length) grow();
    body.rows[index]?.focus();
    body.rows[index]?.click();
  });

  const save = () =>
    download(
      front,
      "selection.csv",
      order.map((row) => [row, single(row)]),
    );
  const left = front.groups.filter(({ isWhole }) => !isWhole).map(({ title }) => title);
  const held = `The page and the CSV hold only ${left.join(", and ").toLowerCase()}.`;
  const hint = div("hint", left.length > 0 && held);
  scroll.style.setProperty("--rows", String(front.count));
  return card("table", "Selected points", [hint, button("Download CSV", save)], scroll);
}

/** A value that is not a number comes last either way.
 * @param {number[]} rows @param {Column | null} column @param {number} direction */
function sorted(rows, column, direction) {
  if (!column) return direction > 0 ? rows : [...rows].reverse();
  const { values } = column;
  const isMissing = (/** @type {number} */ row) => Number(Number.isNaN(values[row]));
  return [...rows].sort(
    (a, b) => direction * (values[a] - values[b]) || isMissing(a) - isMissing(b),
  );
}
