// What `check` gives: the score, and what to do.

import { badge, byId, el, empty, show } from "./dom.js";

export function showFindings({ score, status, findings }) {
  show(byId("figure-health"), el("span", { className: status }, score), el("small", {}, ` / 100 · ${status}`));
  show(byId("findings"), ...(findings.length ? findings.map(describe) : [empty("Nothing needs attention")]));
}

function describe({ severity, title, details, advice }) {
  const withCode = advice.split("`").map((part, index) => (index % 2 ? el("code", {}, part) : part));
  return el(
    "article",
    { className: "finding" },
    el("h3", {}, badge(severity, severity), title),
    el("ul", {}, ...details.map((detail) => el("li", {}, detail))),
    el("p", {}, ...withCode),
  );
}
