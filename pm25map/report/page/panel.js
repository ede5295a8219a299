// What stands beside the map: the legend, and the answer for the chosen place, region or shape.

// Why a place has no estimate, for the reader, and what the operator can do about it.
const NO_ESTIMATE = {
  sea: { text: "No estimate: this is sea or a lake." },
  site: { text: "No estimate: this monitor has too few values, or they never change." },
  coast: {
    text: "No estimate: one needs data from the land all around, and too much of it here is water.",
    remedy: "A map with a lower --min-land or a smaller --window reaches nearer the coast.",
  },
  gaps: {
    text: "No estimate: the data are missing or unusable in too much of the land around this place.",
    remedy: "A map with a higher --max-missing or a lower --min-land may have an estimate here.",
  },
  missing: {
    text: "No estimate: the data are missing or unusable here.",
    remedy: "The cell is empty, masked or constant, or has gaps. A higher --max-missing keeps cells with gaps.",
  },
  rim: {
    text: "No estimate: this place is too near the edge of the data that were mapped, or beyond it.",
    remedy: "A wider --bbox takes it in.",
  },
  outside: {
    text: "No estimate: this place is outside the data that were mapped.",
    remedy: "A wider --bbox takes it in.",
  },
};

// The legend

function legendEntry(text, colour, className = "") {
  const swatch = element("span", "", `swatch ${className}`);
  swatch.style.background = colour;
  return container("span", [swatch, text], "entry");
}

function colourBar(layer) {
  const { ramp, ticks, beyond, limit } = layer;
  const placed = (item, share) => {
    item.style.left = `${100 * share}%`;
    return item;
  };
  const bar = element("div", "", "bar");
  bar.style.background = `linear-gradient(to right, ${ramp.join()})`;
  if (limit && limit >= layer.low && limit <= layer.high) {
    bar.append(placed(element("span", "", "limit"), shareOfScale(limit, layer)));
  }
  const labels = ticks.map(([share, value]) => (
    placed(element("span", valueText(value, layer).replace("about ", "")), share)
  ));
  if (beyond.below) labels[0].prepend("\u2264");
  if (beyond.above) labels.at(-1).prepend("\u2265");
  return [bar, container("div", labels, "ticks"), element("p", layer.meaning, "units")];
}

function showLegend() {
  const { result, layer } = state;
  const parts = [];
  if (layer) parts.push(element("h2", layer.heading, "print-only"));
  if (layer?.classes) {
    const entries = new Map(Object.values(layer.classes).map(([colour, text]) => [text, colour]));
    for (const [text, colour] of entries) if (colour) parts.push(legendEntry(text, colour));
  } else if (layer) {
    parts.push(...colourBar(layer));
  }
  if (layer?.limit) {
    const text = `The limit: ${decimal(layer.limit, 3)} ${layer.units}`;
    parts.push(legendEntry(text, `rgb(${LIMIT_COLOUR})`, "line"));
  }
  if (layer && state.hatch && result.doubts.length && layer.name !== "flag") {
    parts.push(legendEntry("Doubtful", "", result.sites ? "dashed" : "hatched"));
  }
  if (layer && !result.sites) parts.push(legendEntry("No estimate", area.colours.land));
  for (const table of new Set(result.shapes.map((shape) => shape.table))) {
    parts.push(legendEntry(table.columns[0].label, COLOURS.shape));
  }
  if (state.borders && regionsOf(result).length) parts.push(legendEntry("Region", COLOURS.region, "line"));
  if (area.hasSea) parts.push(legendEntry("Sea or lake", area.colours.sea));
  byId("legend").replaceChildren(...parts);
}

// The values of a pixel or a monitor

function intervalText(layer, lower, upper) {
  if (Number.isNaN(lower) || valueText(lower, layer) === valueText(upper, layer)) return "";
  return `${valueText(lower, layer)} ${Number.isNaN(upper) ? "or more" : `to ${valueText(upper, layer)}`}`;
}

function valueCell(result, layer, index) {
  const value = layer.values[index];
  if (Number.isNaN(value)) return container("td", ["no value", element("small", layer.blank)], "wraps");
  const cell = element("td", `${valueText(value, layer)} ${layer.units}`.trim(), layer.classes ? "wraps" : "");
  // The warning above the values can be scrolled away, so each value repeats its first word.
  if (causesAt(result, result.doubts, index).length) cell.append(element("small", "doubtful", "warning"));
  for (const [label, ends] of Object.entries(layer.intervals)) {
    const text = intervalText(layer, ...ends.map((name) => layerNamed(result, name).values[index]));
    if (text) cell.append(element("small", `${label}: ${text}`));
  }
  return cell;
}

