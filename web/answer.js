// Draws the two parts of a query's answer that all views share: the table of rows, and the banner
// that says which nodes answered and how exact the answer is.

import { isFinal } from "./api.js";
import { element, note, viewLink } from "./dom.js";
import * as format from "./format.js";

/**
 * @typedef {import("./api.js").Answer} Answer
 * @typedef {import("./api.js").Cell} Cell
 */

const MAX_ROWS_SHOWN = 1000;
const MAX_MISSING_PARTS_SHOWN = 8;
/** A list of mounts that were not entered starts collapsed if it is longer than this. */
const MAX_MOUNTS_EXPANDED = 3;

/**
 * Returns a sentence for each node that is missing from the answer or could not read a directory.
 * @param {Answer} answer
 * @returns {string[]}
 */
function describeMissingParts({ nodes, route }) {
  return nodes.flatMap(({ name, status, reason, unreadable, problems }) => {
    // In a running estimate, which has no route, "timed-out" only means that the node has not reported yet.
    if (status === "timed-out" && !route?.length) return [`${name} is not counted: ${reason}`];
    if (status === "timed-out") return [`${name} timed out: ${reason}`];
    if (status === "unreachable") return [`${name} is unreachable: ${reason}`];
    if (!unreadable) return [];
    const example = problems?.[0] ? `, such as ${problems[0].path} (${problems[0].reason})` : "";
    return [`${name} could not read ${unreadable} of its directories${example}`];
  });
}

/**
 * Lists the mounts and snapshots that the query did not enter, each as a link to its own usage.
 * @param {Answer} answer
 * @returns {HTMLElement | null} null if there are none
 */
function renderNotEntered({ nodes }) {
  const mounts = nodes.flatMap((node) => (node.not_entered ?? []).map((mount) => ({ node: node.name, ...mount })));
  const unnamedCount = nodes.reduce((total, node) => total + (node.not_entered_unnamed ?? 0), 0);
  const count = mounts.length + unnamedCount;
  if (count === 0) return null;

  const items = mounts.slice(0, MAX_ROWS_SHOWN).map(({ node, path, reason }) => {
    const link = viewLink(format.escaped(`${node}:${path}`), "usage", { node, path });
    return element("li", {}, link, format.escaped(`: ${reason}`));
  });
  if (count > items.length) items.push(element("li", {}, `and ${format.number(count - items.length)} more`));
  const summary = count === 1 ? "1 mount or snapshot" : `${format.number(count)} mounts or snapshots`;
  return element(
    "details",
    { open: count <= MAX_MOUNTS_EXPANDED },
    element("summary", {}, `Not entered: ${summary}`),
    element("ul", {}, ...items),
    "To include one, follow its link, add it as a root, or for a local disk start its node with --cross-mounts.",
  );
}

/**
 * Chooses the label of the banner's badge, and the CSS class that colours it.
 * @param {Answer} answer
 * @param {string} inexactLabel
 * @returns {{tone: string, label: string}}
 */
function chooseBadge(answer, inexactLabel) {
  if (!isFinal(answer)) return { tone: "working", label: "Estimating" };
  if (!answer.complete) return { tone: "bad", label: "Partial answer" };
  if (answer.exact) return { tone: "good", label: "Exact" };
  const hasIntervals = answer.intervals?.some((row) => row.some(Boolean));
  return { tone: "unsure", label: hasIntervals ? "Estimate, with 95% confidence" : inexactLabel };
}

/**
 * Returns one line that says how many nodes answered, what they read and how long the query took.
 * @param {Answer} answer
 * @returns {string}
 */
