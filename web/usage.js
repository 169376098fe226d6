// The Usage view, which shows what fills the disks as a treemap. The user drills down through
// directories, or through owners and file types, to a table of the largest files.
//
// The URL's parameters hold the selection: `node`, `path`, `owner` and `ext` filter the files, `by`
// chooses the grouping, and `here` keeps only the files that are directly in `path`.

import { renderSimilarLink, renderStatusBanner, renderTable } from "./answer.js";
import { runQuery } from "./api.js";
import { element, note, setChildren, tabLinks, viewUrl } from "./dom.js";
import * as format from "./format.js";
import { hueForRank, renderTreemap } from "./treemap.js";

/**
 * @typedef {import("./api.js").Answer} Answer
 * @typedef {import("./treemap.js").Tile} Tile
 * @typedef {import("./api.js").ViewContext["params"]} Selection
 */

const MAX_TILES = 150;
/** An empty parameter is left out of a URL, so this value, which no extension can be, stands for "no extension". */
const NO_EXTENSION = "/";
const GROUPING_LABELS = { directory: "Directory", owner: "Owner", ext: "Type", node: "Node", file: "Largest files" };

/**
 * Adds up the bytes or the files of some tiles.
 * @param {Tile[]} tiles
 * @param {"bytes" | "files"} measure
 * @returns {number}
 */
function sumTiles(tiles, measure) {
  return tiles.reduce((total, tile) => total + tile[measure], 0);
}

/**
 * Sorts tiles with the largest first, and merges those beyond `MAX_TILES` into one remainder tile.
 * @param {Tile[]} tiles
 * @returns {Tile[]}
 */
function sortAndCapTiles(tiles) {
  const sorted = tiles.toSorted((a, b) => b.bytes - a.bytes);
  if (sorted.length <= MAX_TILES) return sorted;
  const smallest = sorted.slice(MAX_TILES);
  const remainder = {
    name: `${format.number(smallest.length)} more`,
    bytes: sumTiles(smallest, "bytes"),
    files: sumTiles(smallest, "files"),
    isRemainder: true,
  };
  return [...sorted.slice(0, MAX_TILES), remainder];
}

/**
 * Returns the directories above a path, the nearest first.
 * @param {string} path
 * @returns {string[]}
 */
function ancestorsOf(path) {
  if (path === "/") return [];
  const parent = path.slice(0, path.lastIndexOf("/")) || "/";
  return [parent, ...ancestorsOf(parent)];
}

/**
 * Returns the total of each directory in an answer of `du`, including the roots that are nested in it.
 * A row of `du` leaves those roots out, but a tile must be as large as everything that is drawn inside it.
 * @param {Answer} answer
 * @returns {Map<string, {bytes: number, files: number}>}
 */
function totalsByDirectory({ rows, nodes }) {
  const totals = new Map();
  for (const [path, bytes, files] of rows) {
    totals.set(String(path), { bytes: Number(bytes), files: Number(files) });
  }
  for (const root of nodes.flatMap((node) => node.nested_roots ?? [])) {
    for (const ancestor of ancestorsOf(root.path)) {
      const total = totals.get(ancestor);
      if (!total) continue;
      total.bytes += root.bytes;
      total.files += root.files;
    }
  }
  return totals;
}

/**
 * Turns an answer of `du` into a tile for each outermost directory, with its subdirectories as children.
 * @param {Answer} answer
 * @param {Selection} selection
 * @returns {Tile[]}
 */
