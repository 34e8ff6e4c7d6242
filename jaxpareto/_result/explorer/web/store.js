// What the reader has chosen. Views change it, and redraw in the next frame on the topics they name.

import { byChange, single } from "./front.js";
import { Scale } from "./scale.js";

/** @import { Column, Design, Front } from "./front.js" */
/** @typedef {"layout" | "selection" | "design" | "pins" | "clamps"} Topic */

const FIRST_AXES = 9; // More crowd a laptop's screen. Every objective is shown all the same.
const FIRST_OF_A_KIND = 5;

export class Store {
  /** @type {Map<Column, [number, number]>} */ brushes = new Map();
  /** The worst value that each clamped objective may take. @type {Map<Column, number>} */
  clamps = new Map();
  /** @type {Map<string, Design>} */ pins = new Map();
  /** The design before the slider of `objective` began to move. @type {Design | null} */
  origin = null;
  /** Why the design is not where it was asked to go. */ note = "";
  /** The selected rows. @type {number[]} */ rows = [];
  withFailed = true;
  /** @type {Set<Topic>} */ #changed = new Set();
  /** @type {[Topic[], () => void][]} */ #views = [];
  /** @type {Map<Column, Float32Array>} */ #shares = new Map();

  /** @param {Front} front */
  constructor(front) {
    const { columns, objectives } = front;
    this.front = front;
    this.design = single(Math.max(front.knee, 0));
    this.objective = objectives[0];
    this.logs = new Set(columns.filter((column) => column.looksLogarithmic));
    this.shown = firstShown(front);
    const [x, y = x, third] = this.shown;
    // One among very many variables, such as a network's weights, would colour to no purpose.
    const isAmongFew = front.groups.some((group) => group.isWhole && group.columns.includes(third));
    const colour = isAmongFew ? third : null;
    /** @type {{x: Column, y: Column, colour: Column | null}} */
    this.axes = { x, y, colour };
    this.select();
  }

  /** @param {Topic[]} topics @param {() => void} draw */
  on(topics, draw) {
    this.#views.push([["layout", ...topics], draw]);
  }

  /** @param {Topic} topic */
  emit(topic) {
    if (!this.#changed.size) requestAnimationFrame(() => this.draw());
    this.#changed.add(topic);
  }

  draw() {
    const changed = this.#changed;
    this.#changed = new Set();
    for (const [topics, draw] of this.#views) if (topics.some((each) => changed.has(each))) draw();
  }

  /** @param {Column} column */
  scale(column) {
    return new Scale(column, this.logs.has(column));
  }

  /** Each row's place on a column's axis. @param {Column} column */
  shares(column) {
    const scale = this.scale(column);
    const shares =
      this.#shares.get(column) ?? new Float32Array(column.values.map((each) => scale.share(each)));
    this.#shares.set(column, shares);
    return shares;
  }

  /** @param {Column} column */
  toggleLog(column) {
    if (!this.logs.delete(column)) this.logs.add(column);
    this.#shares.delete(column);
    this.emit("layout");
  }

  /** @param {Design} design */
  show(design) {
    Object.assign(this, { design, origin: null, note: "" });
    this.emit("design");
  }

  /** Brush between two shares of the axis. A brush is open where it touches an end.
   * @param {Column} column @param {number} from @param {number} to */
  brush(column, from = 0, to = 1) {
    const [low, high, scale] = [Math.min(from, to), Math.max(from, to), this.scale(column)];
    if ((low <= 0 && high >= 1) || !column.varies) this.brushes.delete(column);
    else {
      const least = low <= 0 ? -Infinity : scale.value(low);
      this.brushes.set(column, [least, high >= 1 ? Infinity : scale.value(high)]);
    }
    this.select();
  }

  /** The ends of a column's brush, as shares of its axis. @param {Column} column */
  extent(column) {
    return this.brushes.get(column)?.map((end) => this.scale(column).share(end)) ?? [0, 1];
  }

  select() {
    const { count, usable } = this.front;
    let rows = Array.from({ length: count }, (_, row) => row);
    if (!this.withFailed) rows = rows.filter((row) => usable[row]);
    for (const [{ values }, [low, high]] of this.brushes) {
      rows = rows.filter((row) => values[row] >= low && values[row] <= high);
    }
    for (const [{ values, sign }, worst] of this.clamps) {
      rows = rows.filter((row) => sign * values[row] <= sign * worst);
    }
    this.rows = rows;
    this.emit("selection");
  }
}

/** Of each kind, those that change most, while there is room. @param {Front} front */
function firstShown({ groups, columns }) {
  /** @type {Column[]} */
  const shown = [...groups[0].columns];
  for (const group of groups.slice(1)) {
    const room = Math.min(FIRST_OF_A_KIND, Math.max(FIRST_AXES - shown.length, 0));
    const telling = group.columns.filter((column) => column.isTelling);
    shown.push(...byChange(telling).slice(0, room));
  }
  return columns.filter((column) => shown.includes(column));
}
