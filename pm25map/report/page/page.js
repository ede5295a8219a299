// The state of the page, which lives in its address. Every control is set from it, never the reverse.

const state = {};
let onScreen = {};

function stateOf(hash) {
  const given = new URLSearchParams(hash.slice(1));
  function numbers(key, count) {
    const values = (given.get(key) ?? "").split(",").map(parseFloat);
    return values.length === count && values.every(Number.isFinite) ? values : null;
  }
  return {
    result: content.results.find(({ key }) => key === given.get("result")) ?? content.results[0],
    wanted: given.get("layer"),
    at: numbers("at", 2),
    view: numbers("view", 3),
    hatch: given.get("hatch") !== "0",
    cities: given.get("cities") !== "0",
  };
}

function remember(how) {
  const { result, layer, at, view: seen, hatch, cities: named } = state;
  const given = { result: result.key, layer: layer?.name, at, view: seen, hatch: hatch ? "" : "0", cities: named ? "" : "0" };
  const hash = new URLSearchParams(Object.entries(given).filter(([, value]) => value));
  try {
    history[how](null, "", `#${hash}`.replaceAll("%2C", ","));
  } catch {
    // A notebook's frame has no address of its own.
  }
}

function go(change) {
  show(change);
  remember("pushState");
  if (change.at) byId("pixel").querySelector("table, button")?.scrollIntoView({ block: "nearest" });
}

function choose({ x, y }) {
  byId("matches").replaceChildren();
  go({ at: [x, y], view: [Math.max(view.getZoom(), 2), x, y] });
}

function showResult(result) {
  [...byId("results").children].forEach((tab, i) => tab.setAttribute("aria-pressed", content.results[i] === result));
  showReport(result);
  byId("explorer").hidden = !result.layers;
  if (!result.layers) return;
  const group = ({ leads, isEnd }) => (leads ? "" : isEnd ? "Ends of intervals" : "Technical");
  const options = (label) => result.layers.filter((one) => group(one) === label).map((one) => new Option(one.heading, one.name));
  const folds = ["Technical", "Ends of intervals"].filter((label) => options(label).length);
  byId("layers").replaceChildren(...options(""), ...folds.map((label) => Object.assign(holding("optgroup", options(label)), { label })));
  byId("about").textContent = result.about;
  byId("caption").textContent = result.caption;
  byId("hatch-choice").hidden = !result.doubts.length;
}

// Another result keeps the layer, if it has it, and the place.
function show(change) {
  const { result, wanted } = Object.assign(state, change);
  const layer = (state.layer = result.layers && (layerNamed(result, wanted) ?? result.layers[0]));
  const changed = (key) => state[key] !== onScreen[key];
  if (changed("result")) showResult(result);
  if (layer) {
    byId("layers").value = layer.name;
    byId("hatch").checked = state.hatch;
    byId("cities").checked = state.cities;
    byId("reading").textContent = layer.reading;
    showLegend(result, layer);
    const [zoom, x, y] = state.view ?? wholeView();
    view.off("moveend", moved).invalidateSize().setView([y, x], zoom, { animate: false }).on("moveend", moved);
    if (changed("layer") || changed("hatch")) drawn.pixels.redraw();
    drawSites();
    drawNames();
    showAnswer();
  }
  onScreen = { ...state };
}

const rounded = ({ lng, lat }) => [lng, lat].map((value) => +value.toPrecision(9));

function moved() {
  if (!state.layer) return;
  state.view = [view.getZoom(), ...rounded(view.getCenter())];
  drawNames();
  remember("replaceState");
}

function search() {
  const text = byId("query").value;
  const found = text.trim() ? [...byCoordinates(state.result, text), ...byName(state.result, text)].slice(0, 6) : [];
  const none = text.trim() ? [element("p", content.words.unknown)] : [];
  byId("matches").replaceChildren(...(found.length ? found.map((place) => button(fullName(place), () => choose(place))) : none));
  return found;
}

function startMap() {
  drawn.pixels.addTo(view);
  cased((style) => L.polyline(content.area.lines, style), 0.8, "#1a1a1a").forEach((line) => line.addTo(view));
  L.control.scale({ imperial: false, maxWidth: 140 }).addTo(view);
  view.on("click", (event) => go({ at: rounded(event.latlng) }));
  byId("map").onkeydown = (event) => {
    if (event.key === "Enter" && event.target === byId("map")) go({ at: rounded(view.getCenter()) });
  };
  byId("whole").onclick = () => go({ view: null });
  byId("layers").onchange = () => go({ wanted: byId("layers").value });
  for (const id of ["hatch", "cities"]) byId(id).onchange = () => go({ [id]: byId(id).checked });
  byId("city-choice").hidden = !cities.length;
  byId("query").oninput = search;
  byId("query").onkeydown = ({ key }) => {
    if (key === "Enter") search().slice(0, 1).forEach(choose);
    if (key === "Escape") byId("matches").replaceChildren();
  };
}

async function start() {
  const { area, results, notes, credits } = content;
  const images = results.flatMap((one) => [...(one.layers ?? []), ...(one.degrees ?? [])]);
  await Promise.all([...(area ? [area.land, area.kmPerX] : []), ...images].map(unpack));
  byId("results").append(...results.map((result) => button(result.name, () => go({ result }))));
  byId("results").hidden = results.length < 2;
  byId("notes").append(...notes.map((text) => element("p", text)));
  byId("notes").hidden = !notes.length;
  byId("credits").append(...credits.map((text) => element("p", text)));
  const restore = () => show(stateOf(location.hash));
  Object.assign(state, stateOf(location.hash));
  if (area) startMap();
  restore();
  addEventListener("popstate", restore);
  addEventListener("pageshow", ({ persisted }) => persisted && restore());
  document.body.dataset.ready = "yes";
}

start().catch((error) => {
  byId("pixel").textContent = `The page cannot be shown (${error}): try a browser from 2023 or later.`;
});
