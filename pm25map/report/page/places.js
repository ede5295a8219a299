// Values on a grid or at sites, and the places that they belong to. A place has the map's own x and
// y and, where they are known, its lon and lat.

async function unpack(image) {
  const text = atob(image.packed);
  const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = image.shape.reduce((a, b) => a * b);
  const interleave = () => planes.map((_, i) => planes[(i & 3) * count + (i >> 2)]);
  image.values = planes.length === count ? planes : new Float32Array(interleave().buffer);
  delete image.packed;
}

// The row or column that holds a coordinate, or -1. Rows run from south to north, and as in a GIS a
// cell holds its western and its northern edge.
function along(share, size) {
  const index = Math.floor(share * size + 1e-7);
  return index >= 0 && index < size ? index : -1;
}
const columnOf = ({ bounds: [west, , east], shape }, x) => along((x - west) / (east - west), shape[1]);
function rowOf({ bounds: [, south, , north], shape }, y) {
  const down = along((north - y) / (north - south), shape[0]);
  return down < 0 ? -1 : shape[0] - 1 - down;
}

function indexOf(image, { x, y }) {
  const [row, column] = [rowOf(image, y), columnOf(image, x)];
  return row < 0 || column < 0 ? -1 : row * image.shape[1] + column;
}

const cellSize = ({ bounds, shape }) => [(bounds[2] - bounds[0]) / shape[1], (bounds[3] - bounds[1]) / shape[0]];
const isSea = (place) => content.area.land.values[indexOf(content.area.land, place)] === 0;
const layerNamed = (result, name) => result.layers.find((layer) => layer.name === name);
const cities = (content.area?.cities ?? []).map(([name, x, y, lon, lat, country, radius, isSuburb, others]) =>
  ({ name, x, y, lon, lat, country, radius, isSuburb, others }));

function placeAt(result, at) {
  if (result.sites) return result.sites[at];
  const [[width, height], columns] = [cellSize(result), result.shape[1]];
  const x = result.bounds[0] + width * ((at % columns) + 0.5);
  const y = result.bounds[1] + height * (Math.floor(at / columns) + 0.5);
  const [lon, lat] = result.degrees?.map((image) => image.values[at]) ?? [x, y];
  return { x, y, lon, lat };
}

function hasValue(result, at) {
  return at >= 0 && result.layers.some((one) => one.isEstimate && !Number.isNaN(one.values[at]));
}

// The index, below `count`, at which a distance is least; -1 if none is finite.
function least(count, distance) {
  let [best, shortest] = [-1, Infinity];
  for (let i = 0; i < count; i++) {
    const own = distance(i, shortest);
    if (own < shortest) [best, shortest] = [i, own];
  }
  return best;
}

function nearestIndex(result, place, wanted = () => true) {
  return least(result.layers[0].values.length, (at, shortest) => {
    const { x, y } = placeAt(result, at);
    const apart = Math.hypot(x - place.x, (y - place.y) * content.area.aspect);
    return apart < shortest && wanted(result, at) ? apart : Infinity;
  });
}

const radians = (angle) => (angle * Math.PI) / 180;

function km(a, b) {
  const [north, east] = [b.lat - a.lat, b.lon - a.lon].map((angle) => Math.sin(radians(angle) / 2) ** 2);
  return 12742 * Math.asin(Math.sqrt(north + east * Math.cos(radians(a.lat)) * Math.cos(radians(b.lat))));
}

// Such as "60 km south-west".
function way(from, to) {
  const east = Math.sin(radians(to.lon - from.lon)) * Math.cos(radians(to.lat));
  const eighth = Math.round((4 * Math.atan2(east, radians(to.lat - from.lat))) / Math.PI + 8) % 8;
  const compass = ["north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"];
  return `${decimal(km(from, to), km(from, to) < 1 ? 1 : 0)} km ${compass[eighth]}`;
}

const fullName = ({ name, country }) => (country && country !== name ? `${name}, ${country}` : name);

// The city that a place lies in, or its way from the nearest one.
function nearestName(place) {
  const main = cities.filter((city) => !city.isSuburb);
  const within = main.find((city) => km(city, place) < city.radius);
  const nearest = main[least(main.length, (i) => km(main[i], place))];
  return within ? fullName(within) : nearest ? `${way(nearest, place)} of ${fullName(nearest)}` : "";
}

// The search

const folded = (text) => text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase().trim();

function byName(result, text) {
  const wanted = folded(text);
  const tests = [
    (one) => [one.name, fullName(one), ...one.others].some((name) => folded(name) === wanted),
    (one) => folded(fullName(one)).startsWith(wanted),
    (one) => folded(one.name).includes(wanted),
  ];
  const all = [...cities, ...(result.sites ?? [])];
  return [...new Set(tests.flatMap((test) => all.filter(test)))];
}

// Two numbers are tried as latitude and longitude, and then the other way, unless letters settle it.
function byCoordinates(result, text) {
  const number = String.raw`([-+]?\d+(?:\.\d*)?)\s*\u00b0?\s*([NSEW]?)`;
  const found = new RegExp(String.raw`^\(?${number}\s*[,; ]\s*${number}\)?$`, "i").exec(text.replaceAll("\u2212", "-").trim());
  if (!found) return [];
  const pair = [1, 3].map((i) => ({ value: found[i] * (/[SW]/i.test(found[i + 1]) ? -1 : 1), letter: found[i + 1] }));
  const [west, south, east, north] = content.area.limits;
  return [pair, [pair[1], pair[0]]]
    .filter(([lat, lon]) => !/[EW]/i.test(lat.letter) && !/[NS]/i.test(lon.letter) && Math.abs(lat.value) <= 90)
    .map(([{ value: lat }, { value: lon }]) => ({ ...onMap(result, { lon, lat }), name: coordinates({ lon, lat }) }))
    .filter(({ x, y }) => x >= west && x <= east && y >= south && y <= north);
}

// A projected map is searched for its nearest pixel, since the page knows no projections.
function onMap(result, place) {
  const [west] = content.area.limits;
  if (!result.degrees) return { x: west + ((((place.lon - west) % 360) + 360) % 360), y: place.lat };
  const at = least(result.shape[0] * result.shape[1], (i) => km(place, placeAt(result, i)));
  const centre = placeAt(result, at);
  return km(place, centre) <= km(placeAt(result, 0), placeAt(result, 1)) ? centre : {};
}
