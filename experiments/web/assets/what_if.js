"use strict";

const RECOMMENDED = DATA.answer.scenario;
const DRAFT = `draft ${DATA.plan} ${DATA.basis}`;
const MOST_UNDOS = 200;

// `version` counts the changes; an answer is shown only if none has come since its question.
const state = { scenario: RECOMMENDED, answer: DATA.answer, saved: DATA.saved, version: 0, past: [], future: [] };
const grid = new Grid(byId("grid"), { edit, complain: (text) => (byId("grid-error").textContent = sentence(text)) });
const same = (a, b) => JSON.stringify(a) === JSON.stringify(b);
const question = (more) => ({ plan: DATA.plan, basis: DATA.basis, scenario: state.scenario, ...more });

/** Apply `change` to a copy of the scenario. `goesOn` makes it one step of undo with the last. */
function edit(change, { goesOn = false, typing = false } = {}) {
  const scenario = structuredClone(state.scenario);
  change(scenario);
  if (!typing) grid.typing = null;
  if (same(scenario, state.scenario) && !typing) return showInputs(grid.errors);
  if (!goesOn) state.past = [...state.past.slice(1 - MOST_UNDOS), state.scenario];
  state.future = [];
  setScenario(scenario);
}

function travel(from, to) {
  if (!from.length) return;
  grid.typing = null;
  to.push(state.scenario);
  setScenario(from.pop());
}

const openScenario = (scenario) => edit((copy) => Object.assign(copy, structuredClone(scenario)));

function setScenario(scenario) {
  state.scenario = scenario;
  refresh();
  showInputs({});
  sessionStorage.setItem(DRAFT, JSON.stringify(scenario));
}

/** Ask for the figures. One question is out at a time, and edits meanwhile become the next one. */
async function refresh() {
  state.version++;
  document.body.dataset.state = "waiting";
  if (state.asking) return;
  state.asking = true;
  let asked, answer, failure;
  while (asked !== state.version) {
    asked = state.version;
    const product = byId("product").selectedIndex - 1;
    [answer, failure] = await ask("evaluate", question({ product: product < 0 ? null : product })).then(
      (reply) => [reply, null],
      (error) => [null, error],
    );
  }
  state.asking = false;
  if (failure) {
    document.body.dataset.state = "refused";
    showError(failure);
    return showSaved();
  }
  Object.assign(state, { answer, scenario: answer.scenario });
  if (state.messageIsError) say();
  showInputs({});
  showAnswer();
}

function showAnswer() {
  const { answer, version } = state;
  showFacts(answer);
  showSaved();
  showProducts(answer);
  showOrders(answer.orders);
  byId("notes").replaceChildren(...notices(answer.notes));
  document.body.dataset.state = "figures";
  // The plots take longer to draw, so the figures are painted first.
  requestAnimationFrame(() =>
    setTimeout(() => {
      if (version !== state.version) return;
      showPlots(answer.view);
      document.body.dataset.state = "current";
    }),
  );
}

function showInputs(errors) {
  const { scenario } = state;
  grid.show(scenario, RECOMMENDED, errors);
  if (typed(byId("target").value) !== scenario.target && !state.typingTarget) byId("target").value = scenario.target;
  byId("target").className = errors.target ? "bad" : scenario.target === RECOMMENDED.target ? "" : "changed";
  if (!same(scenario.calendar, state.listed)) {
    showChanges((state.listed = scenario.calendar), (index) => edit((copy) => copy.calendar.splice(index, 1)));
  }
  const cells = Object.keys(errors).filter((id) => /^(starts|demand)-/.test(id));
  const more = cells.length > 1 ? ` Cells in error: ${cells.length}.` : "";
  byId("grid-error").textContent = cells.length ? sentence(errors[cells[0]]) + more : "";
  for (const id of ["calendar", "name"]) byId(`${id}-error`).textContent = errors[id] ? sentence(errors[id]) : "";
  byId("undo").disabled = !state.past.length;
  byId("redo").disabled = !state.future.length;
}

function showSaved() {
  const { answer, scenario, saved } = state;
  const [quick, confirmed] = answer.recommended;
  const match = saved.findLast((each) => each.current && same(each.scenario, scenario));
  const unchanged = same(scenario, RECOMMENDED);
  const rows = saved.map((each) => ({
    ...each,
    changes: each.current ? each.changes : `saved for an earlier result; ${each.changes}`,
    shown: each === match,
    buttons: [
      ...(each.scenario ? [button("Open", () => openScenario(each.scenario))] : []),
      button("Remove", () => attempt(async () => setSaved(await ask("remove", question({ name: each.folder }))))),
    ],
  }));
  const buttons = [button("Open", () => openScenario(RECOMMENDED))];
  rows.unshift({ name: "Recommended", quick, confirmed, at_risk: answer.orders.recommended, shown: unchanged, buttons });
  if (!match && !unchanged) rows.push({ ...answer, at_risk: answer.orders.at_risk, name: "Not saved", shown: true });
  showScenarios(rows, quick.source);
  byId("repeat").textContent = match
    ? `These commands repeat the figures of “${match.name}”:`
    : "Save this scenario to get its tables, and the command that repeats it.";
  Object.assign(byId("command"), { hidden: !match, textContent: match?.command ?? "" });
}

function setSaved({ saved, faults }) {
  state.saved = saved;
  byId("faults").replaceChildren(...notices(faults));
  showSaved();
}

