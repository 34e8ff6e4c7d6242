// A few pinned designs together, each compared with the first.

import { download } from "./csv.js";
import { button, card, div, fill, html, named } from "./dom.js";
import { mixed } from "./front.js";
import { written } from "./scale.js";

/** @import { Column, Design } from "./front.js" */
/** @import { Store } from "./store.js" */

const LETTERS = [..."ABCDEF"];

/** How a value differs from an earlier one. It is in words, as colour is not enough.
 * @param {Column} column @param {number} from @param {number} to */
export function change({ sign, low, high }, from, to) {
  const size = Math.abs(to - from);
  if (!(size > 1e-6 * Math.min(high - low, Math.abs(from)) && size > 1e-9 * (high - low))) {
    return false;
  }
  const verdict = sign * (to - from) < 0 ? "better" : sign ? "worse" : "";
  const text = `${to > from ? "+" : "−"}${written(size, 3)} ${verdict}`;
  return html("span", { class: `change ${verdict}` }, text.trim());
}

/** Pins the current design, or unpins it. @param {Store} store */
export function pinButton(store) {
  const same = (/** @type {string} */ letter) =>
    JSON.stringify(store.pins.get(letter)) === JSON.stringify(store.design);
  const free = () => LETTERS.find((letter) => !store.pins.has(letter));
  const toggle = () => {
    const [pinned, letter] = [LETTERS.find(same), free()];
    if (pinned) store.pins.delete(pinned);
    else if (letter) store.pins.set(letter, store.design);
    store.emit("pins");
  };
  const element = button("Pin", toggle, { id: "pin", class: "primary" });
  store.on(["design", "pins"], () => {
    const pinned = LETTERS.find(same);
    element.disabled = !pinned && !free();
    element.title = element.disabled ? "Six are pinned. Remove one first." : "Keep it to compare";
    fill(element, pinned ? `Unpin ${pinned}` : "Pin");
  });
  return element;
}

/** @param {Store} store */
export function pins(store) {
  const { front } = store;
  const grid = html("table");
  const save = () => download(front, "pinned.csv", [...store.pins]);
  const hint = div("hint");
  const element = card(
    "pins",
    "Pinned designs",
    [hint, button("Download CSV", save)],
    div("scroll", grid),
  );

  /** @param {string} letter @param {Design} design */
  const heading = (letter, design) => {
    const remove = () => {
      store.pins.delete(letter);
      store.emit("pins");
      document.getElementById("pin")?.focus({ preventScroll: true });
    };
    const what = design.rows.length > 1 ? "interpolated" : `point ${design.rows[0]}`;
    const hasFailed = !front.usable[design.rows[0]];
    const go = button(false, () => store.show(design), { title: "Go to this design" });
    return html(
      "th",
      { scope: "row" },
      fill(go, html("b", { class: "letter" }, letter), `${what}${hasFailed ? ", failed" : ""}`),
      button("✕", remove, { "aria-label": `Unpin ${letter}` }),
    );
  };

  store.on(["pins"], () => {
    const [letters, designs] = [[...store.pins.keys()], [...store.pins.values()]];
    element.hidden = !designs.length;
    fill(hint, designs.length > 1 ? `Changes are from ${letters[0]}.` : "Pin another to compare.");
    const lines = [...store.pins].map(([letter, design]) => {
      const cells = store.shown.map((column) => {
        const [first, own] = [designs[0], design].map((each) => mixed(column.values, each));
        return html("td", {}, store.scale(column).text(own), change(column, first, own));
      });
      return html("tr", {}, heading(letter, design), ...cells);
    });
    const names = ["design", ...store.shown.map(({ name }) => name)];
    const head = html("tr", {}, ...names.map((name) => html("th", { scope: "col" }, named(name))));
    fill(grid, html("thead", {}, head), html("tbody", {}, ...lines));
  });
  return element;
}
