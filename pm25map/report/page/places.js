// Where things are. A place has the map's x and y and, where they are known, its lon and lat.
// A result's values are flat arrays, with an index for each pixel or monitor; -1 stands for none.

const area = content.area;
const cities = (area?.cities ?? []).map(([name, x, y, lon, lat, country, radius, isSuburb, aliases]) => (
  { name, x, y, lon, lat, country, radius, isSuburb, aliases }
));
const mainCities = cities.filter((city) => !city.isSuburb);

// The inverse of `_packed` in content.py.
async function unpack(image) {
  const text = atob(image.packed);
  const bytes = new Uint8Array(text.length).map((_, i) => text.charCodeAt(i));
  const stream = new Response(bytes).body.pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = image.shape.reduce((a, b) => a * b);
  if (planes.length === count) {
    image.values = planes;
  } else {
    const interleaved = planes.map((_, i) => planes[(i & 3) * count + (i >> 2)]);
    image.values = new Float32Array(interleaved.buffer);
  }
  delete image.packed;
}

// The index below `count` at which `distanceOf` is least, or -1 if no distance is finite.
function argmin(count, distanceOf) {
  let best = -1;
  let shortest = Infinity;
  for (let i = 0; i < count; i++) {
    const distance = distanceOf(i);
    if (distance < shortest) {
      best = i;
      shortest = distance;
    }
  }
  return best;
}

const nearest = (items, distanceOf) => items[argmin(items.length, (i) => distanceOf(items[i]))];

// Pixels. Rows run from south to north. As in a GIS, a pixel holds its western and northern edges.

function positionAlong(share, size) {
  const position = Math.floor(share * size + 1e-7);
  return position >= 0 && position < size ? position : -1;
}

function columnOf({ bounds: [west, , east], shape }, x) {
  return positionAlong((x - west) / (east - west), shape[1]);
}

function rowOf({ bounds: [, south, , north], shape }, y) {
  const fromTop = positionAlong((north - y) / (north - south), shape[0]);
  return fromTop < 0 ? -1 : shape[0] - 1 - fromTop;
}

const flatIndex = (image, row, column) => (row < 0 || column < 0 ? -1 : row * image.shape[1] + column);
const indexOf = (image, { x, y }) => flatIndex(image, rowOf(image, y), columnOf(image, x));

function pixelSize({ bounds: [west, south, east, north], shape: [rows, columns] }) {
  return { width: (east - west) / columns, height: (north - south) / rows };
}

// The monitor, or the centre of the pixel, at an index.
function placeAt(result, index) {
  if (result.sites) return result.sites[index];
  const { width, height } = pixelSize(result);
  const columns = result.shape[1];
  const x = result.bounds[0] + width * ((index % columns) + 0.5);
  const y = result.bounds[1] + height * (Math.floor(index / columns) + 0.5);
  const [lon, lat] = result.degrees?.map((image) => image.values[index]) ?? [x, y];
  return { x, y, lon, lat };
}

const layerNamed = (result, name) => result.layers.find((layer) => layer.name === name);

function hasEstimate(result, index) {
  return index >= 0 && result.layers.some((layer) => layer.isEstimate && !Number.isNaN(layer.values[index]));
}

// Those of a result's `doubts` or `blanks` that apply at an index.
function causesAt(result, causes, index) {
  return causes.filter(({ layer, bit }) => layerNamed(result, layer).values[index] & bit);
}

const distanceOnMap = (a, b) => Math.hypot(a.x - b.x, (a.y - b.y) * area.aspect);

function nearestIndex(result, place, accepts = () => true) {
  return argmin(result.layers[0].values.length, (index) => (
    accepts(result, index) ? distanceOnMap(placeAt(result, index), place) : Infinity
  ));
}

// The index whose values answer for a place. A city whose own pixel is empty, as it may be on the
// shore, takes an estimate from up to two pixels away.
function answeringIndex(result, place) {
  if (result.sites) return place.id ? result.sites.indexOf(place) : nearestIndex(result, place);
  const index = indexOf(result, place);
  if (!place.name || hasEstimate(result, index)) return index;
  const neighbour = nearestIndex(result, place, hasEstimate);
  if (neighbour < 0) return index;
  const { width, height } = pixelSize(result);
  const { x, y } = placeAt(result, neighbour);
  return Math.hypot((x - place.x) / width, (y - place.y) / height) <= 2 ? neighbour : index;
}

// The sea

// Whether each of 9 x 9 points, spread over a box around a place, is drawn as sea.
function seaAround({ x, y }, { width, height }) {
  const offsets = [-4, -3, -2, -1, 0, 1, 2, 3, 4].map((eighths) => eighths / 8);
  return offsets.flatMap((across) => offsets.map((up) => {
    const point = { x: x + across * width, y: y + up * height };
    return area.land.values[indexOf(area.land, point)] === 0;
  }));
}

