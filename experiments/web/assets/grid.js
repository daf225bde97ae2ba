"use strict";

const MOVES = { ArrowUp: [-1, 0], ArrowDown: [1, 0], ArrowLeft: [0, -1], ArrowRight: [0, 1] };
const TITLES = { starts: "Starts", demand: "Demand" };
const range = (a, b) => Array.from({ length: Math.abs(b - a) + 1 }, (_, n) => Math.min(a, b) + n);

/** A cell's text as a number where that is plain. The server reads, or refuses, all other forms. */
const typed = (text) => (/^\d{1,7}(\.\d{1,2})?$/.test(text.trim()) ? Number(text) : text);
const displayed = (cell) => (typeof cell === "string" ? cell : String(Number(cell.toFixed(4))));

/** Weeks down and products across, for starts and demand. It changes nothing but through `edit`. */
class Grid {
  constructor(table, { edit, complain }) {
    Object.assign(this, { table, edit, complain, scenario: null, errors: {} });
    table.addEventListener("input", (event) => this.onInput(event.target));
    table.addEventListener("keydown", (event) => event.target.place && this.onKey(event));
    table.addEventListener("focusin", (event) => event.target.place && this.onFocus(event.target));
    table.addEventListener("mousedown", (event) => event.target.place && this.onPress(event));
    table.addEventListener("paste", (event) => event.target.place && this.onPaste(event));
    table.addEventListener("copy", (event) => this.onCopy(event));
  }

  /** Lay out these of the scenario's tables side by side. */
  build(names) {
    const { weeks, products } = DATA;
    const columns = names.flatMap((name) => products.map((_, product) => ({ name, product })));
    const edge = (column) => (column.product ? "" : "edge");
    this.cells = weeks.map((label, week) =>
      columns.map(({ name, product }, column) =>
        element("input", {
          id: `${name}-${week}-${product}`,
          ariaLabel: `${TITLES[name]} of ${products[product]} in week ${label}`,
          inputMode: "decimal",
          autocomplete: "off",
          place: { name, week, product, column },
        }),
      ),
    );
    this.weekLocks = weeks.map((label, week) =>
      element("button", {
        type: "button",
        className: "padlock",
        tabIndex: -1,
        ariaLabel: `Lock week ${label}`,
        title: "Lock this week's starts",
        onclick: () => this.toggleLocks(products.map((_, product) => [week, product])),
      }),
    );
    const group = (name) => element("th", { colSpan: products.length, className: "edge" }, TITLES[name]);
    const heading = (column) => element("th", { className: edge(column) }, products[column.product]);
    const row = (label, week) =>
      element(
        "tr",
        {},
        element("th", { scope: "row" }, this.weekLocks[week], label),
        ...this.cells[week].map((input) => element("td", { className: edge(input.place) }, input)),
      );
    this.table.replaceChildren(
      element(
        "thead",
        {},
        element("tr", {}, element("th", { rowSpan: 2, className: "corner" }, "Week"), ...names.map(group)),
        element("tr", {}, ...columns.map(heading)),
      ),
      element("tbody", {}, ...weeks.map(row)),
    );
    this.anchor = this.corner = this.cells[0][0].place;
    if (this.scenario) this.show(this.scenario, this.recommended, this.errors);
  }

  /** Fill the cells, and mark those that are changed, locked or in error. */
  show(scenario, recommended, errors) {
    Object.assign(this, { scenario, recommended, errors });
    const locked = new Set(scenario.locked.map(String));
    for (const input of this.cells.flat()) {
      const { name, week, product } = input.place;
      const [cell, before] = [scenario, recommended].map((each) => each[name][week][product]);
      const isLocked = name === "starts" && locked.has(`${week},${product}`);
      const look = [cell !== before && "changed", isLocked && "locked", errors[input.id] && "bad"];
      const title = errors[input.id] ?? (cell === before ? "" : `Recommended: ${displayed(before)}`);
      if (input !== this.typing && input.value !== displayed(cell)) input.value = displayed(cell);
      const className = look.filter(Boolean).join(" ");
      if (input.className !== className) input.className = className;
      if (input.title !== title) Object.assign(input, { title, ariaInvalid: !!errors[input.id] });
    }
    this.weekLocks.forEach((button, week) => {
      button.ariaPressed = DATA.products.every((_, product) => locked.has(`${week},${product}`));
    });
  }

  /** The selected cells, by row. */
  selection() {
    const { anchor, corner } = this;
    const columns = range(anchor.column, corner.column);
    return range(anchor.week, corner.week).map((week) => columns.map((c) => this.cells[week][c]));
  }

