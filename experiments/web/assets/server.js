"use strict";

const byId = (id) => document.getElementById(id);
const DATA = JSON.parse(byId("data").textContent);
const TOKEN = new URLSearchParams(location.search).get("token");
const POLL_MS = 250;

/** A new element. Its children may be strings, which stay text. */
function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const sentence = (text) => text[0].toUpperCase() + text.slice(1) + ".";
const addressOf = (plan) => `/?${new URLSearchParams({ token: TOKEN, ...(plan && { plan }) })}`;

/** Post to a route. A refusal is thrown as an error, with a message for each bad field. */
async function post(route, body = {}) {
  const headers = { "X-Fabplan-Token": TOKEN, "Content-Type": "application/json" };
  let response;
  try {
    response = await fetch(`/api/${route}`, { method: "POST", headers, body: JSON.stringify(body) });
  } catch {
    throw new Error("the server does not answer; start `fabplan serve` again, and open its address");
  }
  if (response.ok) return response;
  const refusal = await response.json().catch(() => ({ error: "the server failed; see its terminal" }));
  throw Object.assign(new Error(refusal.error), { fields: refusal.fields });
}

const ask = async (route, body) => (await post(route, body)).json();

function inBase64(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(";base64,")[1] ?? "");
    reader.onerror = () => reject(new Error(`${file.name}: has changed or gone; choose it again`));
    reader.readAsDataURL(file);
  });
}

/** Show a job's progress until it ends, and return its last status. A failure is thrown. */
async function follow(status) {
  byId("job").hidden = false;
  try {
    while (status.state === "running") {
      byId("job-step").textContent = status.step;
      if (status.share === undefined) byId("job-share").removeAttribute("value");
      else byId("job-share").value = status.share;
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      status = await ask("job");
    }
  } finally {
    byId("job").hidden = true;
  }
  if (status.state === "failed") throw Object.assign(new Error(status.error), status);
  return status;
}

byId("job-cancel").addEventListener("click", () => ask("cancel").catch(() => {}));
