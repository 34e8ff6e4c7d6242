// Elements and gestures. Text enters the page only as text nodes and attributes, never as markup.

/** @typedef {Record<string, string | number | boolean | ((event: any) => unknown)>} Attributes */
/** @typedef {Node | string | false} Child */

/** @template {Element} T @param {T} element @param {Attributes} attributes */
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : String(value));
  }
  return element;
}

/** @template {Element} T @param {T} element @param {Child[]} children */
export function fill(element, ...children) {
  element.replaceChildren(...children.filter((child) => child !== false));
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} K
 * @param {K} tag @param {Attributes} attributes @param {Child[]} children
 */
export function html(tag, attributes = {}, ...children) {
  return fill(set(document.createElement(tag), attributes), ...children);
}

/** @param {string} tag @param {Attributes} attributes @param {Child[]} children */
export function svg(tag, attributes = {}, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  return fill(set(element, attributes), ...children);
}

/** @param {string} name @param {Child[]} children */
export const div = (name, ...children) => html("div", { class: name }, ...children);

/** A user's name: cut short where it is long, and unable to turn the text around it.
 * @param {string} name */
export const named = (name) => html("bdi", { class: "name", title: name }, name);

/** @param {Child} text @param {() => unknown} onclick @param {Attributes} attributes */
export const button = (text, onclick, attributes = {}) =>
  html("button", { type: "button", onclick, ...attributes }, text);

/** @param {string} id @param {string} title @param {Child[]} tools @param {Child[]} body */
export const card = (id, title, tools, ...body) =>
  html(
    "section",
    { id, "aria-label": title },
    div("head", html("h2", {}, title), ...tools),
    ...body,
  );

/** @param {number} share */
export const percent = (share) => `${100 * share}%`;

/** @param {number} value */
export const clip = (value, low = 0, high = 1) => Math.min(Math.max(value, low), high);

const CLICK_PIXELS = 4; // A hand moves a little while it clicks.

/**
 * Follow a pointer that is pressed on `element`. Places are shares of its box, from the lower left.
 * @param {HTMLElement} element
 * @param {(x: number, y: number, event: PointerEvent) =>
 *   {drag: (x: number, y: number) => void, click?: () => void, end?: () => void}} begin
 */
export function onDrag(element, begin) {
  /** @param {PointerEvent} event @returns {[number, number]} */
  const place = (event) => {
    const box = element.getBoundingClientRect();
    return [(event.clientX - box.left) / box.width, (box.bottom - event.clientY) / box.height];
  };
  element.addEventListener("pointerdown", (down) => {
    if (down.button !== 0) return;
    element.setPointerCapture(down.pointerId);
    const gesture = begin(...place(down), down);
    let moved = false;
    element.onpointermove = (event) => {
      const distance = Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY);
      moved ||= distance >= CLICK_PIXELS;
      if (moved) gesture.drag(...place(event));
    };
    element.onpointerup = element.onpointercancel = (event) => {
      element.onpointermove = element.onpointerup = element.onpointercancel = null;
      if (!moved && event.type === "pointerup") gesture.click?.();
      gesture.end?.();
    };
  });
}

/** @type {Record<string, number>} */
const STEPS = {
  ArrowLeft: -0.01,
  ArrowDown: -0.01,
  ArrowRight: 0.01,
  ArrowUp: 0.01,
  PageDown: -0.1,
  PageUp: 0.1,
  Home: -1,
  End: 1,
};

/**
 * A handle with the keys of a slider. Steps are shares of its axis.
 * @param {string} kind @param {string} label
 * @param {(step: number) => void} nudge @param {() => void} [release]
 */
export function handle(kind, label, nudge, release) {
  /** @param {KeyboardEvent} event */
  const onkeydown = (event) => {
    if (event.key in STEPS) nudge(STEPS[event.key] * (event.shiftKey ? 10 : 1));
    else if (release && ["Escape", "Delete", "Backspace"].includes(event.key)) release();
    else return;
    event.preventDefault();
  };
  return html("div", { class: kind, role: "slider", tabindex: 0, "aria-label": label, onkeydown });
}

/** Clear a canvas and give it this size in CSS pixels, at the screen's resolution.
 * @param {HTMLCanvasElement} canvas @param {number} width @param {number} height */
export function blank(canvas, width, height) {
  const ratio = Math.min(devicePixelRatio, 2);
  [canvas.width, canvas.height] = [width, height].map((each) => Math.max(1, each * ratio));
  const context = /** @type {CanvasRenderingContext2D} */ (canvas.getContext("2d"));
  context.scale(ratio, ratio);
  return context;
}
