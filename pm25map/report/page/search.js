// The search box. A match has a `label`, may have a `detail`, and `choose` goes to it.

const MOST_MATCHES = 8;

// Without accents, capitals or extra spaces.
function searchKey(text) {
  return text.normalize("NFD").replace(/[\u0300-\u036f]/g, "").toLowerCase().replace(/\s+/g, " ").trim();
}

// Everything with a name, in the order in which namesakes are offered.
function namedThings(result) {
  const regions = regionsOf(result).map((region) => (
    { place: region, kind: "Region", choose: () => chooseRegion(region) }
  ));
  const shapes = result.shapes.map((shape) => (
    { place: shape, kind: shape.table.columns[0].label, choose: () => chooseShape(shape) }
  ));
  const sites = (result.sites ?? []).map((site) => (
    { place: site, kind: `Monitor ${site.id}`, choose: () => choosePlace(site) }
  ));
  const towns = cities.map((city) => ({ place: city, choose: (alias) => choosePlace(city, alias) }));
  // A city comes before a region that is named after it, so that "Delhi" is always the same place.
  const regionsByName = new Map(regionsOf(result).map((region) => [region.name, region]));
  const namesItsRegion = ({ place }) => regionsByName.has(place.name) && covers(regionsByName.get(place.name), place);
  return [...new Set([...towns.filter(namesItsRegion), ...regions, ...towns, ...sites, ...shapes])];
}

// Exact names come first, then other names of a place, and then names that only resemble the text.
function matchesByName(result, text) {
  const wanted = searchKey(text);
  const isWanted = (name) => searchKey(name) === wanted;
  const hasTheName = (place) => [place.name, fullName(place), place.id ?? ""].some(isWanted);
  const aliasOf = (place) => place.aliases?.find(isWanted);
  const tests = [
    hasTheName,
    aliasOf,
    (place) => searchKey(fullName(place)).startsWith(wanted),
    (place) => searchKey(place.name).includes(wanted),
  ];
  const things = namedThings(result);
  const ranked = new Set(tests.flatMap((test) => things.filter(({ place }) => test(place))));
  return [...ranked].slice(0, MOST_MATCHES).map(({ place, kind, choose }) => {
    const alias = hasTheName(place) ? undefined : aliasOf(place);
    return {
      label: fullName(place),
      detail: [kind, whereabouts(result, place), alias && `also called ${alias}`].filter(Boolean).join(", "),
      isExact: hasTheName(place) || Boolean(alias),
      choose: () => choose(alias),
    };
  });
}

// Two numbers are tried as latitude and longitude, and then the other way round, unless letters
// such as N and E say which is which.
function matchesByCoordinates(text) {
  const number = String.raw`([-+]?\d+(?:\.\d*)?)\s*\u00b0?\s*([NSEW]?)`;
  const pattern = new RegExp(String.raw`^\(?${number}\s*[,; ]\s*${number}\)?$`);
  const groups = pattern.exec(text.replaceAll("\u2212", "-").toUpperCase());
  if (!groups) return [];
  const [first, second] = [1, 3].map((i) => {
    const letter = groups[i + 1];
    return { letter, value: /[SW]/.test(letter) ? -groups[i] : Number(groups[i]) };
  });
  return [[first, second], [second, first]].flatMap(([lat, lon]) => {
    if (/[EW]/.test(lat.letter) || /[NS]/.test(lon.letter) || Math.abs(lat.value) > 90) return [];
    const degrees = { lon: lon.value, lat: lat.value };
    const place = fromDegrees(degrees);
    return place ? [{ label: coordinatesText(degrees), isExact: true, choose: () => choosePlace(place) }] : [];
  });
}

const closeMatches = () => byId("matches").replaceChildren();

function listMatches() {
  const text = byId("query").value.trim();
  const matches = text ? [...matchesByCoordinates(text), ...matchesByName(state.result, text)] : [];
  const items = matches.map(({ label, detail, choose }) => {
    const item = button(label, choose);
    if (detail) item.append(element("small", detail));
    return item;
  });
  if (text && !matches.length) {
    items.push(element("p", "Nothing of that name, or at those coordinates, is on this map."));
  }
  byId("matches").replaceChildren(...items);
  return matches;
}

function onSearchKey(event) {
  const query = byId("query");
  if (event.key === "Escape") {
    query.focus();
    closeMatches();
  } else if (event.key === "Enter" && event.target === query) {
    // A name that is only similar is offered, but never chosen for the reader.
    const [best] = listMatches();
    if (best?.isExact) best.choose();
    else if (best) byId("matches").prepend(element("p", "Nothing has exactly that name. Choose one of these:"));
  } else if (event.key === "ArrowDown" || event.key === "ArrowUp") {
    const stops = [query, ...byId("matches").querySelectorAll("button")];
    stops[stops.indexOf(event.target) + (event.key === "ArrowDown" ? 1 : -1)]?.focus();
    event.preventDefault();
  }
}

function startSearch() {
  const search = byId("search");
  if (content.regions.length) byId("query").placeholder = "City, region, or 28.6 N 77.2 E";
  byId("query").oninput = listMatches;
  search.onkeydown = onSearchKey;
  // The list closes when the focus or a finger goes elsewhere. A press on the list keeps the focus.
  byId("matches").onmousedown = (event) => event.preventDefault();
  for (const type of ["focusin", "pointerdown"]) {
    document.addEventListener(type, ({ target }) => search.contains(target) || closeMatches());
  }
}
