// The map. Leaflet's "lat" and "lng" are the grid's own y and x, so no pixel is reprojected.
// Zoom 0 fits the whole area into the map's frame, whatever size that has.

const TILE_SIZE = 256;
const MOST_CITY_NAMES = 20;
const MOST_CASED_REGIONS = 200; // the white casing of more borders would hide the colours
const LIMIT_COLOUR = [0, 60, 220];
const COLOURS = { point: "#d7191c", outline: "#000", border: "#1a1a1a", region: "#444", shape: "#b34700", plainLand: "#f3f1ea" };

const view = (window.view = area && createMap()); // `make check-page` asks it for positions
const drawn = view && {
  pixels: Object.assign(L.gridLayer({ minZoom: -1 }), { createTile: drawTile }),
  regions: L.layerGroup().addTo(view),
  shapes: L.layerGroup().addTo(view),
  sites: L.layerGroup().addTo(view),
  names: L.layerGroup().addTo(view),
  selection: L.layerGroup().addTo(view),
};

// Screen pixels per unit of x at which the area fills a frame.
function scaleToFit(width, height) {
  const [west, south, east, north] = area.limits;
  return 0.96 * Math.min(width / (east - west), height / (north - south) / area.aspect);
}

function wholeView() {
  const [west, south, east, north] = area.limits;
  return [0, (west + east) / 2, (south + north) / 2];
}

function createMap() {
  // A reader can zoom in until a pixel, or else a 5,000th of the area, is 100 screen pixels wide.
  const [west, , east] = area.limits;
  const widths = content.results.map((result) => (result.bounds ? pixelSize(result).width : (east - west) / 5000));
  const finest = Math.min(...widths);
  return L.map("map", {
    crs: L.extend({}, L.CRS.Simple, { distance: metresAlongX }),
    minZoom: -1,
    maxZoom: Math.max(2, Math.ceil(Math.log2(100 / (finest * scaleToFit(600, 600))))),
    fadeAnimation: false,
    zoomAnimation: false,
    trackResize: false,
    attributionControl: false,
  }).setView([0, 0], 0);
}

let fittedFrame = "";

// Show the state's view, at the scale that suits the frame's present size.
function showView() {
  const { clientWidth, clientHeight } = byId("map");
  if (!clientWidth) return;
  const frame = `${clientWidth} x ${clientHeight}`;
  const [zoom, x, y] = state.view ?? wholeView();
  view.off("moveend", onMoved);
  if (frame !== fittedFrame) {
    const scale = scaleToFit(clientWidth, clientHeight);
    const [west, , , north] = area.limits;
    const yScale = scale * area.aspect;
    view.options.crs.transformation = new L.Transformation(scale, -scale * west, -yScale, yScale * north);
    view.invalidateSize({ pan: false });
  }
  view.setView([y, x], zoom, { animate: false, reset: frame !== fittedFrame });
  view.on("moveend", onMoved);
  fittedFrame = frame;
  drawNames();
}

// The view that shows an outline whole and in its setting, or the surroundings of a point.
function viewOf({ rings, x, y }) {
  if (!rings) return [Math.max(view.getZoom(), 2), x, y];
  const bounds = L.latLngBounds(rings.flat());
  const { lng, lat } = bounds.getCenter();
  return [Math.min(Math.max(view.getBoundsZoom(bounds.pad(0.1)), 0), 5), lng, lat];
}

// For the scale bar, which is true from left to right at the middle of the view.
function metresAlongX(from, to) {
  const [west, south, east, north] = area.limits;
  const { values, shape: [rows, columns] } = area.kmPerX;
  const sampleAt = (share, count) => Math.round(Math.min(Math.max(share, 0), 1) * (count - 1));
  const { lat, lng } = view.getCenter();
  const row = sampleAt((lat - south) / (north - south), rows);
  const column = sampleAt((lng - west) / (east - west), columns);
  return 1000 * values[row * columns + column] * Math.abs(to.lng - from.lng) || 1;
}

