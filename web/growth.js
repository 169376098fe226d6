// The Growth view: a bar chart of how usage changed over a period, and a table of where it changed.

import { renderStatusBanner } from "./answer.js";
import { runQuery } from "./api.js";
import { element, foldedList, note, setChildren, tabLinks, textField, viewForm, viewLink, viewUrl } from "./dom.js";
import * as format from "./format.js";
import { renderTable } from "./table.js";
import { NO_EXTENSION } from "./usage-selection.js";

/**
 * @typedef {import("./api.js").Answer} Answer
 * @typedef {{startMillis: number, bytes: number, hasHistory: boolean}} Bar The change in one part of the period.
 */

/** @type {Record<string, number>} */
const PERIOD_SECONDS = {
  "1h": format.SECONDS_PER_HOUR,
  "1d": format.SECONDS_PER_DAY,
  "7d": 7 * format.SECONDS_PER_DAY,
  "30d": 30 * format.SECONDS_PER_DAY,
  "365d": 365 * format.SECONDS_PER_DAY,
};
const PERIOD_LABELS = { "1h": "Hour", "1d": "Day", "7d": "Week", "30d": "Month", "365d": "Year" };
const GROUPING_LABELS = { "": "Directory", owner: "Owner", ext: "Type", node: "Node" };

/** A node dates a change only to within an eighth of its age, so more bars would add no detail. */
const BAR_COUNT = 8;
/** A browser keeps six connections to a node. A request that waited for one would look like a dead node. */
const MAX_CONCURRENT_QUERIES = 4;
const MAX_SHORT_HISTORIES_SHOWN = 3;
/** A history that covers at least this share of the period is not reported as too short. */
const FULL_HISTORY_SHARE = 0.99;

const BYTES_COLUMN = 1;
const FILES_COLUMN = 2;

/**
 * Returns "+" for a positive amount. A negative amount is formatted with its own sign.
 * @param {number} amount
 * @returns {string}
 */
function plusSign(amount) {
  return amount > 0 ? "+" : "";
}

/**
 * Adds up one column of an answer.
 * @param {Answer} answer
 * @param {number} column
 * @returns {number}
 */
function sumColumn({ rows }, column) {
  return rows.reduce((sum, row) => sum + Number(row[column]), 0);
}

/**
 * Returns the time at which a node's history starts, or one such time for each of its roots.
 * @param {import("./api.js").NodeReport} node
 * @returns {{location: string, since: string}[]}
 */
function historyStarts({ name, since, roots_since: roots }) {
  if (roots) return roots.map((root) => ({ location: `${name}:${root.path}`, since: root.since }));
  return since ? [{ location: name, since }] : [];
}

/**
 * Draws a note that names each node or root whose history starts after the given time.
 * @param {Answer} answer
 * @param {number} periodStartMillis
 * @returns {HTMLElement | null} null if every history covers the period
 */
function renderShortHistories({ nodes }, periodStartMillis) {
  const lateStarts = nodes.flatMap(historyStarts).filter(({ since }) => Date.parse(since) > periodStartMillis);
  if (lateStarts.length === 0) return null;
  const lines = lateStarts.map(
    ({ location, since }) => `${format.escaped(location)} counts from ${format.time(since)}`,
  );
  const list = foldedList(lines, MAX_SHORT_HISTORIES_SHOWN);
  return element("div", { class: "note" }, "Some history is shorter than that:", list);
}

/**
 * Draws the bar chart. Growth rises above the baseline, and shrinkage hangs below it.
 * @param {Bar[]} bars
 * @returns {HTMLElement}
 */
function renderChart(bars) {
  const changes = bars.map((bar) => bar.bytes);
  const highest = Math.max(0, ...changes);
  const lowest = Math.min(0, ...changes);
  const toPercent = (/** @type {number} */ bytes) => `${(100 * bytes) / (highest - lowest || 1)}%`;

  const columns = bars.map(({ startMillis, bytes, hasHistory }) => {
    const label = hasHistory ? plusSign(bytes) + format.bytes(bytes) : "no history";
    let direction = "";
    if (bytes > 0) direction = "grew";
    if (bytes < 0) direction = "shrank";
    const bar = element("i", { class: direction }, element("b", { class: !hasHistory && "unknown" }, label));
    bar.style.height = toPercent(Math.abs(bytes));
    bar.style.bottom = toPercent(Math.min(bytes, 0) - lowest);
    return element("li", {}, element("div", {}, bar), element("small", {}, format.time(startMillis)));
  });
  return element(
    "ol",
    { class: "card chart", tabindex: "0", "aria-label": "The change in each part of the period" },
    ...columns,
  );
}

/**
 * Returns the URL that a row opens. A node or a directory opens its own growth. The history does not
 * say where an owner or a type grew, so such a row opens its usage, as does the directory that is open.
 * @param {import("./api.js").ViewContext["params"]} params
 * @param {import("./api.js").Cell[]} row
 * @returns {string}
 */
