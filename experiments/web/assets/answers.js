"use strict";

// Everything here draws what the server has sent, and keeps no state.

const MINUTES_PER_WEEK = 10080;
const DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];

/** Text that plotly will not read as markup. */
const literal = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll("%{", "&#37;{");
const tone = (part) => (part.better === undefined || !part.change ? "" : part.better ? "better" : "worse");
const notices = (texts) => texts.map((text) => element("p", { className: "notice" }, text));
const button = (text, onclick) => element("button", { type: "button", className: "link", onclick }, text);

function showFact(id, part, detail, source) {
  const set = (name, text) => (byId(id).querySelector(`.${name}`).textContent = text ?? "");
  set("value", part.value);
  set("interval", part.interval);
  set("change", part.change || "as recommended");
  set("detail", detail);
  if (source) set("source", source);
  byId(id).querySelector(".change").className = `change ${tone(part)}`;
  byId(id).dataset.number = part.number ?? "";
}

function showFacts({ quick, confirmed, starts, peak, target, orders }) {
  for (const key of ["cost", "fill"]) {
    const part = confirmed?.[key];
    const simulated = part && `Simulator: ${part.value} ${part.interval}${part.change && `, ${part.change}`}`;
    showFact(key, quick[key], simulated ?? "Not yet confirmed", quick.source);
    byId(key).classList.toggle("confirmed", !!part);
    byId(key).dataset.confirmed = part?.number ?? "";
  }
  showFact("starts", starts, `in ${DATA.weeks.length} week${DATA.weeks.length > 1 ? "s" : ""}`);
  showFact("peak", peak, peak.where);
  byId("risk-link").hidden = !orders.at_risk.length;
  byId("risk-link").textContent = `Orders at risk: ${orders.at_risk[0]}`;
  byId("risk-link").className = `answer ${orders.at_risk[0] ? "worse" : "better"}`;
  byId("verdict").textContent = target.text;
  byId("verdict").className = `answer ${target.met ? "better" : "worse"}`;
}

function showPlots(view) {
  for (const plot of document.querySelectorAll(".plot")) {
    const data = plot.data.map((trace) => {
      const rank = /^load(\d)$/.exec(trace.meta)?.[1];
      return { ...trace, y: view[trace.meta], ...(rank && { name: literal(view.stations[rank]) }) };
    });
    Plotly.react(plot, data, plot.layout, FIGURE_CONFIG);
  }
}

function figureCells(figures) {
  return ["cost", "fill"].map((key) => {
    const part = figures?.[key];
    if (!part) return element("td", { className: "hint" }, "–");
    const change = element("small", { className: tone(part) }, part.change);
    return element("td", { title: `${part.interval}, from ${figures.runs}` }, part.value, change);
  });
}

function fillTable(table, header, rows) {
  const heading = (text, n) => element("th", { scope: "col", className: n ? "" : "text" }, text);
  table.replaceChildren(
    element("thead", {}, element("tr", {}, ...header.map(heading))),
    element("tbody", {}, ...rows),
  );
}

function showProducts({ products, quick }) {
  const row = ([name, figures]) =>
    element("tr", {}, element("td", { className: "text" }, name), ...figureCells(figures));
  const header = ["Product", `Cost (${quick.source})`, `Fill rate (${quick.source})`];
  fillTable(byId("products"), header, products.map(row));
}

function showOrders({ text, header, rows }) {
  const cell = (content, n) => element("td", { className: n ? "" : "text" }, content);
  byId("orders-text").textContent = text;
  fillTable(byId("at-risk"), rows.length ? header : [], rows.map((row) => element("tr", {}, ...row.map(cell))));
}

/** Each row has a name, what it changes, its figures, its buttons, and whether it is on show. */
function showScenarios(rows, source) {
  const withOrders = rows.some((each) => each.at_risk.length);
  const row = ({ name, changes, quick, confirmed, at_risk, buttons = [], shown }) =>
    element(
      "tr",
      { className: shown ? "shown" : "" },
      element("td", { className: "text prose" }, name, element("small", {}, changes ?? "")),
      ...figureCells(quick),
      ...figureCells(confirmed),
      ...(withOrders ? [element("td", {}, String(at_risk[0] ?? "–"))] : []),
      element("td", {}, ...buttons),
    );
  const header = [source, "confirmed in the simulator"].flatMap((by) => [`Cost, ${by}`, `Fill rate, ${by}`]);
  if (withOrders) header.push("Orders at risk, simulator");
  fillTable(byId("scenarios"), ["Scenario", ...header, ""], rows.map(row));
}

function changeInWords({ station, start, end, machines }) {
  const moment = (minutes, shift) => {
    const whole = minutes % MINUTES_PER_WEEK === 0;
    const week = Math.floor(minutes / MINUTES_PER_WEEK) + (whole ? shift : 0);
    const clock = new Date((minutes % 1440) * 60000).toISOString().slice(11, 16);
    const day = whole ? "" : `${DAYS[Math.floor(minutes / 1440) % 7]} ${clock} of `;
    return week < DATA.weeks.length ? `${day}week ${DATA.weeks[week]}` : "beyond the plan";
  };
  const what = machines === "closed" ? "closed" : `${Math.abs(machines)} ${machines < 0 ? "down" : "added"}`;
  const [from, to] = [moment(start, 0), end === null ? "the end" : moment(end, -1)];
  return `${station ?? "The whole fab"}: ${what}, ${from === to ? from : `${from} to ${to}`}`;
}

function showChanges(calendar, remove) {
  const item = (change, index) => element("li", {}, changeInWords(change), button("Remove", () => remove(index)));
  byId("changes").replaceChildren(...calendar.map(item));
}
