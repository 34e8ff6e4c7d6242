// The revised simplex method, for a few equations in many variables that are at least zero.

const ZERO = 1e-10; // The data are shares of ranges, so one tolerance serves.
const LEAST_PIVOT = 1e-9; // A smaller one would fill the inverse with rounding error.
const PATIENCE = 20; // Pivots for each equation. Then Bland's rule, which cannot cycle, takes over.

/** @param {number[]} a @param {number[]} b */
function dot(a, b) {
  let sum = 0;
  for (let at = 0; at < b.length; at++) sum += a[at] * b[at];
  return sum;
}

export class Simplex {
  /** The first columns are those of the identity, and are the first basis.
   * @param {number[][]} others @param {number[]} right */
  constructor(others, right) {
    this.inverse = right.map((_, row) => right.map((_, column) => Number(row === column)));
    this.columns = [...this.inverse.map((row) => [...row]), ...others];
    this.basis = [...right.keys()];
    this.values = [...right];
    /** The columns that may enter the basis. */
    this.free = [...this.columns.keys()];
  }

  /** @param {number} row @param {number} column */
  pivot(row, column) {
    const { inverse, values } = this;
    const entries = inverse.map((each) => dot(each, this.columns[column]));
    inverse[row] = inverse[row].map((each) => each / entries[row]);
    values[row] /= entries[row];
    entries.forEach((entry, other) => {
      if (other === row) return;
      for (let at = 0; at < values.length; at++) inverse[other][at] -= entry * inverse[row][at];
      values[other] -= entry * values[row];
    });
    this.basis[row] = column;
  }

  /**
   * Minimise, from a feasible basis. Columns that would raise the cost are then barred, so a later
   * call chooses only among the solutions of this one.
   * @param {(column: number) => number} cost
   */
  minimise(cost) {
    const { basis, columns, free, inverse, values } = this;
    const [costs, reduced] = [free.map(cost), new Float64Array(free.length)];
    const patience = PATIENCE * basis.length;
    for (let turn = 0; turn < 10 * patience; turn++) {
      const own = basis.map(cost);
      const prices = own.map((_, at) => own.reduce((sum, c, row) => sum + c * inverse[row][at], 0));
      let [entering, steepest] = [-1, -ZERO];
      for (let at = 0; at < free.length; at++) {
        reduced[at] = costs[at] - dot(prices, columns[free[at]]);
        const isWanted = reduced[at] < steepest && (turn < patience || entering < 0);
        if (isWanted && !basis.includes(free[at])) [entering, steepest] = [free[at], reduced[at]];
      }
      if (entering < 0) break;

      const entries = inverse.map((each) => dot(each, columns[entering]));
      const ratios = entries.map((entry, row) =>
        entry > LEAST_PIVOT ? Math.max(values[row], 0) / entry : Infinity,
      );
      const least = Math.min(...ratios);
      if (least === Infinity) break;
      const [leaving] = [...basis.keys()]
        .filter((row) => ratios[row] <= least + ZERO ** 1.5)
        .sort((a, b) => (turn < patience ? entries[b] - entries[a] : basis[a] - basis[b]));
      this.pivot(leaving, entering);
    }
    this.free = free.filter((column, at) => reduced[at] <= ZERO || basis.includes(column));
  }

  /** @param {number} column */
  value(column) {
    return Math.max(this.values[this.basis.indexOf(column)] ?? 0, 0);
  }
}
