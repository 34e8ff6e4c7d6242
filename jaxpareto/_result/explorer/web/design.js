// The current design: where it comes from, its trade-offs, what binds, and its values.

import { card, div, fill, html, named, percent, set } from "./dom.js";
import { byChange, mixed } from "./front.js";
import { active, normal } from "./limits.js";
import { pinButton } from "./pins.js";
import { roundStep, written } from "./scale.js";

/** @import { Child } from "./dom.js" */
/** @import { Column } from "./front.js" */
/** @import { Store } from "./store.js" */

const STEP = 0.01; // Of an objective's axis: the size of the change that a trade-off speaks of.
const IN_VIEW = 12; // Of more columns of a kind, those that change most come first.
const MOST_PARENTS = 5; // More of an interpolated design are only counted.
const NO_WEIGHT = 1e-6; // In shares of the ranges. With less, the front is upright or level.

/** @param {Store} store */
export function panel(store) {
  const body = set(div("scroll"), { tabindex: 0, role: "group", "aria-label": "Its details" });
  store.on(["design"], () => {
    const isUsable = store.front.usable[store.design.rows[0]] > 0;
    const details = isUsable ? [...tradeoffs(store), ...binding(store)] : [];
    fill(body, source(store), ...details, ...values(store), ...inPython(store));
  });
  return card("design", "Current design", [pinButton(store)], body);
}

/** @param {Child[]} parts */
const heading = (...parts) => html("h3", {}, ...parts);

/** @param {Store} store */
function source({ front, design: { rows } }) {
  const status = front.status(rows[0]);
  const point = `Point ${rows[0]}${rows[0] === front.knee ? ", the knee" : ""}`;
  const listed = `points ${new Intl.ListFormat("en-GB").format(rows.map(String))}`;
  const parents = rows.length > MOST_PARENTS ? `${rows.length} points` : listed;
  let [kind, text] = ["Computed", `${point}. It was checked for optimality.`];
  if (rows.length > 1) [kind, text] = ["Interpolated", `Between ${parents}. An estimate.`];
  else if (!front.usable[rows[0]]) [kind, text] = ["Failed", `${point}: ${status}. Do not use it.`];
  else if (status !== "converged")
    [kind, text] = ["Approximate", `${point}. Not checked for optimality.`];
  return html("p", { id: "source" }, html("b", { class: `badge ${kind}` }, kind), " ", text);
}

/** Of the objective whose slider was taken last. @param {Store} store @returns {Child[]} */
function tradeoffs(store) {
  const { front, design, objective } = store;
  const [rates, own] = [normal(front, design), front.objectives.indexOf(objective)];
  const others = front.objectives.filter((column) => column !== objective && column.varies);
  if (!objective.varies || !others.length || !rates.every(Number.isFinite)) return [];
  const weights = rates.map((rate, index) => Math.abs(rate) * front.span[index]);
  const counts = (/** @type {number} */ index) => weights[index] > NO_WEIGHT * Math.max(...weights);
  const [scale, value] = [store.scale(objective), mixed(objective.values, design)];
  const size = roundStep(
    STEP * scale.length * (scale.isLog ? Math.LN10 * (value || scale.low) : 1),
  );
  const payers = others.filter((column) => counts(front.objectives.indexOf(column)));

  /** @param {Column} column */
  const cost = (column) => {
    const change = (rates[own] * objective.sign * size) / rates[front.objectives.indexOf(column)];
    const amount = html("b", {}, written(Math.abs(change), 3));
    return html("li", {}, change > 0 ? "raises " : "lowers ", named(column.name), " by ", amount);
  };
  const name = named(objective.name);
  const verb = objective.sign > 0 ? "Lowering " : "Raising ";
  /** @type {Child[]} */
  let words = [verb, name, " by ", html("b", {}, written(size))];
  if (!payers.length) words = [name, " is at its best. Giving up the others does not improve it."];
  else if (!counts(own)) words = [verb, name, " a little costs almost nothing here."];
  else words.push(html("ul", {}, ...payers.map(cost)));
  return [heading("Trade-offs"), set(div("words", ...words), { id: "tradeoffs" })];
}

/** @param {Store} store @returns {Child[]} */
function binding({ front, design }) {
  if (!front.binding.names.length) return [];
  const { found, unlisted } = active(front, design);
  const lines = found.map(({ side, name, multiplier }) =>
    div(
      "pair",
      named(name),
      div("caption", side && `at its ${side} bound`),
      written(multiplier, 3),
    ),
  );
  const more = `and ${design.rows.length > 1 ? "up to " : ""}${unlisted.toLocaleString("en")} more`;
  const rest = unlisted > 0 ? div("hint", more) : !found.length && div("hint", "Nothing.");
  return [
    heading("What binds", found.length > 0 && div("caption", "multiplier")),
    set(div("list", ...lines, rest), { id: "binding" }),
  ];
}

/** @param {Store} store @returns {Child[]} */
function values(store) {
  /** @param {Column} column */
  const line = (column) => {
    const [scale, value] = [store.scale(column), mixed(column.values, store.design)];
    const dot = html("i", { hidden: !column.varies || Number.isNaN(value) });
    dot.style.left = percent(scale.share(value) || 0);
    const title = `On the front: ${scale.text(column.low)} to ${scale.text(column.high)}`;
    const gauge = set(div("gauge", dot), { title });
    return div("pair", named(column.name), gauge, html("span", {}, scale.text(value)));
  };
  /** @param {Column[]} columns */
  const ordered = (columns) => (columns.length > IN_VIEW ? byChange(columns) : columns);
  const groups = store.front.groups.slice(1);
  return groups.flatMap(({ title, columns }) => [
    heading(title),
    div("list", ...ordered(columns).map(line)),
  ]);
}

/** The line that gives this design in Python, where `near` can also solve it exactly.
 * @param {Store} store @returns {Child[]} */
function inPython({ front, design }) {
  const levels = front.objectives.map(({ name, values, low, high }) => {
    const value = mixed(values, design);
    const shared = Math.ceil(Math.log10(Math.abs(value) / (high - low)));
    const digits = Math.min(8 + Math.max(shared || 0, 0), 17);
    return `${JSON.stringify(name)}: ${Number(value.toPrecision(digits))}`;
  });
  const code = design.rows.length > 1 ? `.near({${levels.join(", ")}})` : `[${design.rows[0]}]`;
  return [heading("In Python"), html("code", { id: "code" }, `front${code}`)];
}
