// Put the views on the page.

import { panel } from "./design.js";
import { button, div, fill, html } from "./dom.js";
import { Front } from "./front.js";
import { connect, isDarkAround } from "./host.js";
import { parallel } from "./parallel.js";
import { pins } from "./pins.js";
import { scatter } from "./scatter.js";
import { selection } from "./selection.js";
import { sliders } from "./sliders.js";
import { Store } from "./store.js";
import { table } from "./table.js";

const store = new Store(new Front(JSON.parse(document.getElementById("front")?.textContent ?? "")));
connect(store);

const themeButton = button("", () => setTheme(!document.documentElement.matches(".dark")));
/** @param {boolean} isDark */
function setTheme(isDark) {
  document.documentElement.classList.toggle("dark", isDark);
  fill(themeButton, isDark ? "Light" : "Dark").title = "Change the theme";
  store.emit("layout");
}
matchMedia("(prefers-color-scheme: dark)").onchange = () => setTheme(isDarkAround());
setTheme(isDarkAround());

const title = html("h1", {}, "Pareto front");
const views = [sliders, scatter, panel, parallel, pins, table].map((view) => view(store));
fill(
  document.body,
  html("header", {}, title, div("hint", store.front.summary), selection(store), themeButton),
  html("main", {}, ...views),
);
const plots = [...document.querySelectorAll(".plot, .layers")];
const sizes = () => plots.map((plot) => [plot.clientWidth, plot.clientHeight]).join();
let drawn = "";
store.on([], () => {
  drawn = sizes();
});
store.draw();

const observer = new ResizeObserver(() => drawn !== sizes() && store.emit("layout"));
for (const plot of plots) observer.observe(plot);
