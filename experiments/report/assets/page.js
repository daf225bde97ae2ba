"use strict";

const FIGURE_STYLE = JSON.parse(document.getElementById("figure-style").textContent);
const FIGURE_CONFIG = {
  displaylogo: false,
  modeBarButtons: [["zoom2d", "resetScale2d", "toImage"]],
  showTips: false,
};

/** Draw the figures under `root` that are on show, or fit them to a changed width. */
function drawFigures(root = document) {
  for (const plot of root.querySelectorAll(".plot")) {
    const width = plot.clientWidth;
    if (!width || plot.layout?.width === width) continue;
    if (plot.layout) {
      Plotly.relayout(plot, { width });
      continue;
    }
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    // On a touch screen a drag should scroll the page, not zoom a figure.
    const drag = matchMedia("(pointer: coarse)").matches ? { dragmode: false } : {};
    const size = { width, height: plot.clientHeight, template: { layout: FIGURE_STYLE } };
    Plotly.newPlot(plot, data, { ...layout, ...drag, ...size }, FIGURE_CONFIG);
  }
}

// No script runs once a page is laid out for paper, so it takes the paper's width beforehand.
function setPaper(on) {
  document.documentElement.classList.toggle("paper", on);
  const width = document.querySelector("main").clientWidth;
  for (const table of document.querySelectorAll("table")) {
    table.style.zoom = "";
    if (on && table.offsetWidth > width) table.style.zoom = (0.97 * width) / table.offsetWidth;
  }
  drawFigures();
}

addEventListener("beforeprint", () => setPaper(true));
addEventListener("afterprint", () => setPaper(false));
addEventListener("resize", () => drawFigures());
drawFigures();