/** Show a message under the toolbar, or with nothing to say, hide it. */
function say(...parts) {
  state.messageIsError = false;
  byId("message").hidden = !parts.length;
  byId("message").className = "notice news";
  byId("message").replaceChildren(...parts, button("Close", () => say()));
}

function showError({ message, fields = {} }) {
  showInputs(fields);
  if (Object.keys(fields).length && !fields.target) return state.messageIsError && say();
  say(sentence(fields.target ?? message));
  byId("message").className = "notice";
  state.messageIsError = true;
}

const attempt = (action) => action().catch(showError);

/** Follow a confirmation or a search. The planner may go on editing meanwhile. */
async function runJob(begin) {
  const enable = (on) => ["confirm", "optimise"].forEach((id) => (byId(id).disabled = !on));
  say();
  enable(false);
  try {
    const status = await follow(await begin());
    if (status.state === "cancelled") say("Cancelled. Nothing has changed.");
    else if (status.kind === "optimise") offerPlan(status);
    else {
      if (!same(status.scenario, state.scenario)) {
        say("The simulator has finished the plan as it was.", button("Go back to it", () => openScenario(status.scenario)));
      }
      setSaved(await ask("scenarios", question()));
      await refresh();
    }
  } catch (error) {
    showError(error);
  }
  enable(true);
}

function offerPlan({ scenario, starts, verdict, notes }) {
  const take = () => {
    openScenario({ ...scenario, starts });
    say([verdict, ...notes].join(" "));
  };
  if (same(scenario, state.scenario)) take();
  else say("The search is done, but you have edited the scenario since.", button("Take its plan", take));
}

async function download(kind) {
  const href = URL.createObjectURL(await (await post("download", question({ kind }))).blob());
  element("a", { href, download: `what-if-${kind}` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

async function uploadOrders(input) {
  const [file] = input.files;
  byId("orders-error").textContent = "";
  try {
    if (file.size > DATA.most_bytes) throw new Error(DATA.too_large);
    const { notes } = await ask("orders", question({ name: file.name, content: await inBase64(file) }));
    if (notes.length) say(notes.join("; "));
    setSaved(await ask("scenarios", question()));
    refresh();
  } catch (error) {
    byId("orders-error").textContent = error.message;
  }
  input.value = ""; // so that the same file, once mended, can be chosen again
}

function addChange() {
  const [machines, station, from, to] = ["machines", "station", "from", "to"].map((id) => byId(`change-${id}`).value);
  edit((scenario) =>
    scenario.calendar.push({
      station: station || null,
      start: from * MINUTES_PER_WEEK,
      end: to ? (Number(to) + 1) * MINUTES_PER_WEEK : null,
      machines: machines === "closed" ? machines : Number(machines),
    }),
  );
}

function on(id, type, action) {
  byId(id)?.addEventListener(type, (event) => {
    if (type === "submit") event.preventDefault();
    action(event);
  });
}

for (const kind of ["confirm", "optimise"]) on(kind, "click", () => runJob(() => ask("start", question({ kind }))));
on("undo", "click", () => travel(state.past, state.future));
on("redo", "click", () => travel(state.future, state.past));
on("reset", "click", () => openScenario(RECOMMENDED));
on("lock", "click", () => grid.lockSelection());
on("orders", "change", ({ target }) => target.files.length && uploadOrders(target));
on("product", "change", refresh);
on("change", "submit", addChange);
on("change-from", "change", () => {
  byId("change-to").selectedIndex = Math.max(byId("change-to").selectedIndex, byId("change-from").selectedIndex);
});
on("target", "change", ({ target }) => edit((scenario) => (scenario.target = typed(target.value))));
on("target", "input", () => (state.typingTarget = true));
for (const type of ["change", "blur"]) on("target", type, () => (state.typingTarget = false));
on("save", "submit", () =>
  attempt(async () => {
    setSaved(await ask("save", question({ name: byId("name").value })));
    byId("name").value = byId("name-error").textContent = "";
  }),
);
on("save", "click", ({ target }) => target.dataset.download && attempt(() => download(target.dataset.download)));
on("tabs", "click", ({ target }) => {
  if (!target.dataset.table) return;
  for (const tab of byId("tabs").children) tab.ariaPressed = tab === target;
  grid.build([target.dataset.table]);
});
addEventListener("keydown", (event) => {
  const key = event.key?.toLowerCase();
  if (!(event.ctrlKey || event.metaKey) || !["z", "y"].includes(key) || event.target.id === "name") return;
  event.preventDefault();
  byId(key === "z" && !event.shiftKey ? "undo" : "redo").click();
});

grid.build(byId("tabs").hidden ? ["starts", "demand"] : ["starts"]);
showInputs({});
showAnswer();
setSaved(DATA);
drawFigures();

// A reload keeps the edits, and takes up a job that is still running.
if (sessionStorage.getItem(DRAFT)) openScenario(JSON.parse(sessionStorage.getItem(DRAFT)));
const notesOfPlanning = JSON.parse(sessionStorage.getItem(`notes ${DATA.plan}`) ?? "[]");
sessionStorage.removeItem(`notes ${DATA.plan}`);
if (notesOfPlanning.length) say(notesOfPlanning.join(" "));
ask("job").then((status) => {
  if (status.state === "running" && status.plan === DATA.plan) runJob(() => status);
}, showError);
