// What fills the disks: down through directories, or through owners and types, to the largest files.

import { similarLink, table, trust } from "./answer.js";
import { ask } from "./api.js";
import { choices, fill, href, make, note } from "./dom.js";
import * as format from "./format.js";
import { hue, treemap } from "./treemap.js";

/**
 * @typedef {import("./treemap.js").Tile} Tile
 * @typedef {import("./api.js").Visit["settings"]} Settings
 */

const MOST_TILES = 150;
/** Stands in a URL for an empty extension. */
const NONE = "/";

/**
 * @param {Tile[]} tiles
 * @param {"bytes" | "files"} measure
 * @returns {number}
 */
const sum = (tiles, measure) => tiles.reduce((total, tile) => total + tile[measure], 0);

/**
 * @param {Tile[]} tiles
 * @returns {Tile[]} in order, with the smallest as one
 */
function trimmed(tiles) {
  const all = tiles.toSorted((a, b) => b.bytes - a.bytes);
  const rest = all.splice(MOST_TILES);
  const more = {
    name: `${format.number(rest.length)} more`,
    bytes: sum(rest, "bytes"),
    files: sum(rest, "files"),
    isRest: true,
  };
  return rest.length ? [...all, more] : all;
}

/**
 * @param {string} path
 * @returns {string[]} the directories above it, the nearest first
 */
function ancestors(path) {
  if (path === "/") return [];
  const parent = path.slice(0, path.lastIndexOf("/")) || "/";
  return [parent, ...ancestors(parent)];
}

/**
 * @param {import("./api.js").Answer} answer of du
 * @param {Settings} settings
 * @returns {Tile[]} the outermost directories, each with all that lies within it
 */
