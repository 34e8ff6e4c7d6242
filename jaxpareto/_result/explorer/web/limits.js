// What binds at a design, and its trade-offs: the twins of `active` and `tradeoffs` in Python.

/** @import { Design, Front } from "./front.js" */

/** The parents' parts in a mixture's weights and multipliers, which are free of the units.
 * @param {Front} front @param {Design} design */
function parts({ weights, span }, { rows, shares }) {
  const sizes = rows.map(
    (row, at) =>
      shares[at] / span.reduce((sum, s, i) => sum + s * weights[row * span.length + i], 0),
  );
  return sizes.map((size) => size / sizes.reduce((a, b) => a + b));
}

/** The normal to the front, along which the objectives' changes sum to zero.
 * @param {Front} front @param {Design} design */
export function normal(front, design) {
  const [{ weights, objectives }, own] = [front, parts(front, design)];
  return objectives.map(({ sign }, index) =>
    design.rows.reduce(
      (sum, row, at) => sum + sign * own[at] * weights[row * objectives.length + index],
      0,
    ),
  );
}

/**
 * A limit binds at a mixture only if it does at every parent. `unlisted` is the most that may bind
 * besides, as the page holds only the first few of each point.
 * @param {Front} front @param {Design} design
 */
export function active(front, design) {
  const { names, counts, which, multipliers } = front.binding;
  const [width, own] = [which.length / front.count, parts(front, design)];
  const parents = design.rows.map((row) => {
    const held = which.subarray(row * width, row * width + Math.min(counts[row], width));
    return new Map(Array.from(held, (limit, at) => [limit, multipliers[row * width + at]]));
  });
  const found = [...parents[0].keys()]
    .filter((limit) => parents.every((each) => each.has(limit)))
    .map((limit) => ({
      side: names[limit][0],
      name: names[limit][1],
      multiplier: parents.reduce((sum, each, at) => sum + own[at] * (each.get(limit) ?? 0), 0),
    }));
  const all = design.rows.map((row) => counts[row]);
  return { found, unlisted: Math.max(...all) > width ? Math.min(...all) - found.length : 0 };
}