function describeSources({ nodes, cost }) {
  const answered = nodes.filter((node) => node.status === "answered");
  const skipped = nodes.filter((node) => node.status === "skipped");
  const catalogAges = answered.filter((node) => node.source === "catalog").map((node) => node.age_seconds ?? 0);

  const parts = [`${answered.length} of ${format.count(nodes.length, "node")} answered`];
  if (skipped.length > 0) parts.push(`${skipped.length} not needed`);
  if (catalogAges.length > 0) parts.push(`from catalogs at most ${format.duration(Math.max(...catalogAges))} old`);
  if (cost.dirs_read) parts.push(`${format.number(cost.dirs_read)} directories read live`);
  parts.push(format.duration(cost.millis / 1000));
  return parts.join(" · ");
}

/**
 * Returns the lines under the banner: what is missing from the answer, then its warnings and hints.
 * @param {Answer} answer
 * @returns {string[]}
 */
function listCaveats(answer) {
  const missing = describeMissingParts(answer);
  const caveats = missing.slice(0, MAX_MISSING_PARTS_SHOWN);
  if (missing.length > caveats.length) caveats.push(`and ${missing.length - caveats.length} more`);
  const warnings = new Set(answer.nodes.flatMap((node) => node.warnings ?? []));
  for (const warning of warnings) caveats.push(`Warning: ${warning}`);
  for (const hint of answer.hints ?? []) caveats.push(`Hint: ${hint}`);
  return caveats;
}

/**
 * Draws the banner that says which nodes answered, what is missing and how exact the answer is.
 * @param {Answer} answer
 * @param {string} [inexactLabel] the badge for an answer that is neither exact nor an estimate
 * @returns {HTMLElement}
 */
export function renderStatusBanner(answer, inexactLabel = "Not everything was read") {
  const { tone, label } = chooseBadge(answer, inexactLabel);
  const caveats = listCaveats(answer).map((caveat) => element("li", {}, format.escaped(caveat)));
  return element(
    "div",
    { class: `trust ${tone}`, role: tone === "bad" ? "alert" : "status" },
    element("span", { class: `pill ${tone}` }, label),
    element("span", {}, describeSources(answer)),
    viewLink("Route", "fleet"),
    caveats.length > 0 && element("ul", {}, ...caveats),
    renderNotEntered(answer),
  );
}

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
 * @returns {HTMLElement}
 */
function renderCell({ rows, types, columns, intervals }, row, column) {
  const value = rows[row][column];
  const name = columns[column];
  const type = types[column];
  const interval = intervals?.[row][column];

  let text = interval ? formatEstimate(value, type) : format.cell(value, type);
  if (name === "distance" && type === "number") text = Number(value).toFixed(2);
  if (name === "ext" && value === "") text = "(none)";

  let classes = "figure";
  if (type === "text") classes = name === "path" ? "text path" : "text";

  if (!interval) return element("td", { class: classes }, text);
  return element("td", { class: classes }, `≈ ${text}`, element("small", {}, formatInterval(interval, type)));
}

/**
 * Draws the rows of an answer as a table.
 * @param {Answer} answer
 * @param {(row: Cell[]) => import("./dom.js").Child} [renderLinks] fills an extra cell at the end of each row
 * @returns {HTMLElement}
 */
export function renderTable(answer, renderLinks) {
  const { columns, types, rows } = answer;
  if (rows.length === 0) return note("There are no rows.");

  const headings = columns.map((name, column) =>
    element("th", { class: types[column] === "text" ? "text" : "figure" }, name),
  );
  const head = element("thead", {}, element("tr", {}, ...headings, renderLinks && element("td")));
  const bodyRows = rows.slice(0, MAX_ROWS_SHOWN).map((values, row) => {
    const cells = columns.map((_, column) => renderCell(answer, row, column));
    if (renderLinks) cells.push(element("td", { class: "figure" }, renderLinks(values)));
    return element("tr", {}, ...cells);
  });
  const card = element("div", { class: "card rows" }, element("table", {}, head, element("tbody", {}, ...bodyRows)));
  if (rows.length > MAX_ROWS_SHOWN) {
    card.append(note(`These are the first ${format.number(MAX_ROWS_SHOWN)} of ${format.number(rows.length)} rows.`));
  }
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
