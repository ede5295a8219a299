// What stands beside the map: the legend, the answer for a place, and a result's report.

function keyEntry(colour, text) {
  const swatch = element("span", "", "swatch");
  swatch.style.background = colour;
  return holding("span", [swatch, text], "entry");
}

function showLegend(result, layer) {
  const { classes, ramp, ticks, beyond, meaning } = layer;
  const parts = [];
  if (classes) {
    parts.push(...Object.values(classes).filter(([colour]) => colour).map((entry) => keyEntry(...entry)));
  } else {
    const bar = element("div", "", "bar");
    bar.style.background = `linear-gradient(to right, ${ramp.join()})`;
    const labels = ticks.map(([share, value], i) => {
      const sign = i === 0 && beyond[0] ? "\u2264" : i === ticks.length - 1 && beyond[1] ? "\u2265" : "";
      const label = element("span", sign + figures(value, layer));
      label.style.left = `${100 * share}%`;
      return label;
    });
    parts.push(bar, holding("div", labels, "ticks"), element("p", meaning, "units"));
  }
  if (!result.sites) parts.push(keyEntry(content.area.colours.land, "No estimate"));
  if (content.area.hasSea) parts.push(keyEntry(content.area.colours.sea, "Sea or lake"));
  byId("legend").replaceChildren(...parts);
}

function valueRow(result, layer, at) {
  const value = layer.values[at];
  const cell = element("td", amount(value, layer));
  for (const [label, ends] of Object.entries(Number.isNaN(value) ? {} : layer.intervals)) {
    const [lower, upper] = ends.map((name) => figures(layerNamed(result, name).values[at], layer));
    if (lower !== upper) cell.append(element("small", `${label}: ${lower} to ${upper === "none" ? "beyond the map" : upper}`));
  }
  const row = holding("tr", [element("th", layer.heading), cell], layer === state.layer ? "shown" : "");
  Object.assign(row.dataset, { layer: layer.name, value });
  return row;
}

function whyBlank(result, place, at) {
  const { words } = content;
  if (result.sites) return words.site;
  if (isSea(place)) return words.sea;
  if (at < 0) return result.window ? words.rim : words.outside;
  const flagged = causes(result, result.blanks, at).map(({ text }) => text).join(" ");
  if (flagged || !result.window) return flagged || words.missing;
  const shares = [-0.5, -0.375, -0.25, -0.125, 0, 0.125, 0.25, 0.375, 0.5];
  const [wide, tall] = result.window;
  const coast = shares.some((u) => shares.some((v) => isSea({ x: place.x + u * wide, y: place.y + v * tall })));
  return coast ? words.coast : words.gaps;
}

// The index that answers for a place. A city on the shore takes a pixel with data beside its own.
function answering(result, place) {
  if (result.sites) return nearestIndex(result, place);
  const own = indexOf(result, place);
  const near = place.name && !hasValue(result, own) ? nearestIndex(result, place, hasValue) : -1;
  const [[width, height], { x, y }] = [cellSize(result), placeAt(result, near)];
  return near >= 0 && Math.hypot((x - place.x) / width, (y - place.y) / height) <= 2 ? near : own;
}

function showAnswer() {
  const { result, layer } = state;
  if (!state.at) {
    drawSelection(null);
    byId("pixel").replaceChildren(element("p", "Click the map, or search for a place. By keyboard: move the map with the arrows, and press Enter."));
    return;
  }
  const [x, y] = state.at;
  const named = [...(result.sites ?? []), ...cities].find((one) => one.x === x && one.y === y);
  // The city that a result is about answers with the very cell that was taken for it.
  const asked = named ? { ...named, ...(named.name === result.mark?.name && result.mark) } : { x, y, ...(content.area.geographic && { lon: x, lat: y }) };
  const at = answering(result, asked);
  const centre = at < 0 ? asked : placeAt(result, at);
  const located = Number.isFinite(centre.lon);
  drawSelection(centre, at >= 0 && !result.sites);

  const city = located && nearestName(result.sites || !Number.isFinite(asked.lon) ? centre : asked);
  const name = result.sites ? centre.name : named ? fullName(named) : city || (located ? coordinates(centre) : "Outside the map");
  const where = [result.sites ? "Monitor" : at >= 0 && "Pixel", located && `at ${coordinates(centre)}`].filter(Boolean).join(" ");
  const parts = [element("h2", name), element("p", [where, result.sites && city].filter(Boolean).join(", "), "where")];
  if (result.sites ? km(asked, centre) > 1 : at !== indexOf(result, asked)) {
    const what = result.sites ? "monitor" : "pixel with data";
    parts.push(element("p", `The nearest ${what}, ${way(asked, centre)} of ${named?.name ?? "the place chosen"}.`, "where"));
  }
  const warn = (text) => parts.push(element("p", text, "warning"));
  if (hasValue(result, at)) {
    const listed = result.layers.filter((one) => one.isEstimate && one !== layer);
    const table = (layers) => holding("table", layers.map((one) => valueRow(result, one, at)));
    parts.push(table([layer]));
    causes(result, result.doubts, at).forEach(({ text }) => warn(text));
    if (Number.isNaN(layer.values[at])) warn(layer.blank || content.words.layer);
    const [leading, technical] = [true, false].map((leads) => listed.filter((one) => one.leads === leads));
    parts.push(table(leading));
    if (technical.length) {
      parts.push(holding("details", [element("summary", "Technical layers"), table(technical)]));
      parts.at(-1).open = Boolean(byId("pixel").querySelector("details")?.open);
    }
  } else {
    warn(whyBlank(result, asked, at));
    const near = nearestIndex(result, asked, hasValue);
    const other = placeAt(result, near);
    const label = `Go to the nearest estimate${near >= 0 && located ? `, ${way(centre, other)}` : ""}`;
    if (near >= 0) parts.push(button(label, () => choose(other)));
  }
  byId("pixel").replaceChildren(...parts);
}

function tableOf([header, ...rows]) {
  const row = (cells, tag) => holding("tr", cells.map((text, i) => element(i ? tag : "th", text)));
  const table = holding("table", [holding("thead", [row(header, "th")]), holding("tbody", rows.map((cells) => row(cells, "td")))]);
  return Object.assign(holding("div", [table], "scrolls"), { tabIndex: 0 });
}

// A long table is laid out only when it is opened.
function foldedTable({ name, rows }) {
  const details = holding("details", [element("summary", `The table ${name}`)]);
  details.addEventListener("toggle", () => details.append(tableOf(rows)), { once: true });
  return details;
}

function showReport({ name, layers, about, verdict, summary, figure, tables }) {
  const laidOut = (block) => (Array.isArray(block) ? tableOf(block) : element("p", block));
  const parts = [...(verdict.length ? [holding("section", verdict.map(laidOut), "verdict")] : []), ...summary.map(laidOut)];
  if (figure) parts.push(Object.assign(element("img"), { src: figure, alt: `The figure of: ${name}` }));
  parts.push(...tables.map(foldedTable));
  const heading = layers ? [element("h2", "In summary")] : [element("h2", name), element("p", about)];
  byId("report").replaceChildren(...(parts.length ? [...heading, ...parts] : []));
}
