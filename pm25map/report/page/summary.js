// A result's summary, with tables to sort, filter, download and print. Each row has its `cells`,
// which are values, and their `texts`, which Python has formatted.

const ROWS_AT_FIRST = 200; // more would make sorting and filtering slow on a phone
const FEWEST_ROWS_TO_FILTER = 8;
const alphabetically = new Intl.Collator("en", { numeric: true }).compare;

let tableDrawers = []; // a function for each table on the screen, which draws its rows anew

// Rows without a value in the column come last, in either direction.
function sortedRows({ columns, rows }, { column, descending }) {
  if (column === null) return rows;
  const { isText, isInterval } = columns[column];
  function keyOf({ cells, texts }) {
    if (isText) return texts[column] || null;
    return (isInterval ? cells[column]?.[0] : cells[column]) ?? null;
  }
  const compare = isText ? alphabetically : (a, b) => a - b;
  const sign = descending ? -1 : 1;
  const withValues = rows.filter((row) => keyOf(row) !== null).sort((a, b) => sign * compare(keyOf(a), keyOf(b)));
  return [...withValues, ...rows.filter((row) => keyOf(row) === null)];
}

// Downloading

// An apostrophe keeps a spreadsheet from running text as a formula.
function csvField(value) {
  if (typeof value !== "string") return value ?? "";
  const text = /^\s*[=+\-@]/.test(value) ? `'${value}` : value;
  return `"${text.replaceAll('"', '""')}"`;
}

function csvValues(columns, { cells, texts }) {
  return columns.flatMap(({ isText, isInterval }, i) => {
    if (isText) return [texts[i]];
    return isInterval ? cells[i] ?? [null, null, null] : [cells[i]];
  });
}

function download(table, rows, fileName) {
  const lines = [
    table.columns.flatMap((column) => column.csvHeadings),
    ...[...rows, ...(table.total ? [table.total] : [])].map((row) => csvValues(table.columns, row)),
  ];
  const text = lines.map((values) => `${values.map(csvField).join(",")}\r\n`).join("");
  // The byte order mark tells Excel that the file is in UTF-8.
  const href = URL.createObjectURL(new Blob(["\ufeff", text], { type: "text/csv" }));
  Object.assign(element("a"), { href, download: fileName }).click();
}

// Tables

function warningOf({ columns }, { texts }) {
  const warnings = texts.filter((text, i) => text && columns[i].warns);
  return warnings.length ? `Doubtful: ${warnings.join("; ")}` : "";
}

// What shows a row on the map, if it has a shape or is about a region that is drawn.
function rowLocator(result, table, row) {
  if (row.shape) return () => chooseShape(row.shape);
  const region = table.ofRegions && regionsOf(result).find(({ name }) => name === row.texts[0]);
  return region && (() => chooseRegion(region));
}

function tableRow(table, row, showOnMap) {
  const cells = row.texts.map((text, i) => element(i === 0 ? "th" : "td", text, table.columns[i].isText ? "text" : ""));
  cells[0].scope = "row";
  // The first column is always in view, so a warning is repeated there.
  if (warningOf(table, row)) cells[0].dataset.warning = warningOf(table, row);
  if (showOnMap) {
    const link = button(row.texts[0], () => {
      byId("explorer").scrollIntoView();
      showOnMap();
    }, "link");
    cells[0].replaceChildren(Object.assign(link, { title: "Show on the map" }));
  }
  return container("tr", cells);
}

function rowCountText(result, table, matching, shown) {
  const held = table.rows.length;
  const sentences = [];
  if (matching < held) {
    sentences.push(`The filter keeps ${decimal(matching)} of ${decimal(held)} rows.`);
    if (table.total) sentences.push("The last row is still for all of them.");
  }
  if (shown < matching) sentences.push(`The first ${decimal(shown)} of ${decimal(matching)} rows are shown.`);
  if (table.omitted) {
    sentences.push(`This page holds only the first ${decimal(held)} of the table's ${decimal(held + table.omitted)} rows.`);
    sentences.push(`For the others, ask for the files of ${result.key}.`);
  }
  return sentences.join(" ");
}

