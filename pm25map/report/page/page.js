// The state of the page, which is kept in its address. Controls change the state, and everything on
// the screen is then drawn from it.

const DOUBLE_CLICK_MS = 500;
const NO_SELECTION = { at: null, site: null, region: null, shape: null, alias: null };
const SWITCHES = ["hatch", "borders", "cities"]; // check boxes, which are on by default

const state = {};
let stateOnScreen = {};

function stateOf(hash) {
  const given = new URLSearchParams(hash.slice(1));
  function numbers(key, count) {
    const values = (given.get(key) ?? "").split(",").map(parseFloat);
    return values.length === count && values.every(Number.isFinite) ? values : null;
  }
  return {
    result: content.results.find(({ key }) => key === given.get("result")) ?? content.results[0],
    layerName: given.get("layer"),
    at: numbers("at", 2), // x and y
    site: given.get("site"), // a monitor's id, since several may share a position
    region: given.get("region"), // its name
    shape: numbers("shape", 1)?.[0] ?? null, // its position among the result's shapes
    alias: null, // the other name by which a city has just been found
    view: numbers("view", 3), // zoom, x and y, or null for the whole map
    ...Object.fromEntries(SWITCHES.map((name) => [name, given.get(name) !== "0"])),
  };
}

// `method` is "pushState" for a step that the Back button undoes, and else "replaceState".
function writeAddress(method) {
  const { result, layer, at, site, region, shape } = state;
  const values = { result: result.key, layer: layer?.name, at, site, region, shape, view: state.view };
  const hash = new URLSearchParams(Object.entries(values).filter(([, value]) => value !== null && value !== undefined));
  for (const name of SWITCHES) if (!state[name]) hash.set(name, "0");
  try {
    history[method](null, "", `#${hash}`.replaceAll("%2C", ","));
  } catch {
    // A notebook's frame has no address of its own.
  }
}

// Drawing

const hasMap = (result) => Boolean(area && (result.layers || result.shapes.length || result.regions !== null));

function layerOptions({ layers }) {
  const optionsOf = (chosen) => chosen.map((layer) => new Option(layer.heading, layer.name));
  const groups = {
    Technical: layers.filter((layer) => !layer.leads && !layer.isEnd),
    "Ends of intervals": layers.filter((layer) => layer.isEnd),
  };
  const options = optionsOf(layers.filter((layer) => layer.leads));
  for (const [label, members] of Object.entries(groups)) {
    if (members.length) options.push(Object.assign(container("optgroup", optionsOf(members)), { label }));
  }
  return options;
}

function showResult(result) {
  const tabs = [...byId("results").children];
  tabs.forEach((tab, i) => tab.setAttribute("aria-pressed", content.results[i] === result));
  byId("results").scrollLeft = tabs[content.results.indexOf(result)].offsetLeft - 40;
  byId("question").textContent = result.name;
  byId("about").textContent = result.about;
  showSummary(result);
  document.body.dataset.map = result.layers ? "layers" : hasMap(result) ? "shapes" : "none";
  if (!hasMap(result)) return;
  byId("layers").hidden = !result.layers;
  byId("layers").replaceChildren(...(result.layers ? layerOptions(result) : []));
  byId("caption").textContent = result.caption ?? "";
  byId("hatch-choice").hidden = !result.doubts?.length;
}

function show(change) {
  const { result, layerName } = Object.assign(state, change);
  const layer = result.layers && (layerNamed(result, layerName) ?? result.layers[0]);
  state.layer = layer;
  const hasChanged = (key) => state[key] !== stateOnScreen[key];
  closeMatches();
  if (hasChanged("result")) showResult(result);
  if (hasMap(result)) {
    byId("layers").value = layer?.name;
    for (const name of SWITCHES) byId(name).checked = state[name];
    byId("reading").textContent = layer?.reading ?? "";
    showLegend();
    showView();
    if (["result", "layer", "hatch"].some(hasChanged)) drawn.pixels.redraw();
    if (["result", "borders"].some(hasChanged)) drawRegionsAndShapes();
    drawSites();
    showAnswer();
  }
  stateOnScreen = { ...state };
}

// What a reader can do

function go(change) {
  show(change);
  writeAddress("pushState");
}

// On a phone the answer lies below the map. Scroll to its first value, or to the whole of a row.
function revealAnswer() {
  byId("answer").querySelector(".row, tr, button, p.warning:last-child")?.scrollIntoView({ block: "nearest" });
}

function select(selection) {
  go({ ...NO_SELECTION, ...selection });
  revealAnswer();
}

// Another result keeps the view, the place or region, and the layer if it has one of that name.
const chooseResult = (result) => go({ result, shape: null });
const chooseRegion = (region) => select({ region: region.name, view: viewOf(region) });