function urlOfRow({ path, node, by, since }, [firstCell]) {
  const key = String(firstCell);
  if (by === "node") return viewUrl("growth", { path, node: key, since });
  if (by === "owner") return viewUrl("usage", { path, node, owner: key });
  if (by === "ext") return viewUrl("usage", { path, node, ext: key || NO_EXTENSION });
  return key === path ? viewUrl("usage", { path, node }) : viewUrl("growth", { path: key, node, since });
}

/**
 * Asks for the total growth since each of several times.
 * @param {import("./dom.js").Params} scope
 * @param {number[]} agesInSeconds
 * @param {AbortSignal} signal
 * @returns {Promise<Answer[]>}
 */
async function queryTotals(scope, agesInSeconds, signal) {
  const answers = [];
  for (let start = 0; start < agesInSeconds.length; start += MAX_CONCURRENT_QUERIES) {
    const batch = agesInSeconds.slice(start, start + MAX_CONCURRENT_QUERIES);
    const queries = batch.map((age) => runQuery("growth", { ...scope, since: `${age}s`, by: "node" }, signal));
    answers.push(...(await Promise.all(queries)));
  }
  return answers;
}

/** @param {import("./api.js").ViewContext} context */
export async function showGrowthView({ params, container, signal }) {
  const { path, node, by, since = "7d" } = params;
  const totalLine = element("p", { class: "total" });
  const header = element(
    "div",
    { class: "top" },
    element("div", {}, element("h1", {}, "Growth"), totalLine),
    tabLinks("Group by", by ?? "", GROUPING_LABELS, (grouping) => viewUrl("growth", { ...params, by: grouping })),
    tabLinks("Period", since, PERIOD_LABELS, (period) => viewUrl("growth", { ...params, since: period })),
  );
  const form = viewForm(
    "growth",
    "Show",
    textField("path", "Under", path, "all roots"),
    textField("node", "On node", node, "all nodes"),
    element("input", { type: "hidden", name: "since", value: since }),
    element("input", { type: "hidden", name: "by", value: by }),
  );
  setChildren(container, header, form);
  if (!Object.hasOwn(PERIOD_SECONDS, since)) throw new Error("Choose one of the periods.");

  // The API gives the growth from some time until now. The page asks once for the start of each bar,
  // oldest first, and a bar is the difference between two neighbouring answers.
  const nowMillis = Date.now();
  const barSeconds = PERIOD_SECONDS[since] / BAR_COUNT;
  const barAges = Array.from({ length: BAR_COUNT }, (_, index) => (BAR_COUNT - index) * barSeconds);
  const cumulative = await queryTotals({ path, node }, barAges, signal);
  const breakdown = await runQuery("growth", { path, node, since: `${PERIOD_SECONDS[since]}s`, by }, signal);

  const cumulativeBytes = cumulative.map((answer) => sumColumn(answer, BYTES_COLUMN));
  const historyStartTimes = breakdown.nodes.flatMap((report) => (report.since ? [Date.parse(report.since)] : []));
  const earliestHistoryMillis = Math.min(...historyStartTimes);
  const bars = barAges.map((age, index) => {
    const bytes = cumulativeBytes[index] - (cumulativeBytes[index + 1] ?? 0);
    const startMillis = nowMillis - 1000 * age;
    const endMillis = startMillis + 1000 * barSeconds;
    return { startMillis, bytes, hasHistory: bytes !== 0 || endMillis >= earliestHistoryMillis };
  });

  const totalBytes = cumulativeBytes[0];
  const totalFiles = sumColumn(cumulative[0], FILES_COLUMN);
  setChildren(
    totalLine,
    element("b", {}, plusSign(totalBytes) + format.bytes(totalBytes)),
    ` and ${plusSign(totalFiles)}${format.count(totalFiles, "file")}`,
  );

  const firstIncomplete = [breakdown, ...cumulative].find((answer) => !answer.complete);
  container.append(renderStatusBanner(firstIncomplete ?? breakdown));

  const haveTotalsChanged = cumulative.some(({ rows }) => rows.some((row) => row[BYTES_COLUMN] || row[FILES_COLUMN]));
  const hasChanged = haveTotalsChanged || breakdown.rows.some((row) => row[BYTES_COLUMN]);
  if (hasChanged) container.append(renderChart(bars));

  const shortHistories = renderShortHistories(breakdown, nowMillis - 1000 * FULL_HISTORY_SHARE * PERIOD_SECONDS[since]);
  if (shortHistories) container.append(shortHistories);

  if (hasChanged) {
    const renderUsageLink = (/** @type {import("./api.js").Cell[]} */ [directory]) =>
      viewLink("Usage", "usage", { node, path: String(directory) });
    const renderLinks = by ? undefined : renderUsageLink;
    container.append(renderTable(breakdown, { renderLinks, urlOfRow: (row) => urlOfRow(params, row) }));
  } else {
    container.append(note("Nothing has changed."));
  }
}