// The coasts are simplified, so a city, or a place just off the drawn shore, is never called sea.
function isOpenWater(place) {
  const { width, height } = pixelSize(area.land);
  return !place.name && seaAround(place, { width: 3 * width, height: 3 * height }).every(Boolean);
}

// Degrees. The page knows no projections, so on a projected map it uses those of the pixels.

const projectedResult = content.results.find((result) => result.degrees);
const isLocated = (place) => Number.isFinite(place.lon);

function withDegrees({ x, y }) {
  if (area.geographic) return { x, y, lon: x, lat: y };
  const index = projectedResult ? indexOf(projectedResult, { x, y }) : -1;
  return index < 0 ? { x, y } : { ...placeAt(projectedResult, index), x, y };
}

// The place at a longitude and latitude, or null if it is off the map.
function fromDegrees(place) {
  const [west, south, east, north] = area.limits;
  if (area.geographic) {
    const x = west + modulo(place.lon - west, 360);
    return x <= east && place.lat >= south && place.lat <= north ? { x, y: place.lat } : null;
  }
  if (!projectedResult) return null;
  const centreOf = (index) => placeAt(projectedResult, index);
  const [rows, columns] = projectedResult.shape;
  const centre = centreOf(argmin(rows * columns, (index) => km(place, centreOf(index))));
  return km(place, centre) <= km(centreOf(0), centreOf(1)) ? centre : null;
}

const radians = (degrees) => (degrees * Math.PI) / 180;

// The great-circle distance, by the haversine formula.
function km(a, b) {
  const haversine = (degrees) => Math.sin(radians(degrees) / 2) ** 2;
  const narrowing = Math.cos(radians(a.lat)) * Math.cos(radians(b.lat));
  return 12742 * Math.asin(Math.sqrt(haversine(b.lat - a.lat) + narrowing * haversine(b.lon - a.lon)));
}

// Such as "60 km south-west".
function wayText(from, to) {
  const compass = ["north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"];
  const east = Math.sin(radians(to.lon - from.lon)) * Math.cos(radians(to.lat));
  const bearing = Math.atan2(east, radians(to.lat - from.lat));
  const distance = km(from, to);
  const direction = compass[modulo(Math.round((4 * bearing) / Math.PI), 8)];
  return `${decimal(distance, distance < 1 ? 1 : 0)} km ${direction}`;
}

// Names

const fullName = ({ name, country }) => (country && country !== name ? `${name}, ${country}` : name);

// The way to a place from the city that it lies in, or else from the nearest one.
function describePlace(place) {
  if (!isLocated(place)) return "";
  const city = mainCities.find((city) => km(city, place) < city.radius)
    ?? nearest(mainCities, (city) => km(city, place));
  if (!city) return "";
  return km(city, place) < 0.05 ? fullName(city) : `${wayText(city, place)} of ${fullName(city)}`;
}

// What tells a city from others of its name and country, such as "Bihar, 120 km south-west of
// Patna". It is empty for a city without such a namesake.
function whereabouts(result, city) {
  if (!city.country || !cities.some((other) => other !== city && fullName(other) === fullName(city))) return "";
  const landmarks = mainCities.slice(0, 60).filter(({ name }) => name !== city.name);
  const landmark = nearest(landmarks, (other) => km(other, city));
  const way = landmark ? `${wayText(landmark, city)} of ${landmark.name}` : coordinatesText(city);
  return [regionAt(result, city)?.name, way].filter(Boolean).join(", ");
}

// Regions, and the shapes of a table's rows. Each has an x and a y. An outline also has `rings`
// of [y, x] points.

// A result without regions of its own shows those of the first result that has any.
const regionsOf = (result) => content.regions[result.regions ?? 0] ?? [];
const regionAt = (result, place) => regionsOf(result).find((region) => covers(region, place));

// By the even-odd rule: a ray from a place inside crosses the rings an odd number of times.
function covers(shape, { x, y }) {
  let inside = false;
  for (const ring of shape.rings) {
    for (let i = 1; i < ring.length; i++) {
      const [y0, x0] = ring[i - 1];
      const [y1, x1] = ring[i];
      if ((y0 > y) !== (y1 > y) && x < x0 + ((y - y0) * (x1 - x0)) / (y1 - y0)) inside = !inside;
    }
  }
  return inside;
}

// The outlines that cover a place, and the points nearest to it: monitors may share a position.
function shapesAt({ shapes }, place) {
  const point = nearest(shapes.filter(({ rings }) => !rings), (shape) => distanceOnMap(shape, place));
  return shapes.filter((shape) => (shape.rings ? covers(shape, place) : distanceOnMap(shape, point) === 0));
}

// The rows of a result's tables that are about a region, each with its table.
function rowsAbout(result, region) {
  if (!regionsOf(result).includes(region)) return [];
  return result.tables
    .filter((table) => table.ofRegions)
    .flatMap((table) => table.rows.filter((row) => row.texts[0] === region.name).map((row) => ({ table, row })));
}