const selectionOf = ({ x, y, id }) => ({ at: [x, y], site: id ?? null });
const choosePlace = (place, alias = null) => select({ ...selectionOf(place), alias, view: viewOf(place) });

function chooseShape(shape) {
  const { shapes, sites } = state.result;
  const site = sites?.find(({ id, name }) => shape.name === id || shape.name === name);
  const point = shape.rings ? {} : selectionOf(site ?? shape);
  select({ ...point, shape: shapes.indexOf(shape), view: viewOf(shape) });
}

const rounded = ({ lng, lat }) => [lng, lat].map((value) => Number(value.toPrecision(9)));

// A double click zooms. Its first click cannot be told from a single one, and so selects a place;
// the selection from before that click is then put back.
let lastClick = { time: -Infinity };

function onMapClick({ originalEvent, latlng }, namedPlace) {
  const { timeStamp: time, clientX, clientY } = originalEvent;
  const point = L.point(clientX, clientY);
  if (time - lastClick.time < DOUBLE_CLICK_MS && point.distanceTo(lastClick.point) < 15) return;
  const { at, site, region, shape } = state;
  clearTimeout(lastClick.revealing);
  // Scrolling at once would move the map away from under a second tap.
  lastClick = { time, point, before: { at, site, region, shape }, revealing: setTimeout(revealAnswer, DOUBLE_CLICK_MS) };
  go({ ...NO_SELECTION, ...(namedPlace ? selectionOf(namedPlace) : { at: rounded(latlng) }) });
}

function onDoubleClick() {
  clearTimeout(lastClick.revealing);
  if (Object.values(lastClick.before ?? {}).some((value) => value !== null)) {
    Object.assign(state, lastClick.before);
    showAnswer();
    writeAddress("replaceState");
  }
}

function onMoved() {
  state.view = [view.getZoom(), ...rounded(view.getCenter())];
  drawNames();
  writeAddress("replaceState");
}

// Printing. No script runs once the paper's layout applies, so the map takes its printed size, and
// the tables take all their rows, just before.

const isPrinting = () => document.body.classList.contains("printing");

function setPrinting(printing) {
  document.body.classList.toggle("printing", printing);
  for (const draw of tableDrawers) draw();
  if (area) showView();
}

// Starting

function startMap() {
  drawn.pixels.addTo(view);
  addCased(view, (style) => L.polyline(area.lines, style), 0.8, COLOURS.border);
  L.control.scale({ imperial: false, maxWidth: 120 }).addTo(view);
  view.on("click", (event) => onMapClick(event));
  view.on("dblclick", onDoubleClick);
  new ResizeObserver(showView).observe(byId("map"));
  byId("map").onkeydown = ({ key, target }) => {
    if (key === "Enter" && target === byId("map")) select({ at: rounded(view.getCenter()) });
  };
  // Only a reader who uses the keyboard needs the cross at the map's centre.
  addEventListener("keydown", () => document.body.classList.add("by-keyboard"));
  addEventListener("pointerdown", () => document.body.classList.remove("by-keyboard"));
  byId("whole").onclick = () => go({ view: null });
  byId("to-summary").onclick = () => byId("report").scrollIntoView();
  byId("layers").onchange = () => go({ layerName: byId("layers").value });
  for (const id of SWITCHES) byId(id).onchange = () => go({ [id]: byId(id).checked });
  byId("border-choice").hidden = !content.regions.length;
  byId("city-choice").hidden = !cities.length;
  startSearch();
}

// Give a result the lists of its tables and of their shapes, and each shape its name and its row.
function linkShapes(result) {
  result.tables = (result.parts ?? []).filter((part) => typeof part !== "string");
  result.shapes = result.tables.flatMap((table) => (
    table.rows.filter((row) => row.shape).map((row) => Object.assign(row.shape, { name: row.texts[0], table, row }))
  ));
}

async function start() {
  const { results, notes, credits } = content;
  const images = results.flatMap((result) => [...(result.layers ?? []), ...(result.degrees ?? [])]);
  await Promise.all([...(area ? [area.land, area.kmPerX] : []), ...images].map(unpack));
  results.forEach(linkShapes);
  byId("results").append(...results.map((result) => button(result.name, () => chooseResult(result))));
  byId("results").hidden = results.length < 2;
  byId("credits").append(...paragraphs(credits), ...(notes.length ? [forOperator(notes)] : []));

  const restore = () => show(stateOf(location.hash));
  restore();
  if (area) startMap();
  addEventListener("popstate", restore);
  addEventListener("pageshow", ({ persisted }) => persisted && restore());
  addEventListener("beforeprint", () => setPrinting(true));
  addEventListener("afterprint", () => setPrinting(false));
  document.body.dataset.ready = "yes";
}

start().catch((error) => {
  byId("about").textContent = `The page cannot be shown (${error}): try a browser from 2023 or later.`;
});
