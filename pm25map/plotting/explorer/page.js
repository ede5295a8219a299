// Draws what content.py provides. Leaflet's "lat" and "lng" are the grid's own y and x, so that
// no pixel is ever reprojected. Text goes into the page through textContent alone.
"use strict";

const byId = (id) => document.getElementById(id);
const content = JSON.parse(byId("content").textContent);
const [west, south, east, north] = content.limits;
const state = { map: content.maps[0], layer: null, place: null };

function element(tag, text = "", className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

// Images: values on a grid, with rows from south to north.

async function unpack(image) {
  const text = atob(image.packed);
  const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = image.shape[0] * image.shape[1];
  const interleave = () => planes.map((_, i) => planes[(i & 3) * count + (i >> 2)]);
  image.values = planes.length === count ? planes : new Float32Array(interleave().buffer);
  delete image.packed;
}

// The row or column that holds a coordinate, or -1.
function along(value, low, high, size) {
  const index = Math.floor(((value - low) / (high - low)) * size);
  return index >= 0 && index < size ? index : -1;
}
const rowOf = (image, y) => along(y, image.bounds[1], image.bounds[3], image.shape[0]);
const columnOf = (image, x) => along(x, image.bounds[0], image.bounds[2], image.shape[1]);
const layerNamed = (name) => state.map.layers.find((layer) => layer.name === name);

// The map

function leafletMap() {
  const { clientWidth, clientHeight } = byId("map");
  const tall = (north - south) * content.aspect;
  const scale = 0.96 * Math.min((clientWidth || 600) / (east - west), (clientHeight || 600) / tall);
  const up = scale * content.aspect;
  const crs = L.extend({}, L.CRS.Simple, {
    transformation: new L.Transformation(scale, -scale * west, -up, up * north),
    distance: metresAlongX,
  });
  const finest = Math.min(...content.maps.map((m) => (m.bounds[2] - m.bounds[0]) / m.shape[1]));
  const maxZoom = Math.max(2, Math.ceil(Math.log2(100 / (finest * scale))));
  const view = L.map("map", { crs, minZoom: -1, maxZoom, fadeAnimation: false });
  view.attributionControl.setPrefix(`Leaflet ${L.version}`);
  return view.setView([(south + north) / 2, (west + east) / 2], 0);
}

// For the scale bar, which is true from left to right at the middle of the view.
function metresAlongX(from, to) {
  const { values, shape } = content.kmPerX;
  const nearest = (v, low, high, n) =>
    Math.round(Math.min(Math.max((v - low) / (high - low), 0), 1) * (n - 1));
  const { lat, lng } = view.getCenter();
  const at = nearest(lat, south, north, shape[0]) * shape[1] + nearest(lng, west, east, shape[1]);
  return 1000 * values[at] * Math.abs(to.lng - from.lng) || 1;
}

const rgb = (hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));

// From a value to its colour, or to nothing.
function painter(layer) {
  if (layer.flags) {
    const colours = Object.entries(layer.flags).map(([flag, [hex]]) => [+flag, hex && rgb(hex)]);
    const known = new Map(colours);
    return (value) => known.get(value);
  }
  const ramp = layer.ramp.map(rgb);
  return (value) => {
    const shown = layer.wraps ? ((value + 270) % 180) - 90 : value;
    const step = Math.floor(((shown - layer.low) / (layer.high - layer.low)) * ramp.length);
    return ramp[Math.min(Math.max(step, 0), ramp.length - 1)];
  };
}

// Each screen pixel takes the colour of the map's pixel under its centre.
function drawTile(coords) {
  const size = 256;
  const tile = Object.assign(element("canvas"), { width: size, height: size });
  const picture = new ImageData(size, size);
  const { layer } = state;
  const { land } = content;
  const [paint, ground] = [painter(layer), [content.colours.sea, content.colours.land].map(rgb)];
  const flags = byId("hatch").checked && !layer.flags && layerNamed("flag")?.values;
  const places = Array.from({ length: size }, (_, i) =>
    view.unproject([coords.x * size + i + 0.5, coords.y * size + i + 0.5], coords.z),
  );
  const columns = places.map(({ lng }) => [columnOf(layer, lng), columnOf(land, lng)]);
  places.forEach(({ lat }, down) => {
    const [row, landRow] = [rowOf(layer, lat), rowOf(land, lat)];
    columns.forEach(([column, landColumn], across) => {
      if (landRow < 0 || landColumn < 0) return;
      const at = row < 0 || column < 0 ? -1 : row * layer.shape[1] + column;
      let colour = at >= 0 && paint(layer.values[at]);
      const stripe = (across + down) % 8;
      if (colour && flags && flags[at] & state.map.doubtful && stripe < 2) {
        colour = colour.map((part) => 0.4 * part + (stripe ? 153 : 0));
      }
      colour ||= ground[land.values[landRow * land.shape[1] + landColumn]];
      const first = 4 * (down * size + across);
      picture.data.set(colour, first);
      picture.data[first + 3] = 255;
    });
  });
  tile.getContext("2d").putImageData(picture, 0, 0);
  return tile;
}

