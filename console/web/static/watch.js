// Keeps panels fresh by running their commands again and again, while the page is in view.

import { rememberPassword, run } from "./api.js";
import { byId } from "./dom.js";

const PATIENCE_MS = 10000;
const problems = new Map();
const sleepers = new Set();

export async function watch(line, seconds, ...renderers) {
  for (;;) {
    const began = performance.now();
    if (!document.hidden && !byId("login").open) {
      const data = await attempt(line);
      if (data) renderers.forEach((render) => draw(render, data));
    }
    const pause = problems.has(line) ? 1 : seconds;
    await sleep(pause * 1000 - (performance.now() - began));
  }
}

export const refreshNow = () => sleepers.forEach((wake) => wake());

async function attempt(line) {
  let result;
  try {
    result = await run(line.split(" "), { signal: AbortSignal.timeout(PATIENCE_MS) });
    problems.delete(line);
  } catch (failure) {
    if (failure.status !== 401) problems.set(line, failure.message);
    else if (!byId("login").open) byId("login").showModal();
  }
  const [problem] = problems.values();
  byId("outage").hidden = !problem;
  byId("outage").textContent = problem ? `Not live: ${problem}.` : "";
  return result?.data;
}

function draw(render, data) {
  try {
    render(data);
  } catch (error) {
    reportError(error); // one broken panel must not stop the others
  }
}

function sleep(milliseconds) {
  return new Promise((resolve) => {
    const timer = setTimeout(wake, Math.max(milliseconds, 100));
    function wake() {
      clearTimeout(timer);
      sleepers.delete(wake);
      resolve();
    }
    sleepers.add(wake);
  });
}

document.addEventListener("visibilitychange", refreshNow);

byId("login-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const password = byId("login-password").value;
  try {
    await run(["history", "1"], { password });
  } catch (failure) {
    byId("login-outcome").textContent = failure.message;
    return;
  }
  rememberPassword(password);
  event.target.reset();
  byId("login-outcome").textContent = "";
  byId("login").close();
  refreshNow();
});
