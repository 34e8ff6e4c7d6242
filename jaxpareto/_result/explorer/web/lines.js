// The lines of the parallel coordinates, on a canvas.

const MOST_STROKES = 200; // Past this, stroking takes longer than a frame where there is no GPU.
const MOST_SHARP = 2500; // Past this, the lines are counted in every second column of pixels.
const ONE_TONE = 2 ** 17; // More than any count of rows, so that one sum holds counts and tones.

/** Which rows are drawn, and the changes in their ink down each column of pixels.
 * @typedef {{has: Uint8Array, changes: Float64Array}} Tally */

export class Lines {
  /** Of no row, of the last rows drawn, and of all. @type {Tally[]} */
  #tallies = [];

  /** @param {number} width @param {number} height @param {Float32Array[]} shares For each axis.
   * @param {Uint8Array} tones */
  constructor(width, height, shares, tones) {
    this.width = width;
    this.height = height;
    this.shares = shares;
    this.tones = tones;
    this.thin = tones.length > MOST_SHARP ? 2 : 1;
    this.columns = Math.ceil(width / this.thin);
  }

  /** The axes stand in the middles of equal columns. @param {number} axis */
  across(axis) {
    return ((axis + 0.5) * this.width) / this.shares.length;
  }

  /** @param {CanvasRenderingContext2D} context @param {number} row */
  stroke(context, row) {
    context.beginPath();
    let isBroken = true;
    this.shares.forEach((shares, axis) => {
      const y = (1 - shares[row]) * this.height;
      context[isBroken ? "moveTo" : "lineTo"](this.across(axis), y);
      isBroken = Number.isNaN(y);
    });
    context.stroke();
  }

  /** Few are stroked. Many become a picture of how many cross each pixel, in their mean tone.
   * @param {CanvasRenderingContext2D} context @param {number[]} rows @param {number[][]} ramp */
  draw(context, rows, ramp) {
    if (rows.length > MOST_STROKES) {
      const picture = this.#picture(this.#tally(rows), rows.length, ramp);
      context.drawImage(picture, 0, 0, this.columns * this.thin, this.height);
      return;
    }
    const opacity = Math.min(0.9, 6 / Math.sqrt(rows.length));
    for (const row of rows) {
      context.strokeStyle = `rgb(${ramp[this.tones[row]].join(" ")} / ${opacity})`;
      this.stroke(context, row);
    }
  }

  /** From the known tally that differs least: a brush that moves changes few rows.
   * @param {number[]} rows */
  #tally(rows) {
    const [has, size] = [new Uint8Array(this.tones.length), this.columns * (this.height + 1)];
    for (const row of rows) has[row] = 1;
    this.#tallies[0] ??= { has: new Uint8Array(has.length), changes: new Float64Array(size) };
    const differences = this.#tallies.map((known) => {
      const differing = [];
      for (let row = 0; row < has.length; row++)
        if (has[row] !== known.has[row]) differing.push(row);
      return { known, differing };
    });
    const [{ known, differing }] = differences.sort(
      (a, b) => a.differing.length - b.differing.length,
    );
    const tally = { has, changes: known.changes.slice() };
    for (let axis = 1; axis < this.shares.length; axis++) this.#add(tally, differing, axis);
    this.#tallies[1] = tally;
    this.#tallies[2] ??= tally; // All rows are drawn first, as the background.
    return tally;
  }

  /** In a column of pixels, a line adds its ink where it enters, and takes it back where it leaves.
   * @param {Tally} tally @param {number[]} rows @param {number} axis The one on the right. */
  #add({ has, changes }, rows, axis) {
    const { height, shares, tones } = this;
    const [left, right] = [axis - 1, axis].map((each) => Math.round(this.across(each) / this.thin));
    for (const row of rows) {
      const [from, to] = [shares[axis - 1][row], shares[axis][row]];
      if (Number.isNaN(from + to)) continue;
      const ink = (has[row] ? 1 : -1) * (1 + ONE_TONE * tones[row]);
      const slope = ((from - to) * (height - 1)) / (right - left);
      const depth = Math.abs(slope) + 1;
      let top = left * (height + 1) + (1 - from) * (height - 1) + Math.min(slope, 0) + 0.5;
      for (let x = left; x < right; x++, top += slope + height + 1) {
        changes[top | 0] += ink;
        changes[(top + depth) | 0] -= ink;
      }
    }
  }

  /** @param {Tally} tally @param {number} lines @param {number[][]} ramp */
  #picture({ changes }, lines, ramp) {
    const { columns: width, height } = this;
    const image = new ImageData(width, height);
    const [pixels, colours] = [image.data, Uint8Array.from(ramp.flat())];
    const opacity = new Uint8Array(lines + 1).map((_, count) =>
      Math.min(245, 50 + (260 * Math.log(count)) / Math.log(lines)),
    );
    for (let x = 0; x < width; x++) {
      for (let y = 0, sum = 0; y < height; y++) {
        sum += changes[x * (height + 1) + y];
        if (sum === 0) continue;
        const toneSum = (sum / ONE_TONE) | 0;
        const count = (sum - toneSum * ONE_TONE) | 0;
        const tone = 3 * ((toneSum / count + 0.5) | 0);
        const at = 4 * (y * width + x);
        pixels[at] = colours[tone];
        pixels[at + 1] = colours[tone + 1];
        pixels[at + 2] = colours[tone + 2];
        pixels[at + 3] = opacity[count];
      }
    }
    const canvas = Object.assign(document.createElement("canvas"), { width, height });
    canvas.getContext("2d")?.putImageData(image, 0, 0);
    return canvas;
  }
}
