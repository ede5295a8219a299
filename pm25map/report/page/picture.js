// The map. Leaflet's "lat" and "lng" are the grid's own y and x, so that no pixel is reprojected.

const view = (window.view = content.area && leafletMap(content.area)); // `make check-page` asks it for places
const drawn = view && {
  pixels: Object.assign(L.gridLayer({ minZoom: -1 }), { createTile: drawTile }),
  sites: L.layerGroup().addTo(view),
  names: L.layerGroup().addTo(view),
  selection: L.layerGroup().addTo(view),
};

function wholeView() {
  const [west, south, east, north] = content.area.limits;
  return [0, (west + east) / 2, (south + north) / 2];
}

function leafletMap({ limits: [west, south, east, north], aspect }) {
  const { clientWidth, clientHeight } = byId("map");
  const scale = 0.96 * Math.min((clientWidth || 600) / (east - west), (clientHeight || 600) / (north - south) / aspect);
  const crs = L.extend({}, L.CRS.Simple, {
    transformation: new L.Transformation(scale, -scale * west, -scale * aspect, scale * aspect * north),
    distance: metresAlongX,
  });
  const finest = Math.min(...content.results.filter((one) => one.layers).map((one) => (one.sites ? 0.005 : cellSize(one)[0])));
  const maxZoom = Math.max(2, Math.ceil(Math.log2(100 / (finest * scale))));
  const made = L.map("map", { crs, minZoom: -1, maxZoom, fadeAnimation: false, zoomAnimation: false });
  made.attributionControl.setPrefix(`Leaflet ${L.version}`);
  return made.setView(wholeView().slice(1).reverse(), 0);
}

// For the scale bar, which is true from left to right at the middle of the view.
function metresAlongX(from, to) {
  const { kmPerX: { values, shape }, limits: [west, south, east, north] } = content.area;
  const nearest = (v, low, high, n) => Math.round(Math.min(Math.max((v - low) / (high - low), 0), 1) * (n - 1));
  const { lat, lng } = view.getCenter();
  const at = nearest(lat, south, north, shape[0]) * shape[1] + nearest(lng, west, east, shape[1]);
  return 1000 * values[at] * Math.abs(to.lng - from.lng) || 1;
}

const rgb = (hex) => [1, 3, 5].map((i) => parseInt(hex.slice(i, i + 2), 16));

// From a value to its colour, or to nothing.
function painter({ classes, ramp, wraps, low, high, power }) {
  if (classes) {
    const known = new Map(Object.entries(classes).map(([value, [hex]]) => [+value, hex && rgb(hex)]));
    return (value) => known.get(value);
  }
  const colours = ramp.map(rgb);
  return (value) => {
    const share = ((wraps ? ((value + 270) % 180) - 90 : value) - low) / (high - low);
    return colours[Math.min(Math.floor(Math.max(share, 0) ** power * colours.length), colours.length - 1)];
  };
}

// Those of a result's `doubts` or `blanks` that hold at an index.
const causes = (result, kinds, at) => kinds.filter(({ layer, bit }) => layerNamed(result, layer).values[at] & bit);

// Each screen pixel takes the colour of the map's pixel that a click on it would choose.
function drawTile(coords) {
  const size = 256;
  const tile = Object.assign(element("canvas"), { width: size, height: size });
  const picture = new ImageData(size, size);
  const [{ result, layer }, { land, colours }] = [state, content.area];
  if (!layer) return tile;
  const [paint, ground] = [painter(layer), [colours.sea, colours.land].map(rgb)];
  const doubts = state.hatch && layer.name !== "flag" ? result.doubts : [];
  const places = Array.from({ length: size }, (_, i) =>
    view.unproject([coords.x * size + i, coords.y * size + i], coords.z),
  );
  const columns = places.map(({ lng }) => [result.sites ? -1 : columnOf(result, lng), columnOf(land, lng)]);
  places.forEach(({ lat }, down) => {
    const [row, landRow] = [result.sites ? -1 : rowOf(result, lat), rowOf(land, lat)];
    columns.forEach(([column, landColumn], across) => {
      if (landRow < 0 || landColumn < 0) return;
      const at = row < 0 || column < 0 ? -1 : row * result.shape[1] + column;
      let colour = at >= 0 && paint(layer.values[at]);
      const stripe = (across + down) % 8;
      if (colour && stripe < 2 && causes(result, doubts, at).length) {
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

function drawSites() {
  const { result, layer } = state;
  const paint = painter(layer);
  drawn.sites.clearLayers();
  result.sites?.forEach(({ x, y }, at) => {
    const colour = paint(layer.values[at]);
    const dashArray = state.hatch && causes(result, result.doubts, at).length ? "2 2" : null;
    const style = { color: "#222", weight: dashArray ? 2 : 1, dashArray, fillOpacity: colour ? 1 : 0, interactive: false };
    L.circleMarker([y, x], { ...style, radius: colour ? 6 : 3, fillColor: `rgb(${colour})` }).addTo(drawn.sites);
  });
}

// The place asked for, and then the best known cities in view whose names keep clear of one another.
function drawNames() {
  const { mark } = state.result;
  const [seen, taken] = [view.getBounds(), []];
  drawn.names.clearLayers();
  for (const place of [...(mark ? [mark] : []), ...(state.cities ? cities : [])]) {
    const { name, x, y } = place;
    if (place.isSuburb || !seen.contains([y, x])) continue;
    const dot = view.latLngToContainerPoint([y, x]);
    const room = L.bounds(dot.subtract([8, 16]), dot.add([6.5 * name.length + 12, 16]));
    if (taken.some((other) => other.intersects(room))) continue;
    const icon = L.divIcon({ html: element("span", name), className: place === mark ? "city mark" : "city", iconSize: [0, 0] });
    L.marker([y, x], { icon, keyboard: false }).on("click", () => go({ at: [x, y] })).addTo(drawn.names);
    if (taken.push(room) >= 20) break;
  }
}

const cased = (shape, weight, color) => [
  shape({ color: "#fff", weight: weight + 1.6, opacity: 0.6, fill: false, interactive: false }),
  shape({ color, weight, fill: false, interactive: false }),
];

// A ring that shows at any zoom, and the pixel's own edges.
function drawSelection(place, isPixel) {
  drawn.selection.clearLayers();
  if (!place) return;
  const { x, y } = place;
  const [dx, dy] = isPixel ? cellSize(state.result).map((size) => size / 2) : [0, 0];
  const ring = cased((style) => L.circleMarker([y, x], { ...style, radius: 10 }), 2, "#d7191c");
  const edges = cased((style) => L.rectangle([[y - dy, x - dx], [y + dy, x + dx]], style), 1, "#d7191c");
  [...ring, ...(isPixel ? edges : [])].forEach((shape) => shape.addTo(drawn.selection));
}
