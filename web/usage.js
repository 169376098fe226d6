// The Usage view, which shows what fills the disks as a treemap. The user drills down through
// directories, or through owners and file types, to a table of the largest files.

import { renderStatusBanner } from "./answer.js";
import { runQuery } from "./api.js";
import { element, note, setChildren, tabLinks, viewLink, viewUrl } from "./dom.js";
import * as format from "./format.js";
import { TooLargeError } from "./request.js";
import { renderSimilarLink, renderTable } from "./table.js";
import { hueForRank, renderTileName, renderTreemap } from "./treemap.js";
import { excludedMounts, isOfRegularFiles, renderBreadcrumbs, toConditions, toScope } from "./usage-selection.js";
import { buildTiles, sumTiles } from "./usage-tiles.js";

/**
 * @typedef {import("./api.js").Answer} Answer
 * @typedef {import("./treemap.js").Tile} Tile
 * @typedef {import("./usage-selection.js").Selection} Selection
 */

const MAX_FILES_SHOWN = 100;
const GROUPING_LABELS = { directory: "Directory", owner: "Owner", ext: "Type", node: "Node", file: "Largest files" };

/**
 * Draws the banner of an answer. Its hints are about SQL that the view wrote, so they are left out.
 * @param {Answer} answer
 * @returns {HTMLElement}
 */
function renderBannerWithoutHints(answer) {
  return renderStatusBanner({ ...answer, hints: [] });
}

/**
 * Draws the list beside the treemap, which shows the same tiles as bars.
 * @param {Tile[]} tiles
 * @returns {HTMLElement}
 */
function renderRanking(tiles) {
  const largestBytes = Math.max(1, ...tiles.map((tile) => tile.bytes));
  const items = tiles.map(({ name, bytes, files, url, isRemainder }, rank) => {
    const bar = element("i", { class: isRemainder && "rest" });
    bar.style.width = `${(100 * bytes) / largestBytes}%`;
    bar.style.setProperty("--hue", hueForRank(rank));
    const link = element(
      "a",
      { href: url },
      renderTileName(name),
      element("span", {}, format.bytes(bytes)),
      element("small", {}, format.count(files, "file")),
      bar,
    );
    return element("li", {}, link);
  });
  return element("ol", { class: "card ranking" }, ...items);
}

/**
 * Returns the URL that shows the selection in another grouping.
 * @param {Selection} selection
 * @param {string} by
 * @returns {string}
 */
function groupingUrl({ path, node, owner, ext, except }, by) {
  const filters = { path, node, owner, ext, except };
  if (by === "directory") return viewUrl("usage", filters);
  // A filter on the column that is grouped by would leave a single tile, so it is dropped.
  return viewUrl("usage", { ...filters, [by]: undefined, by });
}

/**
 * Asks for the usage of the selection.
 * @param {Selection} selection
 * @param {AbortSignal} signal
 * @param {(estimate: Answer) => void} onEstimate
 * @returns {Promise<Answer>}
 */
async function queryUsage(selection, signal, onEstimate) {
  const { by = "directory" } = selection;
  const query = { ...toScope(selection), where: toConditions(selection) };
  if (by !== "directory") return runQuery("du", { ...query, by }, signal, onEstimate);
  try {
    return await runQuery("du", { ...query, depth: "2" }, signal, onEstimate);
  } catch (error) {
    if (!(error instanceof TooLargeError)) throw error;
    // There are too many directories for the inner tiles, so only the outer ones are drawn.
    return runQuery("du", { ...query, depth: "1" }, signal, onEstimate);
  }
}

/**
 * Shows a table of the largest files in the selection.
 * @param {HTMLElement} results
 * @param {Selection} selection
 * @param {AbortSignal} signal
 */
async function showLargestFiles(results, selection, signal) {
  const conditions = toConditions(selection);
  const where = conditions.length > 0 ? `WHERE ${conditions.join(" AND ")}` : "";
  const sql = `SELECT node, path, size, owner, mtime FROM files ${where} ORDER BY size DESC LIMIT ${MAX_FILES_SHOWN}`;
  const answer = await runQuery("query", { ...toScope(selection), sql }, signal);
  setChildren(
    results,
    renderBannerWithoutHints(answer),
    answer.rows.length === MAX_FILES_SHOWN && note(`These are the ${MAX_FILES_SHOWN} largest files.`),
    renderTable(answer, { renderLinks: renderSimilarLink }),
  );
}

