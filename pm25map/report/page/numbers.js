// Numbers and text as people write them. Text goes into the page through textContent alone.
"use strict";

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function holding(tag, children, className = "") {
  const parent = element(tag, "", className);
  parent.append(...children);
  return parent;
}

const button = (text, onclick) => Object.assign(element("button", text), { type: "button", onclick });

function decimal(value, decimals) {
  return value.toLocaleString("en", { maximumFractionDigits: Math.min(decimals, 20) }).replace("-", "\u2212");
}

// To about a thirtieth of the layer's colour scale, and small values to their first figure.
function figures(value, { low, high, percent, classes }) {
  if (Number.isNaN(value)) return "none";
  if (classes) return classes[value]?.[1] ?? String(value);
  if (percent) {
    if (value && Math.abs(value) < 0.005) return "about 0%";
    return value < 1 && value >= 0.995 ? "over 99%" : `${decimal(100 * value, 0)}%`;
  }
  if (value && Math.abs(value) < (high - low) / 2000) return "about 0";
  const forScale = Math.ceil(Math.log10(30 / (high - low)));
  return decimal(value, Math.max(0, forScale, value ? -Math.floor(Math.log10(Math.abs(value))) : 0));
}

const amount = (value, layer) => `${figures(value, layer)} ${Number.isNaN(value) ? "" : layer.units}`.trim();

function degrees(value, hemispheres) {
  const turned = ((((value + 180) % 360) + 360) % 360) - 180;
  return `${+Math.abs(turned).toFixed(3)}\u00b0${hemispheres[+(turned < 0)]}`;
}

const coordinates = ({ lon, lat }) => `${degrees(lat, "NS")} ${degrees(lon, "EW")}`;