function valueTable(result, layers, index) {
  return container("table", layers.map((layer) => {
    const cells = [element("th", layer.heading), valueCell(result, layer, index)];
    const row = container("tr", cells, layer === state.layer ? "shown" : "");
    Object.assign(row.dataset, { layer: layer.name, value: layer.values[index] });
    return row;
  }));
}

const warningsOf = (causes) => causes.map(({ text }) => element("p", text, "warning"));

function remediesOf(causes) {
  const remedies = causes.map(({ remedy }) => remedy).filter(Boolean);
  return remedies.length ? [forOperator(remedies)] : [];
}

function valuesAnswer(result, index) {
  const { layer } = state;
  const doubts = causesAt(result, result.doubts, index);
  // The warnings already say in words what a layer of flags holds.
  const first = layer.isEstimate || layer.isEnd ? [layer] : [];
  const others = result.layers.filter((other) => other.isEstimate && other !== layer);
  const leading = [...first, ...others.filter((other) => other.leads)];
  const technical = others.filter((other) => !other.leads);
  const parts = [...warningsOf(doubts), valueTable(result, leading, index)];
  if (technical.length) {
    const fold = folded("Technical layers", [valueTable(result, technical, index)], "technical");
    fold.open = Boolean(byId("answer").querySelector(".technical")?.open);
    parts.push(fold);
  }
  return [...parts, ...remediesOf(doubts)];
}

function whyNoEstimate(result, place, index) {
  if (result.sites) return [NO_ESTIMATE.site];
  if (isOpenWater(place)) return [NO_ESTIMATE.sea];
  if (index < 0) return [result.window ? NO_ESTIMATE.rim : NO_ESTIMATE.outside];
  const flagged = causesAt(result, result.blanks, index);
  if (flagged.length) return flagged;
  if (!result.window) return [NO_ESTIMATE.missing];
  return [seaAround(place, result.window).some(Boolean) ? NO_ESTIMATE.coast : NO_ESTIMATE.gaps];
}

function noEstimateAnswer(result, place, index) {
  const causes = whyNoEstimate(result, place, index);
  const parts = warningsOf(causes);
  const nearestWithEstimate = nearestIndex(result, place, hasEstimate);
  if (nearestWithEstimate >= 0) {
    const other = placeAt(result, nearestWithEstimate);
    const way = isLocated(place) ? `, ${wayText(place, other)}` : "";
    parts.push(button(`Go to the nearest estimate${way}`, () => choosePlace(other)));
  }
  return [...parts, ...remediesOf(causes)];
}

// A heading, and in small print whatever else is known of the place.
function placeHeading(result, name, place, ...details) {
  const lines = [state.alias && `Also called ${state.alias}`, whereabouts(result, place), ...details];
  return [element("h2", name), ...lines.filter(Boolean).map((line) => element("p", line, "where"))];
}

function monitorHeading(result, place, index) {
  const site = result.sites[index];
  const where = [`Monitor at ${coordinatesText(site)}`, describePlace(site)].filter(Boolean).join(", ");
  const way = km(place, site) > 1
    && `The nearest monitor, ${wayText(place, site)} of ${place.name ?? "the place chosen"}.`;
  return placeHeading(result, site.name, site, where, way);
}

// A city's bare name is given only to the city's own pixel, so that one name has one value.
function pixelHeading(result, place, index) {
  const centre = index >= 0 && placeAt(result, index);
  const isHere = (city) => index >= 0 && indexOf(result, city) === index && km(city, place) < city.radius;
  const city = place.name ? place : cities.find(isHere);
  const position = isLocated(place) ? coordinatesText(place) : "Outside the map";
  const name = city ? fullName(city) : describePlace(place) || position;
  const where = centre && `Pixel at ${coordinatesText(centre)}`;
  const way = index !== indexOf(result, place)
    && `The nearest pixel with data, ${wayText(place, centre)} of ${place.name}.`;
  return placeHeading(result, name, city || place, where, way);
}