/**
 * Draws a note that names the disks which the selection leaves out, if there are any.
 * @param {Selection} selection
 * @returns {HTMLElement | null}
 */
function renderExcludedMounts(selection) {
  const mounts = excludedMounts(selection);
  if (mounts.length === 0) return null;
  const text = `This leaves out the other disks that are mounted within it: ${format.escaped(mounts.join(", "))}. `;
  return element("p", { class: "note" }, text, viewLink("Include them", "usage", { ...selection, except: undefined }));
}

/**
 * Explains that no node has the selected directory, which happens to a link from the Growth view when
 * the directory has been deleted.
 * @param {Selection} selection
 * @returns {HTMLElement}
 */
function renderAbsentPath({ path = "", node }) {
  const parent = path.slice(0, path.lastIndexOf("/")) || "/";
  return element(
    "div",
    { class: "card notice" },
    element("p", {}, `No node that answered has ${format.escaped(path)} within its roots. It may have been deleted.`),
    element(
      "p",
      { class: "links" },
      viewLink(`Open ${format.escaped(parent)}`, "usage", { node, path: parent }),
      viewLink("See how it changed", "growth", { node, path }),
    ),
  );
}

/**
 * Shows the selection as a treemap, first from running estimates and then from the final answer.
 * @param {{results: HTMLElement, totalLine: HTMLElement}} elements
 * @param {Selection} selection
 * @param {AbortSignal} signal
 */
async function showTreemap({ results, totalLine }, selection, signal) {
  /** Draws an answer, and returns the number of tiles. */
  const showAnswer = (/** @type {Answer} */ answer) => {
    const { tiles, bytes, files } = buildTiles(answer, selection);
    const qualifier = (answer.complete ? "" : "at least ") + (answer.exact ? "" : "≈ ");
    setChildren(
      totalLine,
      element("b", {}, qualifier + format.bytes(bytes)),
      ` in ${format.count(files, "file")}`,
      isOfRegularFiles(selection) && ", not counting directories and links",
      Boolean(selection.skip) && `, of which these tiles hold ${format.bytes(sumTiles(tiles, "bytes"))}`,
    );
    const charts =
      tiles.length > 0
        ? element("div", { class: "usage" }, renderTreemap(tiles, signal), renderRanking(tiles))
        : note("There is nothing here.");
    setChildren(results, renderBannerWithoutHints(answer), charts);
    return tiles.length;
  };

  const tileCount = showAnswer(await queryUsage(selection, signal, showAnswer));
  // A directory with no subdirectories has no tiles, so its files are listed instead.
  const { by = "directory", skip } = selection;
  if (tileCount === 0 && by === "directory" && !skip) await showLargestFiles(results, selection, signal);
}

/** @param {import("./api.js").ViewContext} context */
export async function showUsageView({ params: selection, container, signal }) {
  const { by = "directory" } = selection;
  const totalLine = element("p", { class: "total" });
  const header = element(
    "div",
    { class: "top" },
    element("div", {}, renderBreadcrumbs(selection), totalLine),
    tabLinks("Group by", by, GROUPING_LABELS, (grouping) => groupingUrl(selection, grouping)),
  );
  const results = element("div", { class: "stack results" });
  setChildren(container, header, renderExcludedMounts(selection), results);
  if (!Object.hasOwn(GROUPING_LABELS, by)) throw new Error(`Usage cannot be grouped by ${by}.`);
  try {
    if (by === "file") {
      await showLargestFiles(results, selection, signal);
    } else {
      await showTreemap({ results, totalLine }, selection, signal);
    }
  } catch (error) {
    if (!(error instanceof Error && error.message.startsWith("no node has "))) throw error;
    setChildren(results, renderAbsentPath(selection));
  }
}
