const PLANS = JSON.parse(document.getElementById("plans").textContent);
const planList = document.getElementById("plan");
const productList = document.getElementById("product");
const [front, ...weeklyPlots] = document.querySelectorAll(".plot");
const traceOf = (meta) => front.data.findIndex((trace) => trace.meta === meta);

function showChoice() {
  const index = planList.selectedIndex;
  for (const part of document.querySelectorAll("[data-plan]")) {
    part.hidden = Number(part.dataset.plan) !== index;
  }
  const { x, y } = front.data[traceOf("plans")];
  Plotly.restyle(front, { x: [[x[index]]], y: [[y[index]]] }, traceOf("chosen"));
  const view = PLANS[index].views[productList.selectedIndex];
  for (const plot of weeklyPlots) {
    Plotly.restyle(plot, { y: plot.data.map((trace) => view[trace.meta]) });
  }
}

function saveChoice() {
  const link = document.createElement("a");
  const file = new Blob([PLANS[planList.selectedIndex].csv], { type: "text/csv" });
  link.href = URL.createObjectURL(file);
  link.download = `plan-${planList.selectedIndex + 1}.csv`;
  link.click();
}

front.classList.add("choosable");
front.on("plotly_click", ({ points }) => {
  planList.selectedIndex = points[0].pointIndex;
  showChoice();
});
planList.addEventListener("change", showChoice);
productList.addEventListener("change", showChoice);
document.getElementById("save").addEventListener("click", saveChoice);