function buildDirectoryTiles(answer, selection) {
  const totals = totalsByDirectory(answer);
  // An outermost directory has no ancestor among the rows, and is filed under the empty string.
  const findParent = (/** @type {string} */ path) => ancestorsOf(path).find((ancestor) => totals.has(ancestor)) ?? "";
  const pathsByParent = Map.groupBy(totals.keys(), findParent);

  /** @type {(path: string, parent: string) => Tile} */
  const buildTile = (path, parent) => {
    const subdirectories = (pathsByParent.get(path) ?? []).map((child) => buildTile(child, path));
    const bytesBelow = sumTiles(subdirectories, "bytes");
    const filesBelow = sumTiles(subdirectories, "files");
    // A directory's total can be less than the sum of its subdirectories: estimates need not add up,
    // and a node of an earlier version does not report its nested roots.
    const total = totals.get(path) ?? { bytes: 0, files: 0 };
    const bytes = Math.max(total.bytes, bytesBelow);
    const files = Math.max(total.files, filesBelow);

    const name = parent ? path.slice(parent.length).replace(/^\//, "") : path;
    const url = viewUrl("usage", { ...selection, path });
    if (subdirectories.length === 0) return { name, bytes, files, url };

    const children = [...subdirectories];
    if (files > filesBelow) {
      children.push({
        name: "files here",
        bytes: bytes - bytesBelow,
        files: files - filesBelow,
        url: viewUrl("usage", { ...selection, path, by: "file", here: "true" }),
        isRemainder: true,
      });
    }
    return { name, bytes, files, url, children: sortAndCapTiles(children) };
  };
  return (pathsByParent.get("") ?? []).map((path) => buildTile(path, ""));
}

/**
 * Returns the grouping that a click on a tile leads to. Nothing means the default, by directory.
 * @param {Selection} selection
 * @param {string} by the current grouping
 * @returns {string | undefined}
 */
function nextGrouping({ owner, ext }, by) {
  if (by === "node") return undefined;
  if (owner || ext) return "file";
  return by === "owner" ? "ext" : "owner";
}

/**
 * Turns an answer that is grouped by owner, extension or node into a tile for each group.
 * @param {Answer} answer
 * @param {Selection} selection
 * @param {string} by
 * @returns {Tile[]}
 */
function buildGroupTiles({ rows }, selection, by) {
  const tiles = rows.map(([key, bytes, files]) => {
    let name = String(key);
    if (by === "ext") name = key ? `.${key}` : "no extension";
    const url = viewUrl("usage", { ...selection, [by]: String(key) || NO_EXTENSION, by: nextGrouping(selection, by) });
    return { name, bytes: Number(bytes), files: Number(files), url };
  });
  return sortAndCapTiles(tiles);
}

/**
 * Quotes a selected owner or extension as a SQL string.
 * @param {string} value
 * @returns {string}
 */
function toSqlString(value) {
  const text = value === NO_EXTENSION ? "" : value;
  return `'${text.replaceAll("'", "''")}'`;
}

/**
 * Returns the SQL `WHERE` clause for the selection, or an empty string if it needs none.
 * @param {Selection} selection
 * @returns {string}
 */
function toWhereClause({ owner, ext, here }) {
  const conditions = [];
  if (owner) conditions.push(`owner = ${toSqlString(owner)}`);
  if (ext) conditions.push(`ext = ${toSqlString(ext)}`);
  if (here) conditions.push("depth = 1");
  return conditions.length > 0 ? `WHERE ${conditions.join(" AND ")}` : "";
}

/**
 * Draws the breadcrumbs from the whole fleet down to the selection. Backspace follows the last link.
 * @param {Selection} selection
 * @returns {HTMLElement}
 */
function renderBreadcrumbs({ path, node, by, owner, ext, here }) {
  const isDrilledDown = owner || ext || by === "file";
  /** @type {{label: string, target: Selection}[]} */
  const crumbs = [{ label: "Fleet", target: { by: isDrilledDown ? undefined : by } }];
  if (node) crumbs.push({ label: node, target: { node } });
  let prefix = "";
  for (const component of (path ?? "").split("/").filter(Boolean)) {
    prefix += `/${component}`;
    crumbs.push({ label: component, target: { node, path: prefix } });
  }
  if (owner) crumbs.push({ label: `owned by ${owner}`, target: { node, path, owner, by: "ext" } });
  if (ext) {
    const label = ext === NO_EXTENSION ? "no extension" : `.${ext}`;
    crumbs.push({ label, target: { node, path, ext, by: "owner" } });
  }
  if (here) crumbs.push({ label: "files here", target: {} });

  const lastIndex = crumbs.length - 1;
  const links = crumbs.map(({ label, target }, index) => {
    const text = format.escaped(label);
    if (index === lastIndex) return element("span", {}, text);
    return element("a", { href: viewUrl("usage", target), rel: index === lastIndex - 1 && "up" }, text);
  });
  return element("h1", { class: "trail" }, ...links);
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
      element("b", {}, format.escaped(name)),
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
function groupingUrl({ path, node, owner, ext }, by) {
  if (by === "directory") return viewUrl("usage", { path, node });
  // A filter on the column that is grouped by would leave a single tile, so it is dropped.
  return viewUrl("usage", { path, node, owner, ext, [by]: undefined, by });
}

/**
 * Asks for the usage of the selection, in the given grouping.
 * @param {Selection} selection
 * @param {string} by
 * @param {AbortSignal} signal
 * @param {(estimate: Answer) => void} onEstimate
 * @returns {Promise<Answer>}
 */
function queryUsage(selection, by, signal, onEstimate) {
  const { path, node, owner, ext } = selection;
  if (owner || ext) {
    // `du` cannot filter by owner or extension, so SQL computes the totals.
    const sql = `SELECT ${by}, SUM(allocated / links), COUNT(*) FROM files ${toWhereClause(selection)} GROUP BY ${by}`;
    return runQuery("query", { sql, path, node }, signal, onEstimate);
  }
  const grouping = by === "directory" ? { depth: "2" } : { by };
  return runQuery("du", { path, node, ...grouping }, signal, onEstimate);
}

/**
 * Shows a table of the largest files in the selection.
 * @param {HTMLElement} results
 * @param {Selection} selection
 * @param {AbortSignal} signal
 */
async function showLargestFiles(results, selection, signal) {
  const { path, node } = selection;
  const sql = `SELECT node, path, size, owner, mtime FROM files ${toWhereClause(selection)} ORDER BY size DESC LIMIT 100`;
  const answer = await runQuery("query", { sql, path, node }, signal);
  setChildren(results, renderStatusBanner(answer), renderTable(answer, renderSimilarLink));
}

/**
 * Returns the tiles to draw for some outermost directories. A single directory is shown by its contents.
 * @param {Tile[]} outermost
 * @returns {Tile[]}
 */
function visibleDirectoryTiles(outermost) {
  if (outermost.length === 1) return outermost[0].children ?? [];
  return sortAndCapTiles(outermost);
}

/** @param {import("./api.js").ViewContext} context */
export async function showUsageView({ params: selection, container, signal }) {
  const { path, node, by = "directory" } = selection;
  const totalLine = element("p", { class: "total" });
  const header = element(
    "div",
    { class: "top" },
    element("div", {}, renderBreadcrumbs(selection), totalLine),
    tabLinks("Group by", by, GROUPING_LABELS, (grouping) => groupingUrl(selection, grouping)),
  );
  const results = element("div", { class: "stack" });
  setChildren(container, header, results);
  if (!(by in GROUPING_LABELS)) throw new Error(`Usage cannot be grouped by ${by}.`);
  if (by === "file") {
    await showLargestFiles(results, selection, signal);
    return;
  }

  const isByDirectory = by === "directory";
  /** Draws a running estimate or the final answer, and returns the number of tiles. */
  const showAnswer = (/** @type {Answer} */ answer) => {
    const outermost = isByDirectory ? buildDirectoryTiles(answer, selection) : buildGroupTiles(answer, selection, by);
    const qualifier = (answer.complete ? "" : "at least ") + (answer.exact ? "" : "≈ ");
    setChildren(
      totalLine,
      element("b", {}, qualifier + format.bytes(sumTiles(outermost, "bytes"))),
      ` in ${format.count(sumTiles(outermost, "files"), "file")}`,
    );
    const tiles = isByDirectory ? visibleDirectoryTiles(outermost) : outermost;
    const charts =
      tiles.length > 0
        ? element("div", { class: "usage" }, renderTreemap(tiles, signal), renderRanking(tiles))
        : note("There is nothing here.");
    setChildren(results, renderStatusBanner(answer), charts);
    return tiles.length;
  };

  const answer = await queryUsage(selection, by, signal, showAnswer);
  const tileCount = showAnswer(answer);
  // A directory with no subdirectories has no tiles, so its files are listed instead.
  if (tileCount === 0 && isByDirectory) await showLargestFiles(results, { path, node }, signal);
}
