// The colours of the points. The ramp's lightness runs one way, so it reads without hue too.

/** @import { Store } from "./store.js" */

export const TONES = 32;

/** @param {string} name */
export const themed = (name) => getComputedStyle(document.body).getPropertyValue(name).trim();

/** Red, green and blue for each tone, from the stops in the style sheet. */
export function ramp() {
  const stops = themed("--ramp")
    .split(",")
    .map((stop) => [1, 3, 5].map((at) => Number.parseInt(stop.trim().slice(at, at + 2), 16)));
  return Array.from({ length: TONES }, (_, tone) => {
    const place = (tone / TONES) * (stops.length - 1);
    const [from, to] = stops.slice(Math.floor(place));
    return from.map((part, index) => Math.round(part + (place % 1) * (to[index] - part)));
  });
}

/** Each row's place on the ramp. @param {Store} store */
export function tones(store) {
  const column = store.axes.colour;
  if (!column) return new Uint8Array(store.front.count).fill(TONES / 3);
  return Uint8Array.from(store.shares(column), (share) => Math.round(share * (TONES - 1)));
}