// Colours

const rgb = (hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));

// How far along its layer's colour bar a value lies, from 0 to 1.
function shareOfScale(value, { low, high, power, wraps }) {
  const shown = wraps ? modulo(value + 90, 180) - 90 : value;
  return Math.min(Math.max((shown - low) / (high - low), 0), 1) ** power;
}

// A function from a value to its red, green and blue. A missing value has no colour.
function painterOf(layer) {
  if (layer.classes) {
    const colours = new Map(Object.entries(layer.classes).map(([value, [hex]]) => [Number(value), hex && rgb(hex)]));
    return (value) => colours.get(value);
  }
  const colours = layer.ramp.map(rgb);
  return (value) => colours[Math.min(Math.floor(shareOfScale(value, layer) * colours.length), colours.length - 1)];
}

// Diagonal stripes, each of a dark line and a light one, so that they show on any colour.
function hatched(colour, stripe) {
  return colour.map((channel) => 0.4 * channel + (stripe === 0 ? 0 : 153));
}

// Each screen pixel takes the colour of the map's pixel that a click on it would choose.
function drawTile(tile) {
  const { result, layer } = state;
  const hasPixels = Boolean(layer && !result.sites);
  const paint = hasPixels && painterOf(layer);
  const doubts = hasPixels && state.hatch && layer.name !== "flag" ? result.doubts : [];
  const ground = [area.colours.sea, hasPixels ? area.colours.land : COLOURS.plainLand].map(rgb);

  // The two extra rows and columns let the limit's line look beyond the tile's edge.
  const diagonal = Array.from({ length: TILE_SIZE + 2 }, (_, i) => (
    view.unproject([tile.x * TILE_SIZE + i, tile.y * TILE_SIZE + i], tile.z)
  ));
  const lookUp = (image) => {
    const rows = diagonal.map(({ lat }) => rowOf(image, lat));
    const columns = diagonal.map(({ lng }) => columnOf(image, lng));
    return (down, across) => flatIndex(image, rows[down], columns[across]);
  };
  const landIndex = lookUp(area.land);
  const valueIndex = hasPixels && lookUp(result);

  function crossesLimit(value, down, across) {
    const other = layer.values[valueIndex(down, across)];
    return value > layer.limit ? other <= layer.limit : other > layer.limit;
  }

  function colourAt(down, across) {
    const index = valueIndex(down, across);
    const value = layer.values[index];
    const colour = index >= 0 && paint(value);
    if (!colour) return null;
    const onLimit = layer.limit && (crossesLimit(value, down + 2, across) || crossesLimit(value, down, across + 2));
    if (onLimit) return LIMIT_COLOUR;
    const stripe = (across + down) % 8;
    return stripe < 2 && causesAt(result, doubts, index).length ? hatched(colour, stripe) : colour;
  }

  const picture = new ImageData(TILE_SIZE, TILE_SIZE);
  for (let down = 0; down < TILE_SIZE; down++) {
    for (let across = 0; across < TILE_SIZE; across++) {
      const isLand = area.land.values[landIndex(down, across)];
      if (isLand === undefined) continue; // outside the area
      const first = 4 * (down * TILE_SIZE + across);
      picture.data.set((hasPixels && colourAt(down, across)) || ground[isLand], first);
      picture.data[first + 3] = 255;
    }
  }
  const canvas = Object.assign(element("canvas"), { width: TILE_SIZE, height: TILE_SIZE });
  canvas.getContext("2d").putImageData(picture, 0, 0);
  return canvas;
}

// Lines, points and names

// Draw a line over a wider white one, so that it shows on any colour.
function addCased(group, makeLine, weight, color) {
  const style = { fill: false, interactive: false };
  makeLine({ ...style, color: "#fff", weight: weight + 1.6, opacity: 0.6 }).addTo(group);
  makeLine({ ...style, color, weight }).addTo(group);
}