// The largest cities in view whose names keep clear of one another.
function showCities() {
  cityNames.clearLayers();
  if (!byId("cities").checked) return;
  const [seen, taken] = [view.getBounds(), []];
  for (const [name, x, y] of content.cities) {
    if (!seen.contains([y, x])) continue;
    const dot = view.latLngToContainerPoint([y, x]);
    const room = L.bounds(dot.subtract([8, 16]), dot.add([6.5 * name.length + 8, 16]));
    if (taken.some((other) => other.intersects(room))) continue;
    const icon = L.divIcon({ html: element("span", name), className: "city", iconSize: [0, 0] });
    cityNames.addLayer(L.marker([y, x], { icon, interactive: false, keyboard: false }));
    if (taken.push(room) >= 20) break;
  }
}

// The side panel

function figures(value, digits = 3) {
  if (Number.isNaN(value)) return "none";
  const rounded = Math.abs(value) >= 10 ** digits ? Math.round(value) : +value.toPrecision(digits);
  return String(rounded).replace(/^-/, "\u2212");
}

const sentence = (text) => `${text[0].toUpperCase()}${text.slice(1)}`;

function keyEntry(colour, text) {
  const [entry, swatch] = [element("span", "", "entry"), element("span", "", "swatch")];
  swatch.style.background = colour;
  entry.append(swatch, text);
  return entry;
}

function showLegend({ flags, ramp, low, high, beyond, meaning }) {
  const parts = [];
  if (flags) {
    const coloured = Object.values(flags).filter(([colour]) => colour);
    parts.push(...coloured.map(([colour, words]) => keyEntry(colour, sentence(words))));
  } else {
    const [bar, ticks] = [element("div", "", "bar"), element("div", "", "ticks")];
    bar.style.background = `linear-gradient(to right, ${ramp.join()})`;
    const digits = 3 + Math.max(0, Math.floor(Math.log10(Math.abs(high) / (high - low) / 2)));
    const signs = [beyond[0] ? "\u2264" : "", "", "", "", beyond[1] ? "\u2265" : ""];
    signs.forEach((sign, i) => {
      const text = sign + figures(low + ((high - low) * i) / 4, digits);
      ticks.append(element("span", text));
    });
    parts.push(bar, ticks, element("p", meaning, "units"));
  }
  parts.push(keyEntry(content.colours.land, "No estimate"));
  if (content.hasSea) parts.push(keyEntry(content.colours.sea, "Sea or lake"));
  byId("legend").replaceChildren(...parts);
}

function degrees(value, hemispheres) {
  const turned = ((((value + 180) % 360) + 360) % 360) - 180;
  return `${+Math.abs(turned).toFixed(4)}\u00b0${hemispheres[+(turned < 0)]}`;
}

function placeName(x, y, at) {
  const [lon, lat] = state.map.degrees?.map((image) => image.values[at]) ?? [x, y];
  const name = `${degrees(lat, "NS")} ${degrees(lon, "EW")}`;
  return content.geographic ? name : `${name} (x\u00a0${figures(x, 7)},\u00a0y\u00a0${figures(y, 7)})`;
}

function valueRow(layer, at) {
  const value = layer.values[at];
  const units = Number.isNaN(value) ? "" : layer.units;
  const [row, cell] = [element("tr"), element("td", `${figures(value)} ${units}`.trim())];
  for (const [label, ends] of Object.entries(layer.intervals)) {
    const [lower, upper] = ends.map((name) => figures(layerNamed(name).values[at]));
    cell.append(element("small", `${label} ${lower} to ${upper}`));
  }
  Object.assign(row.dataset, { layer: layer.name, value });
  row.classList.toggle("shown", layer === state.layer);
  row.append(element("th", layer.heading), cell);
  return row;
}