// A fold of links to whatever else lies at the chosen place.
function othersHere(others, choose) {
  const links = others.map((other) => button(other.name, () => choose(other), "link"));
  return links.length ? [folded(`${decimal(links.length)} more at this place`, links, "others")] : [];
}

function monitorsBeside(sites, site) {
  return othersHere(sites.filter((other) => other !== site && distanceOnMap(other, site) === 0), choosePlace);
}

function placeAnswer(result, place) {
  if (!result.layers) {
    highlight(place);
    const name = place.name ? fullName(place) : describePlace(place);
    return name ? placeHeading(result, name, place) : [];
  }
  const index = answeringIndex(result, place);
  highlight(index < 0 ? place : placeAt(result, index), index >= 0 && !result.sites && pixelSize(result));
  return [
    ...(result.sites ? monitorHeading(result, place, index) : pixelHeading(result, place, index)),
    ...(hasEstimate(result, index) ? valuesAnswer(result, index) : noEstimateAnswer(result, place, index)),
    ...(result.sites ? monitorsBeside(result.sites, result.sites[index]) : []),
  ];
}

// The rows of a region or a shape

// One row of a table, as a list of its headings and cells.
function rowAnswer({ table, row }) {
  const list = element("table", "", "row");
  list.createCaption().append(table.title, element("p", warningOf(table, row), "warning"));
  table.columns.forEach(({ label, warns }, i) => {
    if (i === 0 || warns || !row.texts[i]) return;
    list.append(container("tr", [element("th", label), element("td", row.texts[i], "wraps")]));
  });
  return list;
}

function shapesAnswer(result, place) {
  const here = place ? shapesAt(result, place) : [];
  const shape = result.shapes[state.shape] ?? here[0];
  if (!shape) return result.shapes.length ? [element("p", "This place lies in none of the outlines that are drawn.")] : [];
  highlight(shape);
  const parts = [element("h2", shape.name)];
  const position = withDegrees(shape);
  if (place && !shape.rings && km(place, position) > 1) {
    parts.push(element("p", `The nearest, ${wayText(place, position)} of ${place.name ?? "the place chosen"}.`, "where"));
  }
  const others = here.filter((other) => other !== shape);
  return [...parts, rowAnswer(shape), ...othersHere(others, (other) => go({ shape: result.shapes.indexOf(other) }))];
}

// A region that the reader has chosen is always answered for, and the region around a chosen place
// only if the result has figures for regions.
function regionAnswer(result, region, isChosen) {
  if (!isChosen && !result.tables.some((table) => table.ofRegions)) return [];
  highlight(region);
  const heading = element("h2", isChosen ? region.name : `${region.name}, as a whole`);
  const rows = rowsAbout(result, region);
  if (rows.length) return [heading, ...rows.map(rowAnswer)];
  const parts = [heading, element("p", "This tab lists no figures for the region as a whole.")];
  const others = content.results.filter((other) => rowsAbout(other, region).length);
  if (others.length) {
    const links = others.map((other) => button(other.name, () => chooseResult(other), "link"));
    parts.push(container("div", [element("p", "These tabs do:"), ...links], "others"));
  }
  return parts;
}

function chosenPlace(result) {
  if (!state.at) return null;
  const [x, y] = state.at;
  return result.sites?.find(({ id }) => id === state.site)
    ?? cities.find((city) => city.x === x && city.y === y)
    ?? withDegrees({ x, y });
}

function showAnswer() {
  const { result } = state;
  const place = chosenPlace(result);
  const chosenRegion = regionsOf(result).find(({ name }) => name === state.region);
  const region = chosenRegion ?? (place && regionAt(result, place));
  drawn.selection.clearLayers();
  const parts = [];
  if (place) parts.push(...placeAnswer(result, place));
  // A result with values at monitors has already answered for the nearest one.
  if (!result.sites && (place || result.shapes[state.shape])) parts.push(...shapesAnswer(result, place));
  if (region) parts.push(...regionAnswer(result, region, region === chosenRegion));
  if (place && !region && !result.layers && !result.shapes.length) parts.push(element("p", "This place lies in no region."));
  const help = "Click the map, or search for a place. By keyboard: move the map with the arrows, and press Enter.";
  byId("answer").replaceChildren(...(parts.length ? parts : [element("p", help, "screen-only")]));
}
