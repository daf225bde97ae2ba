"use strict";

async function ownRequest() {
  const inputs = [...document.querySelectorAll("input[type=file]")];
  const chosen = inputs.flatMap((input) => [...input.files].map((file) => [input.id, file]));
  if (chosen.reduce((bytes, [, file]) => bytes + file.size, 0) > DATA.most_bytes) {
    throw new Error(DATA.too_large);
  }
  const options = [...byId("own").elements].filter((input) => input.name && input.value);
  const read = async ([role, file]) => ({ role, name: file.name, content: await inBase64(file) });
  return {
    ...Object.fromEntries(options.map((input) => [input.name, input.value])),
    files: await Promise.all(chosen.map(read)),
  };
}

/** Follow the job that `begin` starts, and open its plan. The form stays as it is on an error. */
async function makePlan(begin) {
  for (const line of document.querySelectorAll(".error")) line.textContent = "";
  byId("message").hidden = true;
  byId("choices").disabled = true;
  try {
    const status = await follow(await begin());
    if (status.state === "done") {
      sessionStorage.setItem(`notes ${status.plan}`, JSON.stringify(status.notes ?? []));
      location.assign(addressOf(status.plan));
    }
  } catch (error) {
    const line = byId(`${Object.keys(error.fields ?? {})[0]}-error`) ?? byId("message");
    Object.assign(line, { textContent: error.message, hidden: false });
    line.closest("details")?.setAttribute("open", "");
    line.scrollIntoView({ block: "nearest" });
  }
  byId("choices").disabled = false;
}

byId("example").addEventListener("click", () => makePlan(() => ask("plan", { example: true })));
byId("own").addEventListener("submit", (event) => {
  event.preventDefault();
  makePlan(async () => ask("plan", await ownRequest()));
});
ask("job").then((status) => {
  if (status.state === "running" && status.kind === "plan") makePlan(() => status);
});
