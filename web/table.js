// Draws the rows of an answer as a table.

import { element, note, viewLink } from "./dom.js";
import * as format from "./format.js";

/**
 * @typedef {import("./api.js").Answer} Answer
 * @typedef {import("./api.js").Cell} Cell
 */

/**
 * @typedef {object} TableOptions
 * @property {(row: Cell[]) => import("./dom.js").Child} [renderLinks] fills an extra cell at the end of each row
 * @property {(row: Cell[]) => string} [urlOfRow] gives the URL that a click on a row opens
 * @property {string} [timeZone] is the browser's by default
 */

export const MAX_ROWS_SHOWN = 1000;

/**
 * Formats an estimated value. A large one is rounded, because its decimals would mean nothing.
 * @param {Cell} value
 * @param {string} type
 * @returns {string}
 */
function formatEstimate(value, type) {
  const isLarge = typeof value === "number" && Math.abs(value) > 100;
  return format.cell(isLarge ? Math.round(value) : value, type);
}

/**
 * Formats a confidence interval, either end of which may be open.
 * @param {[Cell, Cell]} interval
 * @param {string} type
 * @returns {string}
 */
function formatInterval([low, high], type) {
  if (high === null) return `at least ${formatEstimate(low, type)}`;
  if (low === null) return `at most ${formatEstimate(high, type)}`;
  return `${formatEstimate(low, type)} to ${formatEstimate(high, type)}`;
}

/**
 * Draws one cell of the table, with its confidence interval if it is an estimate.
 * @param {Answer} answer
 * @param {number} row
 * @param {number} column
 * @param {string | undefined} timeZone
 * @returns {HTMLElement}
 */
function renderCell({ rows, types, columns, intervals }, row, column, timeZone) {
  const value = rows[row][column];
  const name = columns[column];
  const type = types[column];
  const interval = intervals?.[row][column];

  let text = interval ? formatEstimate(value, type) : format.cell(value, type, timeZone);
  if (name === "distance" && type === "number") text = Number(value).toFixed(2);
  if (name === "pid" && value !== null) text = String(value);
  if (name === "ext" && value === "") text = "(none)";

  let classes = "figure";
  if (type === "text") classes = name === "path" ? "text path" : "text";
  if (name === "why") classes = "text prose";

  if (!interval) return element("td", { class: classes }, text);
  return element("td", { class: classes }, `≈ ${text}`, element("small", {}, formatInterval(interval, type)));
}

/**
 * Makes a row open a URL. Its first cell becomes the link, for the keyboard and for opening a new tab.
 * @param {HTMLTableRowElement} row
 * @param {string} url
 */
function linkRow(row, url) {
  const [firstCell] = row.cells;
  firstCell.append(element("a", { href: url }, ...firstCell.childNodes));
  row.classList.add("linked");
  row.addEventListener("click", ({ target }) => {
    const isOnLink = target instanceof Element && target.closest("a") !== null;
    const isSelectingText = getSelection()?.isCollapsed === false;
    if (!isOnLink && !isSelectingText) location.hash = url;
  });
}

/**
 * Draws the first `MAX_ROWS_SHOWN` rows of an answer as a table.
 * @param {Answer} answer
 * @param {TableOptions} [options]
 * @returns {HTMLElement}
 */
export function renderTable(answer, { renderLinks, urlOfRow, timeZone } = {}) {
  const { columns, types, rows } = answer;
  if (rows.length === 0) return note("There are no rows.");

  const headings = columns.map((name, column) =>
    element("th", { class: types[column] === "text" ? "text" : "figure" }, format.escaped(name)),
  );
  const head = element("thead", {}, element("tr", {}, ...headings, renderLinks && element("td")));
  const bodyRows = rows.slice(0, MAX_ROWS_SHOWN).map((values, row) => {
    const cells = columns.map((_, column) => renderCell(answer, row, column, timeZone));
    if (renderLinks) cells.push(element("td", { class: "figure" }, renderLinks(values)));
    const tableRow = element("tr", {}, ...cells);
    if (urlOfRow) linkRow(tableRow, urlOfRow(values));
    return tableRow;
  });
  // The card takes the focus so that the arrow keys can scroll a wide table.
  const table = element("table", {}, head, element("tbody", {}, ...bodyRows));
  const card = element("div", { class: "card rows", tabindex: "0", role: "group", "aria-label": "Rows" }, table);
  if (rows.length > MAX_ROWS_SHOWN)
    card.append(note(`Only the first ${format.number(MAX_ROWS_SHOWN)} rows are shown.`));
  return card;
}

/**
 * Draws a link to the files that resemble the one in a row. The row must start with a node and a path.
 * @param {Cell[]} row
 * @returns {HTMLElement}
 */
export function renderSimilarLink([node, path]) {
  return viewLink("Similar", "similar", { file: String(path), on: String(node) });
}