function tableSection(result, table) {
  const order = { column: null, descending: false };
  let showsAll = false;

  const filter = Object.assign(element("input"), { type: "search", placeholder: "Filter the rows", oninput: draw });
  filter.setAttribute("aria-label", filter.placeholder);
  filter.hidden = table.rows.length < FEWEST_ROWS_TO_FILTER;
  const headings = table.columns.map(({ label, isText }, column) => {
    const heading = container("th", [button(label, () => sortBy(column), "sort")], isText ? "text" : "");
    if (isText && column > 0) {
      // Long texts wrap, but not to a word a line.
      const longest = table.rows.reduce((most, { texts }) => Math.max(most, texts[column].length), 0);
      heading.style.minWidth = `${Math.min(longest, 22)}ch`;
    }
    heading.dataset.label = label; // for printing, since Chromium repeats no button on later sheets
    return heading;
  });
  const body = element("tbody");
  const count = element("span");
  const showAll = button("Show all", () => {
    showsAll = true;
    draw();
  });

  // Text is first sorted from A, and numbers from the highest. A second click reverses that.
  function sortBy(column) {
    order.descending = order.column === column ? !order.descending : !table.columns[column].isText;
    order.column = column;
    headings.forEach((heading) => heading.removeAttribute("aria-sort"));
    headings[column].setAttribute("aria-sort", order.descending ? "descending" : "ascending");
    draw();
  }

  function matchingRows() {
    const wanted = searchKey(filter.value);
    const matches = (row) => row.texts.some((text) => searchKey(text).includes(wanted));
    return sortedRows(table, order).filter((row) => !wanted || matches(row));
  }

  function draw() {
    const matching = matchingRows();
    const shown = showsAll || isPrinting() ? matching : matching.slice(0, ROWS_AT_FIRST);
    body.replaceChildren();
    for (const row of shown) body.append(tableRow(table, row, rowLocator(result, table, row)));
    count.textContent = rowCountText(result, table, matching.length, shown.length);
    showAll.hidden = shown.length === matching.length;
  }

  tableDrawers.push(draw);
  draw();
  const fileName = `${result.key.replace(/\.\w+$/, "")}-table-${result.tables.indexOf(table) + 1}.csv`;
  const sections = [container("thead", [container("tr", headings)]), body];
  if (table.total) sections.push(container("tfoot", [tableRow(table, table.total)]));
  const scroller = Object.assign(container("div", [container("table", sections)], "scrolls"), { tabIndex: 0 });
  return container("section", [
    ...(table.title ? [element("h3", table.title)] : []),
    container("div", [filter, button("Download as CSV", () => download(table, matchingRows(), fileName))], "tools"),
    scroller,
    container("p", [count, " ", showAll], "count"),
  ], "table");
}

function showSummary(result) {
  const { verdict, parts = [], notes = [], operatorNotes = [], figure } = result;
  byId("verdict").hidden = !verdict;
  if (verdict) byId("verdict").replaceChildren(element("strong", `${verdict.answer}:`), ` ${verdict.reason}`);

  tableDrawers = [];
  const blocks = parts.map((part) => (typeof part === "string" ? element("p", part) : tableSection(result, part)));
  if (notes.length) blocks.push(container("section", [element("h3", "Notes"), ...paragraphs(notes)], "notes"));
  if (figure) blocks.push(Object.assign(element("img"), { src: figure, alt: `The figure for: ${result.name}` }));
  if (operatorNotes.length) blocks.push(forOperator(operatorNotes));
  byId("report").replaceChildren(element("h2", "Summary"), ...blocks);
  byId("report").hidden = byId("to-summary").hidden = !blocks.length;
}