function showPixel() {
  const { map, place } = state;
  const [row, column] = place ? [rowOf(map, place.lat), columnOf(map, place.lng)] : [-1, -1];
  outline.remove();
  if (row < 0 || column < 0) {
    byId("pixel").textContent = place ? "That place is outside the map." : "Click for a pixel's values.";
    return;
  }
  const [left, bottom, right, top] = map.bounds;
  const x = (share) => left + ((column + share) * (right - left)) / map.shape[1];
  const y = (share) => bottom + ((row + share) * (top - bottom)) / map.shape[0];
  outline.eachLayer((box) => box.setBounds([[y(0), x(0)], [y(1), x(1)]])).addTo(view);

  const at = row * map.shape[1] + column;
  const listed = map.layers.filter((one) => !one.flags && (!one.isEnd || one === state.layer));
  listed.sort((a, b) => (b === state.layer) - (a === state.layer));
  const anyValue = listed.some((layer) => !Number.isNaN(layer.values[at]));
  const flag = layerNamed("flag");
  const parts = [element("h2", `Pixel centred at ${placeName(x(0.5), y(0.5), at)}`)];
  if (flag?.values[at]) {
    parts.push(element("p", `${sentence(flag.flags[flag.values[at]][1])}.`, "warning"));
  } else if (!anyValue && listed.length) {
    parts.push(element("p", "No estimate.", "warning"));
  } else if (flag) {
    parts.push(element("p", "Estimated, with no flag."));
  }
  if (anyValue) {
    parts.push(element("table"));
    parts.at(-1).append(...listed.map((layer) => valueRow(layer, at)));
  }
  byId("pixel").replaceChildren(...parts);
}

function chooseLayer() {
  state.layer = layerNamed(byId("layers").value);
  showLegend(state.layer);
  pixels.redraw();
  showPixel();
}

// Another map keeps the layer, if it has it, and the place.
function chooseMap() {
  state.map = content.maps[byId("maps").selectedIndex];
  const options = (isEnd) =>
    state.map.layers.filter((one) => one.isEnd === isEnd).map((one) => new Option(one.heading, one.name));
  const ends = Object.assign(element("optgroup"), { label: "Intervals" });
  ends.append(...options(true));
  byId("layers").replaceChildren(...options(false), ...(ends.children.length ? [ends] : []));
  byId("layers").value = (layerNamed(state.layer?.name) ?? state.map.layers[0]).name;
  byId("hatch-choice").hidden = !layerNamed("flag");
  byId("caption").textContent = state.map.caption;
  chooseLayer();
}

const view = leafletMap();
const pixels = Object.assign(L.gridLayer({ minZoom: -1 }), { createTile: drawTile });
const cityNames = L.layerGroup().addTo(view);
const cased = (shape, weight, color) =>
  L.layerGroup([
    shape({ color: "#fff", weight: weight + 1.6, opacity: 0.6, fill: false, interactive: false }),
    shape({ color, weight, fill: false, interactive: false }),
  ]);
const outline = cased((style) => L.rectangle([[0, 0], [0, 0]], style), 2, "#d7191c");

async function start() {
  const ofMaps = content.maps.flatMap((map) => [...map.layers, ...(map.degrees ?? [])]);
  byId("pixel").textContent = "Unpacking the map\u2026";
  await Promise.all([content.land, content.kmPerX, ...ofMaps].map(unpack));
  byId("maps").append(...content.maps.map((map) => new Option(map.name)));
  byId("map-choice").hidden = content.maps.length < 2;
  byId("city-choice").hidden = !content.cities.length;
  byId("credits").append(...content.credits.map((text) => element("p", text)));
  chooseMap();
  pixels.addTo(view);
  cased((style) => L.polyline(content.lines, style), 0.8, "#1a1a1a").addTo(view);
  L.control.scale({ imperial: false, maxWidth: 140 }).addTo(view);
  showCities();
  byId("maps").onchange = chooseMap;
  byId("layers").onchange = chooseLayer;
  byId("hatch").onchange = () => pixels.redraw();
  byId("cities").onchange = showCities;
  view.on("moveend", showCities).on("click", (event) => {
    state.place = event.latlng;
    showPixel();
  });
  document.body.dataset.ready = "yes";
}

start().catch((error) => {
  byId("pixel").textContent = `The map cannot be shown (${error}): try a browser from 2023 or later.`;
});
