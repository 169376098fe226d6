// Turns an answer of `du` into the tiles of the Usage view.

import { viewUrl } from "./dom.js";
import * as format from "./format.js";
import { NO_EXTENSION } from "./usage-selection.js";

/**
 * @typedef {import("./api.js").Answer} Answer
 * @typedef {import("./treemap.js").Tile & {allChildren?: Tile[]}} Tile A directory's `children` are only the first page.
 * @typedef {import("./usage-selection.js").Selection} Selection
 */

const MAX_TILES = 150;

/**
 * Adds up the bytes or the files of some tiles.
 * @param {Tile[]} tiles
 * @param {"bytes" | "files"} measure
 * @returns {number}
 */
export function sumTiles(tiles, measure) {
  return tiles.reduce((total, tile) => total + tile[measure], 0);
}

/**
 * Sorts tiles with the largest first, skips some, and returns the next `MAX_TILES`. The rest become
 * one tile, which opens the next page.
 * @param {Tile[]} tiles
 * @param {Selection} selection the selection that consists of these tiles
 * @param {number} skippedCount
 * @returns {Tile[]}
 */
function pageOfTiles(tiles, selection, skippedCount) {
  // Ties are broken by name, so that each tile is on exactly one page.
  const sorted = tiles.toSorted((a, b) => b.bytes - a.bytes || (a.name < b.name ? -1 : 1));
  const end = skippedCount + MAX_TILES;
  const page = sorted.slice(skippedCount, end);
  const smallest = sorted.slice(end);
  if (smallest.length === 0) return page;
  const remainder = {
    name: `${format.number(smallest.length)} more`,
    bytes: sumTiles(smallest, "bytes"),
    files: sumTiles(smallest, "files"),
    url: viewUrl("usage", { ...selection, skip: String(end) }),
    isRemainder: true,
  };
  return [...page, remainder];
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
    return {
      name,
      bytes,
      files,
      url,
      children: pageOfTiles(children, { ...selection, path }, 0),
      allChildren: children,
    };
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
  return rows.map(([key, bytes, files]) => {
    let name = String(key);
    if (by === "ext") name = key ? `.${key}` : "no extension";
    const url = viewUrl("usage", { ...selection, [by]: String(key) || NO_EXTENSION, by: nextGrouping(selection, by) });
    return { name, bytes: Number(bytes), files: Number(files), url };
  });
}

/**
 * Returns the tiles to draw for an answer, and the total of the whole selection.
 * @param {Answer} answer
 * @param {Selection} selection
 * @returns {{tiles: Tile[], bytes: number, files: number}}
 */
export function buildTiles(answer, { skip, ...selection }) {
  const { by = "directory" } = selection;
  const outermost =
    by === "directory" ? buildDirectoryTiles(answer, selection) : buildGroupTiles(answer, selection, by);
  // A single directory is shown by its contents.
  const isOneDirectory = by === "directory" && outermost.length === 1;
  const shown = isOneDirectory ? (outermost[0].allChildren ?? []) : outermost;
  const tiles = pageOfTiles(shown, selection, Math.max(0, Math.floor(Number(skip)) || 0));
  return { tiles, bytes: sumTiles(outermost, "bytes"), files: sumTiles(outermost, "files") };
}
