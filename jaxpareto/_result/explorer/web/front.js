// The front as content.py packs it.

/** @typedef {"objective" | "metric" | "constraint" | "variable"} Kind */
/** @typedef {{type: keyof typeof TYPES, base64: string}} Packed */
/** A mixture of computed points. One point is a mixture of itself.
 * @typedef {{rows: number[], shares: number[]}} Design */
/**
 * @typedef {object} Content
 * @property {string} summary
 * @property {{kind: Kind, title: string, isWhole: boolean, columns: [string, Packed][]}[]} groups
 * @property {number[]} signs 1 for an objective that is minimised, and -1 otherwise.
 * @property {Record<number, string>} statuses
 * @property {Packed} status
 * @property {Packed} usable
 * @property {Packed} weights
 * @property {number} knee
 * @property {{low: number[], span: number[], tolerance: number, rows: Packed, sizes: Packed}} mesh
 * @property {{names: string[][], counts: Packed, which: Packed, multipliers: Packed}} binding
 */

const TYPES = {
  uint8: Uint8Array,
  uint16: Uint16Array,
  uint32: Uint32Array,
  float32: Float32Array,
  float64: Float64Array,
};
const ROUNDING = 16; // Values that differ by fewer units in the last place are the same.
const FAR_UNDER = 1e-7;
const MET = 1e-5; // A constraint that changes by less is most likely an equality.

/** @param {Packed} packed */
function unpack({ type, base64 }) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  return new Float64Array(new TYPES[type](bytes.buffer));
}

/** @param {number} row @returns {Design} */
export const single = (row) => ({ rows: [row], shares: [1] });

/** Within the parents' values, so that a variable on its bound stays exactly there.
 * @param {ArrayLike<number>} values @param {Design} design */
export function mixed(values, { rows, shares }) {
  const parents = rows.map((row) => values[row]);
  const sum = parents.reduce((total, value, index) => total + shares[index] * value, 0);
  return Math.min(Math.max(sum, Math.min(...parents)), Math.max(...parents));
}

export class Column {
  /** @param {string} name @param {Kind} kind @param {Packed} packed
   * @param {number} sign Zero if neither way is better. @param {number[]} rows Those that the axis spans. */
  constructor(name, kind, packed, sign, rows) {
    this.name = name;
    this.kind = kind;
    this.sign = sign;
    this.values = unpack(packed);
    this.isSingle = packed.type === "float32";

    let [low, high] = [Infinity, -Infinity];
    const positive = [];
    for (const row of rows) {
      const value = this.values[row];
      if (!Number.isFinite(value)) continue;
      low = Math.min(low, value);
      high = Math.max(high, value);
      if (value > 0) positive.push(value);
    }
    this.low = low <= high ? low : Number.NaN;
    this.high = low <= high ? high : Number.NaN;
    const range = high - low;
    this.varies = range > ROUNDING * 2 ** (this.isSingle ? -23 : -52) * Math.max(-low, high);
    this.isTelling = this.varies && (kind !== "constraint" || range > MET);

    const sorted = Float64Array.from(low < 0 ? [] : positive).sort();
    // A few values far under all the others are zeros with rounding error, and lie on the end.
    const floor = FAR_UNDER * sorted[Math.floor(sorted.length / 5)];
    /** Where a logarithmic axis starts. */
    this.leastPositive = sorted.find((value) => value > floor) ?? Number.NaN;
    this.canBeLog = this.varies && this.leastPositive < high;
    // It spans decades, and half its values would lie on the very end of a linear axis.
    const isCrowded = sorted[sorted.length >> 1] - low < 0.01 * range;
    this.looksLogarithmic = sign !== 0 && isCrowded && high > 1000 * this.leastPositive;
  }
}

/** Those that change most come first. @param {Column[]} columns */
export const byChange = (columns) =>
  columns.toSorted((a, b) => (b.high - b.low || 0) - (a.high - a.low || 0));

export class Front {
  /** @param {Content} content */
  constructor({ summary, groups, signs, statuses, status, usable, weights, knee, mesh, binding }) {
    this.summary = summary;
    this.knee = knee;
    this.usable = unpack(usable);
    this.count = this.usable.length;
    this.failures = this.usable.filter((each) => !each).length;
    // A failed point may have run far away, and must not flatten the front.
    const spanned = [...this.usable.keys()].filter(
      (row) => this.usable[row] || this.failures === this.count,
    );
    const codes = unpack(status);
    this.status = (/** @type {number} */ row) => statuses[codes[row]];
    this.groups = groups.map(({ kind, title, isWhole, columns }) => ({
      title,
      isWhole,
      columns: columns.map(
        ([name, packed], index) =>
          new Column(name, kind, packed, kind === "objective" ? signs[index] : 0, spanned),
      ),
    }));
    this.columns = this.groups.flatMap(({ columns }) => columns);
    this.objectives = this.groups[0].columns;
    /** A row of weights for each point, end to end. */
    this.weights = unpack(weights);
    const [counts, which, multipliers] = [binding.counts, binding.which, binding.multipliers].map(
      unpack,
    );
    this.binding = { names: binding.names, counts, which, multipliers };

    this.low = mesh.low;
    this.span = mesh.span;
    this.tolerance = mesh.tolerance;
    /** Each point's objectives, as shares of their ranges from the best. */
    this.z = Array.from(this.usable, (_, row) =>
      this.objectives.map(({ values }, index) => this.share(index, values[row])),
    );
    const rows = Array.from(unpack(mesh.rows));
    let end = 0;
    /** The groups of rows that may be mixed. No mixture of one lies in a gap. */
    this.cells = Array.from(unpack(mesh.sizes), (size) => {
      end += size;
      return rows.slice(end - size, end);
    });
    /** The best share of each objective in each cell. */
    this.corners = this.cells.map((cell) => {
      const corner = [...this.z[cell[0]]];
      for (const row of cell) {
        for (let at = 0; at < corner.length; at++)
          corner[at] = Math.min(corner[at], this.z[row][at]);
      }
      return corner;
    });
    this.members = [...new Set(rows)];
    this.edges = signs.length === 2 ? this.cells.filter((cell) => cell.length === 2) : [];
  }

  /** @param {number} index Of an objective. @param {number} value */
  share(index, value) {
    return (this.objectives[index].sign * value - this.low[index]) / this.span[index];
  }

  /** @param {Design} design */
  place(design) {
    return this.objectives.map(({ values }, index) => this.share(index, mixed(values, design)));
  }
}
