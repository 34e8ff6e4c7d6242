// The design nearest to given levels, over the mixtures of each cell: the twin of near.py.

import { single } from "./front.js";
import { Simplex } from "./simplex.js";

/** @import { Design, Front } from "./front.js" */

const LOCAL = 1e-6; // The cost of mixing distant points. It only decides among equal mixtures.
const NO_SHARE = 1e-10;

/**
 * In shares of the ranges, with Infinity for none: first miss the limits least, then fall least
 * short of the aims, and then have the least sum. `Front.near` has limits for the objectives that
 * are named, and aims of zero for the others. With all named, its levels are the aims.
 * @param {Front} front @param {number[]} limits @param {number[]} aims @returns {Design}
 */
export function near(front, limits, aims) {
  const { z, tolerance, cells, corners } = front;
  const ceiling = 2 - Math.min(...aims);

  /** The least is best. Above zero, it is the miss of the limits. @param {number[]} point */
  const rank = (point) => {
    let [miss, shortfall] = [0, -Infinity];
    for (let at = 0; at < point.length; at++) {
      miss = Math.max(miss, point[at] - limits[at]);
      shortfall = Math.max(shortfall, point[at] - aims[at]);
    }
    return miss > tolerance ? miss : shortfall - ceiling;
  };
  /** The index of the best. Ties go to the least sum, and then to the first.
   * @param {number[][]} points */
  const best = (points) => {
    const ranks = points.map(rank);
    const tied = ranks.reduce((a, b) => Math.min(a, b)) + 2 * tolerance;
    const sums = points.map((point, at) => (ranks[at] > tied ? Infinity : sum(point)));
    const least = sums.reduce((a, b) => Math.min(a, b));
    return sums.findIndex((each) => each <= least + aims.length * tolerance);
  };

  let design = single(front.members[best(front.members.map((row) => z[row]))]);
  let found = z[design.rows[0]];
  // No mixture is better than its cell's best corner, so most cells need no look.
  const ranks = corners.map(rank);
  const hopeful = [...cells.keys()].filter((at) => ranks[at] <= rank(found) + 2 * tolerance);
  for (const at of hopeful.sort((a, b) => ranks[a] - ranks[b])) {
    if (cells[at].length < 2 || best([found, corners[at]]) === 0) continue;
    const points = cells[at].map((row) => z[row]);
    const { rows, shares } = bestMixture(points, best(points), limits, aims, tolerance);
    const mixture = { rows: rows.map((member) => cells[at][member]), shares };
    // Judged by its own values, so that a fault of rounding in the solver can do no harm.
    const place = front.place(mixture);
    if (rows.length && best([found, place]) === 1) [design, found] = [mixture, place];
  }
  return design;
}

/** @param {number[]} values */
const sum = (values) => values.reduce((a, b) => a + b, 0);

/**
 * There is an equation for each limit and each aim, and one for the sum of the shares. The
 * variables are a slack for each equation, the miss, the shortfall, and the points' shares.
 * @param {number[][]} points @param {number} start @param {number[]} limits
 * @param {number[]} aims @param {number} tolerance @returns {Design}
 */
function bestMixture(points, start, limits, aims, tolerance) {
  // The shortfall is counted from so far below that it is never negative.
  const floor = 1 + Math.max(...aims.filter(Number.isFinite));
  const bounds = [
    ...limits.map((level, index) => ({ index, level, isLimit: true })),
    ...aims.map((level, index) => ({ index, level: level - floor, isLimit: false })),
  ].filter(({ level }) => level < Infinity);
  const count = bounds.length;
  const [miss, shortfall, first] = [count + 1, count + 2, count + 3];
  const gives = [true, false].map((kind) => [...bounds.map((b) => -(b.isLimit === kind)), 0]);
  const columns = points.map((point) => {
    const column = bounds.map(({ index }) => point[index]);
    column.push(1);
    return column;
  });
  const simplex = new Simplex([...gives, ...columns], [...bounds.map(({ level }) => level), 1]);

  simplex.pivot(count, first + start);
  simplex.free.splice(count, 1); // The shares sum to exactly one.
  for (const column of [miss, shortfall]) {
    const [worst] = [...bounds.keys()]
      .filter((row) => bounds[row].isLimit === (column === miss) && simplex.values[row] < 0)
      .sort((a, b) => simplex.values[a] - simplex.values[b]);
    if (worst !== undefined) simplex.pivot(worst, column);
  }
  simplex.minimise((column) => Number(column === miss));
  if (simplex.value(miss) <= tolerance) simplex.minimise((column) => Number(column === shortfall));
  simplex.minimise((column) =>
    column < first ? 0 : points[column - first].reduce((all, z) => all + z + LOCAL * z * z, 0),
  );

  const used = simplex.basis.filter((each) => each >= first && simplex.value(each) > NO_SHARE);
  const shares = used.sort((a, b) => a - b).map((column) => simplex.value(column));
  return { rows: used.map((each) => each - first), shares: shares.map((s) => s / sum(shares)) };
}
