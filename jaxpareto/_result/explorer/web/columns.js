// The menu of the columns that the parallel coordinates and the table show.

import { div, html, named } from "./dom.js";

/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

/** @param {Store} store */
export function columnMenu(store) {
  const { columns, groups } = store.front;
  /** @param {Column} column */
  const choice = (column) => {
    const onchange = () => {
      store.shown = columns.filter((each) =>
        each === column ? box.checked : store.shown.includes(each),
      );
      store.emit("layout");
    };
    const box = html("input", { type: "checkbox", onchange });
    box.checked = store.shown.includes(column);
    return html("label", {}, box, named(column.name));
  };
  const lists = groups.map(({ title, columns }) =>
    html("fieldset", {}, html("legend", {}, title), ...columns.map(choice)),
  );
  const summary = html("summary", {}, "Columns");
  const menu = html("details", { class: "menu" }, summary, div("sheet", ...lists));
  menu.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    menu.open = false;
    summary.focus();
  });
  addEventListener("pointerdown", (event) => {
    if (!event.composedPath().includes(menu)) menu.open = false;
  });
  return menu;
}