function drawRegionsAndShapes() {
  const { result } = state;
  drawn.regions.clearLayers();
  const regions = state.borders ? regionsOf(result) : [];
  const borders = (style) => L.polyline(regions.flatMap(({ rings }) => rings), { ...style, className: "region" });
  if (regions.length > MOST_CASED_REGIONS) {
    borders({ color: COLOURS.region, weight: 0.3, interactive: false }).addTo(drawn.regions);
  } else if (regions.length) {
    addCased(drawn.regions, borders, 0.7, COLOURS.region);
  }
  drawn.shapes.clearLayers();
  const style = { color: COLOURS.shape, weight: 1, interactive: false, className: "shape" };
  for (const { rings, x, y } of result.shapes) {
    if (rings) {
      L.polygon(rings, { ...style, opacity: 0.5, fillOpacity: 0.06 }).addTo(drawn.shapes);
    } else if (!result.sites) {
      L.circleMarker([y, x], { ...style, radius: 5, fillOpacity: 0.6 }).addTo(drawn.shapes);
    }
  }
}

function drawSites() {
  const { result, layer } = state;
  drawn.sites.clearLayers();
  if (!result.sites) return;
  const paint = painterOf(layer);
  result.sites.forEach(({ x, y }, index) => {
    const colour = paint(layer.values[index]);
    const isDoubtful = state.hatch && causesAt(result, result.doubts, index).length;
    const edge = isDoubtful ? { weight: 2, dashArray: "2 2" } : { weight: 1 };
    const fill = colour ? { radius: 6, fillOpacity: 1, fillColor: `rgb(${colour})` } : { radius: 3, fill: false };
    L.circleMarker([y, x], { color: "#222", interactive: false, ...edge, ...fill }).addTo(drawn.sites);
  });
}

// The place that a result is about. If it is named after a city in its pixel, it is that city.
function markOf(result) {
  const { mark } = result;
  if (!mark || result.sites) return mark;
  return cities.find((city) => city.name === mark.name && indexOf(result, city) === indexOf(result, mark)) ?? mark;
}

// The result's mark, and then the best known cities in view whose names do not overlap.
function drawNames() {
  const mark = markOf(state.result);
  const inView = view.getBounds();
  const labelBoxes = [];
  // A click on a name chooses that place, unless the name may cover a monitor.
  const hasPoints = state.result.sites || state.result.shapes.some(({ rings }) => !rings);
  drawn.names.clearLayers();
  for (const place of [...(mark ? [mark] : []), ...(state.cities ? mainCities : [])]) {
    const { name, x, y } = place;
    if (!inView.contains([y, x])) continue;
    const dot = view.latLngToContainerPoint([y, x]);
    const letterWidth = place === mark ? 8.5 : 6.5;
    const box = L.bounds(dot.subtract([8, 16]), dot.add([letterWidth * name.length + 12, 16]));
    if (labelBoxes.some((other) => other.intersects(box))) continue;
    const className = place === mark ? "city mark" : "city";
    const icon = L.divIcon({ html: element("span", name), className, iconSize: [0, 0] });
    const label = L.marker([y, x], { icon, keyboard: false, interactive: place === mark || !hasPoints });
    label.on("click", (event) => onMapClick(event, place)).addTo(drawn.names);
    labelBoxes.push(box);
    if (labelBoxes.length === MOST_CITY_NAMES) break;
  }
}

// Outline a region or a shape. A point gets a ring, and a pixel of this `size` its edges too.
function highlight({ rings, x, y }, size) {
  const group = drawn.selection;
  if (rings) {
    addCased(group, (style) => L.polyline(rings, { ...style, className: "chosen" }), 2.5, COLOURS.outline);
    return;
  }
  addCased(group, (style) => L.circleMarker([y, x], { ...style, radius: 10 }), 2, COLOURS.point);
  if (size) {
    const corners = [-0.5, 0.5].map((half) => [y + half * size.height, x + half * size.width]);
    addCased(group, (style) => L.rectangle(corners, style), 1, COLOURS.point);
  }
}
