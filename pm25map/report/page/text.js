// Elements, and numbers as people write them. Text enters the page only through textContent, so
// markup in a name is never interpreted.
"use strict";

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function container(tag, children, className = "") {
  const parent = element(tag, "", className);
  for (const child of children) parent.append(child);
  return parent;
}

function button(text, onclick, className = "") {
  return Object.assign(element("button", text, className), { type: "button", onclick });
}

function folded(title, children, className = "") {
  return container("details", [element("summary", title), ...children], className);
}

const paragraphs = (texts) => texts.map((text) => element("p", text));
const forOperator = (texts) => folded("For whoever ran this analysis", paragraphs(texts), "operator");

function decimal(value, decimals = 0) {
  const options = { maximumFractionDigits: Math.min(decimals, 20) };
  return value.toLocaleString("en", options).replace("-", "\u2212");
}

function percentText(share) {
  if (share !== 0 && Math.abs(share) < 0.005) return "about 0%";
  if (share >= 0.995 && share < 1) return "over 99%";
  return `${decimal(100 * share)}%`;
}

// A layer's value, rounded to about a thirtieth of its colour scale. A small value keeps its first
// significant digit.
function valueText(value, { low, high, percent, classes }) {
  if (classes) return classes[value]?.[1] ?? String(value);
  if (percent) return percentText(value);
  if (value === 0) return "0";
  if (Math.abs(value) < (high - low) / 2000) return "about 0";
  const decimalsForScale = Math.ceil(Math.log10(30 / (high - low)));
  const decimalsForFirstDigit = -Math.floor(Math.log10(Math.abs(value)));
  return decimal(value, Math.max(0, decimalsForScale, decimalsForFirstDigit));
}

const modulo = (value, period) => ((value % period) + period) % period;

function degreesText(value, [positive, negative]) {
  const wrapped = modulo(value + 180, 360) - 180;
  return `${Number(Math.abs(wrapped).toFixed(3))}\u00b0${wrapped < 0 ? negative : positive}`;
}

const coordinatesText = ({ lon, lat }) => `${degreesText(lat, "NS")} ${degreesText(lon, "EW")}`;
