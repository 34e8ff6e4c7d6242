// The lines of the parallel coordinates, on a canvas.

import { TONES } from "./colour.js";

const MOST_STROKES = 300; // Past this, stroking takes longer than a frame where there is no GPU.
const MOST_SHARP = 2500; // Past this, the lines are counted in every second column of pixels.
const ONE_TONE = 2 ** 17; // More than any count of rows, so that one sum holds counts and tones.

/** @typedef {{width: number, height: number, shares: Float32Array[]}} Frame */

/** The axes stand in the middles of equal columns.
 * @param {Frame} frame @param {number} axis */
export const across = ({ width, shares }, axis) => ((axis + 0.5) * width) / shares.length;

/** @param {CanvasRenderingContext2D} context @param {Frame} frame @param {number} row */
export function stroke(context, frame, row) {
  context.beginPath();
  let isBroken = true;
  frame.shares.forEach((shares, axis) => {
    const y = (1 - shares[row]) * frame.height;
    context[isBroken ? "moveTo" : "lineTo"](across(frame, axis), y);
    isBroken = Number.isNaN(y);
  });
  context.stroke();
}

/**
 * @param {CanvasRenderingContext2D} context @param {Frame} frame @param {number[]} rows
 * @param {Uint8Array} tones @param {number[][]} ramp
 */
export function drawLines(context, frame, rows, tones, ramp) {
  if (rows.length > MOST_STROKES) {
    context.drawImage(density(frame, rows, tones, ramp), 0, 0, frame.width, frame.height);
    return;
  }
  const opacity = Math.min(0.9, 6 / Math.sqrt(rows.length));
  for (const row of rows) {
    context.strokeStyle = `rgb(${ramp[tones[row]].join(" ")} / ${opacity})`;
    stroke(context, frame, row);
  }
}

/**
 * Every line, as a picture of how many cross each pixel and of their mean tone. In a column of
 * pixels, a line adds one where it enters and takes it away where it leaves.
 * @param {Frame} frame @param {number[]} rows @param {Uint8Array} tones @param {number[][]} ramp
 */
function density(frame, rows, tones, ramp) {
  const thin = rows.length > MOST_SHARP ? 2 : 1;
  const [width, height] = [Math.ceil(frame.width / thin), Math.ceil(frame.height)];
  const image = new ImageData(width, height);
  const pixels = image.data;
  const opacity = Uint8Array.from({ length: rows.length + 1 }, (_, count) =>
    Math.min(245, 50 + (260 * Math.log(count)) / Math.log(rows.length)),
  );
  const changes = new Float64Array(height + 1);
  const [tops, slopes, ink] = [0, 1, 2].map(() => new Float64Array(rows.length));
  for (let axis = 1; axis < frame.shares.length; axis++) {
    const [left, right] = [axis - 1, axis].map((each) => Math.round(across(frame, each) / thin));
    const [from, to] = [frame.shares[axis - 1], frame.shares[axis]];
    let lines = 0;
    for (const row of rows) {
      if (Number.isNaN(from[row] + to[row])) continue;
      slopes[lines] = (Math.abs(from[row] - to[row]) * (height - 1)) / (right - left);
      tops[lines] = (1 - from[row]) * (height - 1) + 0.5;
      if (to[row] > from[row]) {
        slopes[lines] *= -1;
        tops[lines] += slopes[lines];
      }
      ink[lines++] = 1 + ONE_TONE * tones[row];
    }
    for (let x = left; x < right; x++) {
      changes.fill(0);
      for (let line = 0; line < lines; line++) {
        const top = tops[line] + (x - left) * slopes[line];
        changes[top | 0] += ink[line];
        changes[(top + Math.abs(slopes[line]) + 1) | 0] -= ink[line];
      }
      for (let y = 0, sum = 0; y < height; y++) {
        sum += changes[y];
        if (sum === 0) continue;
        const toneSum = Math.floor(sum / ONE_TONE);
        const count = sum - toneSum * ONE_TONE;
        const colour = ramp[Math.min(Math.round(toneSum / count), TONES - 1)];
        const at = 4 * (y * width + x);
        pixels[at] = colour[0];
        pixels[at + 1] = colour[1];
        pixels[at + 2] = colour[2];
        pixels[at + 3] = opacity[count];
      }
    }
  }
  const canvas = Object.assign(document.createElement("canvas"), { width, height });
  canvas.getContext("2d")?.putImageData(image, 0, 0);
  return canvas;
}
