// Where a column's values lie on an axis, and how they are written.

import { clip } from "./dom.js";

/** @import { Column } from "./front.js" */

// Of a column's range. A value this near zero is the solver's error, and a linear axis writes 0.
const NOISE = { objective: 1e-12, metric: 1e-12, variable: 1e-7, constraint: 1e-7 };

const PLAIN_UNDER = 1e6; // Larger numbers are read more easily with an exponent.

/** @param {number} value */
export function written(value, digits = 4) {
  if (!Number.isFinite(value)) return Number.isNaN(value) ? "–" : value > 0 ? "∞" : "−∞";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  const isPlain = size === 0 || (size >= 1e-3 && size < PLAIN_UNDER);
  const text = isPlain ? String(rounded) : rounded.toExponential().replace("+", "");
  return text.replace(/^-/, "−");
}

/** @param {number} count @param {string} noun */
export const counted = (count, noun) =>
  `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/** The nearest of 1, 2 and 5 times a power of ten. @param {number} size */
export function roundStep(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * ([1, 2, 5].find((factor) => size / power < 1.45 * factor) ?? 10);
}

export class Scale {
  /** @param {Column} column @param {boolean} isLog */
  constructor(column, isLog) {
    this.column = column;
    this.isLog = isLog;
    this.low = isLog ? column.leastPositive : column.low;
    this.high = column.high;
    this.start = this.warp(this.low);
    this.length = column.varies ? this.warp(this.high) - this.start : 0;
  }

  /** @param {number} value */
  warp(value) {
    return this.isLog ? Math.log10(Math.max(value, 0)) : value;
  }

  /** From 0 to 1 along the axis. A value beyond an end, as of a failed point, lies on that end.
   * @param {number} value */
  share(value) {
    if (Number.isNaN(value)) return value;
    return this.length ? clip((this.warp(value) - this.start) / this.length) : 0.5;
  }

  /** @param {number} share */
  value(share) {
    if (share <= 0 || share >= 1) return share <= 0 ? this.column.low : this.high;
    const warped = this.start + share * this.length;
    return this.isLog ? 10 ** warped : warped;
  }

  /** With enough digits to tell the column's values apart. @param {number} value */
  text(value) {
    const { low, high, kind, varies } = this.column;
    if (!this.isLog && Math.abs(value) < NOISE[kind] * (high - low)) return "0";
    const shared = varies ? Math.ceil(Math.log10(Math.abs(value) / (high - low))) : 0;
    const whole = Math.abs(value) < PLAIN_UNDER ? Math.ceil(Math.log10(Math.abs(value))) : 0;
    return written(value, clip(Math.max(3 + (shared || 0), whole), 4, 15));
  }

  /** What a screen reader needs of a handle at this value. @param {number} value */
  spoken(value) {
    return {
      "aria-valuemin": this.column.low,
      "aria-valuemax": this.high,
      "aria-valuenow": value,
      "aria-valuetext": this.text(value),
    };
  }

  /** About this many round values. @param {number} count */
  ticks(count) {
    if (!this.length) return Number.isFinite(this.low) ? [this.low] : [];
    /** @param {number} low @param {number} high @param {number} step */
    const multiples = (low, high, step) => {
      const first = Math.ceil(low / step - 1e-6);
      const length = Math.floor(high / step + 1e-6) - first + 1;
      return Array.from({ length }, (_, index) => (first + index) * step);
    };
    if (!this.isLog || this.length < 1) {
      return multiples(this.low, this.high, roundStep((this.high - this.low) / count));
    }
    const end = this.start + this.length;
    const factors = 3 * this.length <= count + 1 ? [1, 2, 5] : this.length < 2.5 ? [1, 3] : [1];
    return multiples(this.start - 1, end, Math.ceil(this.length / (count + 1)))
      .flatMap((power) => factors.map((factor) => factor * 10 ** power))
      .filter((value) => value >= this.low * (1 - 1e-6) && value <= this.high * (1 + 1e-6));
  }
}
