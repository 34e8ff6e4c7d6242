// Designs as a CSV file, with every column that the page holds.

import { html } from "./dom.js";
import { mixed } from "./front.js";

/** @import { Column, Design, Front } from "./front.js" */

// A spreadsheet runs a cell that starts like this. Where it splits lines at semicolons or tabs, a
// cell may also start in the middle of a name. An apostrophe in front keeps it text.
const FORMULA = /(?<=^|[;\t\r\n])(?=[\s"\p{C}]*[=+\-@＝＋－＠])|^(?=[\t\r\n])/gu;

/** @param {string} text */
const quoted = (text) => `"${text.replace(FORMULA, "'").replaceAll('"', '""')}"`;

/** The fewest digits that give the value back. "-inf" would be a formula, so it is left out too.
 * @param {number} value @param {Column} column */
function exact(value, { isSingle }) {
  if (!Number.isFinite(value)) return "";
  for (let digits = 6; isSingle && digits <= 9; digits++) {
    const short = Number(value.toPrecision(digits));
    if (Math.fround(short) === Math.fround(value)) return short;
  }
  return value;
}

/** @param {Front} front @param {string} file @param {[string | number, Design][]} designs */
export function download(front, file, designs) {
  /** @type {Set<string>} */
  const names = new Set();
  for (let name of [...front.columns.map(({ name }) => name), "status", "point"]) {
    while (names.has(name)) name += "_";
    names.add(name);
  }
  const header = [...names].map(quoted);
  const lines = designs.map(([label, design]) => [
    label,
    ...front.columns.map((column) => exact(mixed(column.values, design), column)),
    design.rows.length > 1 ? "interpolated" : front.status(design.rows[0]),
  ]);
  const text = [[header.pop(), ...header], ...lines].map((cells) => `${cells.join(",")}\r\n`);
  // Without the byte order mark, Excel would not read the file as UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", ...text], { type: "text/csv" }));
  html("a", { href, download: file }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