  select(corner, anchor = corner) {
    for (const cell of this.table.querySelectorAll(".selected")) cell.classList.remove("selected");
    Object.assign(this, { corner, anchor });
    if (corner === anchor) return;
    for (const input of this.selection().flat()) input.parentNode.classList.add("selected");
  }

  lockSelection() {
    const places = this.selection().flat().map((input) => input.place);
    const starts = places.filter((place) => place.name === "starts");
    if (!starts.length) return this.complain("only starts can be locked; choose a cell of those");
    this.toggleLocks(starts.map((place) => [place.week, place.product]));
  }

  toggleLocks(cells) {
    const chosen = new Set(cells.map(String));
    this.edit((scenario) => {
      const others = scenario.locked.filter((cell) => !chosen.has(String(cell)));
      const allLocked = scenario.locked.length - others.length === cells.length;
      scenario.locked = allLocked ? others : [...others, ...cells];
      scenario.locked.sort((a, b) => a[0] - b[0] || a[1] - b[1]);
    });
  }

  write(scenario, input, text) {
    const { name, week, product } = input.place;
    scenario[name][week][product] = typed(text);
  }

  onInput(input) {
    const goesOn = this.typing === input;
    if (!goesOn) this.beforeTyping = this.scenario[input.place.name][input.place.week][input.place.product];
    this.typing = input;
    input.addEventListener("blur", () => this.stopTyping(), { once: true });
    this.edit((scenario) => this.write(scenario, input, input.value), { goesOn, typing: true });
  }

  stopTyping() {
    if (!this.typing) return;
    this.typing = null;
    this.show(this.scenario, this.recommended, this.errors);
  }

  onFocus(input) {
    this.select(input.place);
    input.select();
  }

  onPress(event) {
    if (event.target === document.activeElement && !event.shiftKey) return this.select(event.target.place);
    event.preventDefault(); // the click would put a caret in place of the selected text
    if (event.shiftKey) this.select(event.target.place, this.anchor);
    else event.target.focus();
  }

  onKey(event) {
    const input = event.target;
    if (event.ctrlKey || event.metaKey || event.altKey) return;
    const move = event.key === "Enter" ? [event.shiftKey ? -1 : 1, 0] : MOVES[event.key];
    const whole = input.selectionStart === 0 && input.selectionEnd === input.value.length;
    const atEdge = input.selectionStart === (move?.[1] < 0 ? 0 : input.value.length);
    if (move && (move[0] || whole || atEdge)) {
      const extend = event.shiftKey && event.key !== "Enter";
      const from = extend ? this.corner : input.place;
      const next = this.cells[from.week + move[0]]?.[from.column + move[1]] ?? (extend ? null : input);
      if (extend && next) this.select(next.place, this.anchor);
      else if (next === input) (this.stopTyping(), this.onFocus(input));
      else next?.focus();
    } else if (event.key === "Escape" && this.typing) {
      const { name, week, product } = input.place;
      this.edit((scenario) => (scenario[name][week][product] = this.beforeTyping), { goesOn: true });
      input.select();
    } else if (event.key.toLowerCase() === "l" && whole) this.lockSelection();
    else return;
    event.preventDefault();
  }

  onCopy(event) {
    if (this.anchor === this.corner) return;
    const rows = this.selection().map((row) => row.map((input) => input.value).join("\t"));
    event.clipboardData.setData("text/plain", rows.join("\n"));
    event.preventDefault();
  }

  /** A block goes right and down from the selection's first cell. One value fills the selection. */
  onPaste(event) {
    const text = event.clipboardData.getData("text/plain").replace(/[\r\n]+$/, "");
    const selected = this.selection();
    let block = text.split(/\r\n|\r|\n/).map((line) => line.split("\t"));
    const single = block.length === 1 && block[0].length === 1;
    if (single && this.typing) return;
    event.preventDefault();
    if (single) block = selected.map((row) => row.map(() => text));
    const { week, column } = selected[0][0].place;
    const [rows, columns] = [this.cells.length - week, this.cells[0].length - column];
    const width = block.reduce((most, row) => Math.max(most, row.length), 0);
    if (block.length > rows || width > columns) {
      return this.complain(
        `the pasted block has ${block.length} by ${width} cells, but ${rows} by ${columns} are left ` +
          "from here; copy the numbers alone, with weeks as rows",
      );
    }
    const target = (row, offset) => this.cells[week + row][column + offset];
    this.edit((scenario) =>
      block.forEach((cells, row) => cells.forEach((cell, n) => this.write(scenario, target(row, n), cell))),
    );
    this.select(target(block.length - 1, width - 1).place, target(0, 0).place);
  }
}