function directories({ rows, nodes }, settings) {
  const totals = new Map(rows.map(([path, bytes, files]) => [String(path), [Number(bytes), Number(files)]]));
  // A row leaves out the roots within it, but a tile holds everything that is drawn inside it.
  for (const root of nodes.flatMap((node) => node.nested_roots ?? [])) {
    for (const above of ancestors(root.path)) {
      const total = totals.get(above);
      if (total) totals.set(above, [total[0] + root.bytes, total[1] + root.files]);
    }
  }
  const children = Map.groupBy(totals.keys(), (path) => ancestors(path).find((above) => totals.has(above)) ?? "");
  /** @type {(path: string, parent: string) => Tile} */
  const tile = (path, parent) => {
    const below = (children.get(path) ?? []).map((child) => tile(child, path));
    // Estimates need not add up, and a node of an earlier version does not name its nested roots.
    const [ownBytes, ownFiles] = totals.get(path) ?? [0, 0];
    const bytes = Math.max(ownBytes, sum(below, "bytes"));
    const files = Math.max(ownFiles, sum(below, "files"));
    const own = {
      name: "files here",
      bytes: bytes - sum(below, "bytes"),
      files: files - sum(below, "files"),
      link: href("usage", { ...settings, path, by: "file", here: "true" }),
      isRest: true,
    };
    const within = below.length ? trimmed(own.files > 0 ? [...below, own] : below) : undefined;
    const name = parent ? path.slice(parent.length).replace(/^\//, "") : path;
    return { name, bytes, files, link: href("usage", { ...settings, path }), within };
  };
  return (children.get("") ?? []).map((path) => tile(path, ""));
}

/**
 * @param {Settings} settings
 * @returns {string} SQL for what has been chosen on the way down
 */
function condition({ owner, ext, here }) {
  const quoted = (/** @type {string} */ it) => `'${it === NONE ? "" : it.replaceAll("'", "''")}'`;
  const terms = [owner && `owner = ${quoted(owner)}`, ext && `ext = ${quoted(ext)}`, here && "depth = 1"].filter(
    Boolean,
  );
  return terms.length ? `WHERE ${terms.join(" AND ")}` : "";
}

/**
 * @param {import("./api.js").Cell[][]} rows
 * @param {Settings} settings
 * @param {string} by
 * @returns {Tile[]}
 */
function groups(rows, settings, by) {
  const next = by === "node" ? undefined : settings.owner || settings.ext ? "file" : by === "owner" ? "ext" : "owner";
  const tile = (/** @type {import("./api.js").Cell[]} */ [key, bytes, files]) => ({
    name: by !== "ext" ? String(key) : key ? `.${key}` : "no extension",
    bytes: Number(bytes),
    files: Number(files),
    link: href("usage", { ...settings, [by]: String(key) || NONE, by: next }),
  });
  return trimmed(rows.map(tile));
}

/**
 * @param {Settings} settings
 * @returns {HTMLElement} the way down to here. Backspace takes its last link.
 */
function trail({ path, node, by, owner, ext, here }) {
  const names = (path ?? "").split("/").filter(Boolean);
  /** @type {[string, Settings][]} */
  const steps = [["Fleet", { by: owner || ext || by === "file" ? undefined : by }]];
  if (node) steps.push([node, { node }]);
  names.forEach((name, at) => steps.push([name, { node, path: `/${names.slice(0, at + 1).join("/")}` }]));
  if (owner) steps.push([`owned by ${owner}`, { node, path, owner, by: "ext" }]);
  if (ext) steps.push([ext === NONE ? "no extension" : `.${ext}`, { node, path, ext, by: "owner" }]);
  if (here) steps.push(["files here", {}]);
  const links = steps.map(([name, to], at) =>
    at === steps.length - 1
      ? make("span", {}, format.text(name))
      : make("a", { href: href("usage", to), rel: at === steps.length - 2 && "up" }, format.text(name)),
  );
  return make("h1", { class: "trail" }, ...links);
}

/**
 * @param {Tile[]} tiles
 * @returns {HTMLElement}
 */
function ranking(tiles) {
  const line = (/** @type {Tile} */ { name, bytes, files, link, isRest }, /** @type {number} */ rank) => {
    const bar = make("i", { class: isRest && "rest" });
    bar.style.width = `${(100 * bytes) / Math.max(1, ...tiles.map((tile) => tile.bytes))}%`;
    bar.style.setProperty("--hue", hue(rank));
    const facts = [
      make("b", {}, format.text(name)),
      make("span", {}, format.bytes(bytes)),
      make("small", {}, format.count(files, "file")),
    ];
    return make("li", {}, make("a", { href: link }, ...facts, bar));
  };
  return make("ol", { class: "card ranking" }, ...tiles.map(line));
}

/** @param {import("./api.js").Visit} visit */
export async function usage({ settings, main, signal }) {
  const { path, node, owner, ext, by = "directory" } = settings;
  const names = { directory: "Directory", owner: "Owner", ext: "Type", node: "Node", file: "Largest files" };
  const to = (/** @type {string} */ it) =>
    href("usage", it === "directory" ? { path, node } : { path, node, owner, ext, [it]: undefined, by: it });
  const [total, body] = [make("p", { class: "total" }), make("div", { class: "stack" })];
  fill(
    main,
    make("div", { class: "top" }, make("div", {}, trail(settings), total), choices("Group by", by, names, to)),
    body,
  );
  if (!(by in names)) throw new Error(`Usage cannot be grouped by ${by}.`);

  const largest = async (/** @type {Settings} */ chosen) => {
    const sql = `SELECT node, path, size, owner, mtime FROM files ${condition(chosen)} ORDER BY size DESC LIMIT 100`;
    const answer = await ask("query", { sql, path, node }, signal);
    fill(body, trust(answer), table(answer, similarLink));
  };
  if (by === "file") return largest(settings);

  const show = (/** @type {import("./api.js").Answer} */ answer) => {
    const tops = by === "directory" ? directories(answer, settings) : groups(answer.rows, settings, by);
    const tiles = by !== "directory" ? tops : tops.length === 1 ? (tops[0].within ?? []) : trimmed(tops);
    const [bytes, files] = [sum(tops, "bytes"), sum(tops, "files")];
    const qualifier = (answer.complete ? "" : "at least ") + (answer.exact ? "" : "≈ ");
    fill(total, make("b", {}, `${qualifier}${format.bytes(bytes)}`), ` in ${format.count(files, "file")}`);
    fill(
      body,
      trust(answer),
      tiles.length
        ? make("div", { class: "usage" }, treemap(tiles, signal), ranking(tiles))
        : note("There is nothing here."),
    );
    return tiles;
  };
  const sql = `SELECT ${by}, SUM(allocated / links), COUNT(*) FROM files ${condition(settings)} GROUP BY ${by}`;
  const how = by === "directory" ? { depth: "2" } : { by };
  const answer = await (owner || ext
    ? ask("query", { sql, path, node }, signal, show)
    : ask("du", { path, node, ...how }, signal, show));
  if (show(answer).length === 0 && by === "directory") await largest({});
}
