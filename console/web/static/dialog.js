// Preview, confirm, follow. Only the very words that were previewed can be confirmed.

import { run } from "./api.js";
import { byId, el } from "./dom.js";
import { refreshNow } from "./watch.js";

const KEPT_LINES = 500;
const [form, fields, output, outcome, bar, preview, confirm] = [
  "form", "fields", "output", "outcome", "bar", "preview", "confirm",
].map((name) => byId(`action-${name}`));
let action, words, following;

export function openDialog(wanted) {
  action = { hasPreview: true, ...wanted };
  byId("action-title").textContent = action.title;
  byId("action-help").textContent = action.help;
  fields.replaceChildren(...action.fields.map(field));
  reset();
  byId("action").showModal();
  const blank = fields.querySelector(":invalid");
  if (blank) blank.focus();
  else if (action.hasPreview) form.requestSubmit();
}

function field({ label, wide, ...attributes }) {
  const input = el("input", { autocomplete: "off", spellcheck: false });
  for (const [name, value] of Object.entries(attributes)) input.setAttribute(name, value);
  return el("label", { className: wide ? "wide" : "" }, label, input);
}

function reset() {
  following?.abort();
  fields.disabled = preview.disabled = false;
  words = action.words(Object.fromEntries(new FormData(form))).filter(Boolean).map((word) => word.trim());
  byId("action-command").textContent = `redisproxy ctl ${words.join(" ")}`;
  output.replaceChildren();
  output.hidden = bar.hidden = true;
  preview.hidden = !action.hasPreview;
  confirm.hidden = false;
  confirm.disabled = action.hasPreview;
  tell("");
}

function tell(text, tone = "") {
  outcome.textContent = text;
  outcome.className = tone;
}

function print(line) {
  output.hidden = false;
  output.append(`${line}\n`);
  if (output.childNodes.length > KEPT_LINES) output.firstChild.remove();
}

function onProgress(message) {
  if (message.type === "Line") return print(message.text);
  bar.value = message.fraction;
  tell(`${message.label}. It goes on if you close this.`, "quiet");
  output.scrollTop = output.scrollHeight;
}

// The Result, or nothing if it failed or the dialog has moved on.
async function follow(command) {
  const { signal } = (following = new AbortController());
  try {
    const result = await run(command, { onProgress, signal });
    result.lines.forEach(print);
    return result;
  } catch (failure) {
    if (!signal.aborted) tell(failure.message, "critical");
  }
}

form.addEventListener("input", reset);
form.addEventListener("submit", async (event) => {
  event.preventDefault();
  reset();
  const result = await follow([...words, "--dry-run"]);
  confirm.disabled = result?.data.state !== "planned";
  if (!confirm.disabled) tell("This is a preview. Nothing has changed yet.", "quiet");
});
confirm.addEventListener("click", async () => {
  reset();
  fields.disabled = preview.disabled = confirm.disabled = true;
  bar.removeAttribute("value");
  bar.hidden = false;
  const result = await follow(words);
  refreshNow();
  if (following.signal.aborted) return;
  bar.hidden = true;
  fields.disabled = preview.hidden = confirm.hidden = Boolean(result);
  preview.disabled = false;
  output.scrollTop = output.scrollHeight;
  if (result) tell("Done.", "ok");
});
byId("action-close").addEventListener("click", () => byId("action").close());
byId("action").addEventListener("close", () => following?.abort());
