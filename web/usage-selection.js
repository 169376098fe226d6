// The selection of the Usage view, which its URL holds, as a query and as breadcrumbs.
//
// `node`, `path`, `owner` and `ext` filter the files, and `by` chooses the grouping. `here` keeps only
// the files that are directly in `path`, and `skip` leaves out that many of the largest tiles. `except`
// has a mount point to leave out on each line, so that the view can show one disk.

import { element, viewUrl } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./api.js").ViewContext["params"]} Selection */

/** An empty parameter is left out of a URL, so this value, which no extension can be, stands for "no extension". */
export const NO_EXTENSION = "/";
const BYTE_ESCAPES = /(?:\\x[0-9a-f]{2})+/gi;

/**
 * Quotes an owner or an extension from an answer as a SQL string.
 * @param {string} value
 * @returns {string}
 */
function toSqlString(value) {
  // Answers write some bytes as `\xNN`, which SQL does not understand.
  const decode = (/** @type {string} */ escapes) => decodeURIComponent(escapes.replaceAll("\\x", "%"));
  try {
    return `'${value.replace(BYTE_ESCAPES, decode).replaceAll("'", "''")}'`;
  } catch (cause) {
    throw new Error(`${value} is not UTF-8 text, so it cannot be selected here. Use Search.`, { cause });
  }
}

/**
 * Returns whether the selection holds only regular files. Directories and links have no type, so they
 * would otherwise count as files with no extension.
 * @param {Selection} selection
 * @returns {boolean}
 */
export function isOfRegularFiles({ by, ext }) {
  return by === "ext" || Boolean(ext);
}

/**
 * Returns the SQL conditions that the selected entries meet.
 * @param {Selection} selection
 * @returns {string[]}
 */
export function toConditions(selection) {
  const { owner, ext, here, by } = selection;
  const conditions = [];
  if (isOfRegularFiles(selection)) conditions.push("kind = 'file'");
  if (owner) conditions.push(`owner = ${toSqlString(owner)}`);
  if (ext) conditions.push(`ext = ${toSqlString(ext === NO_EXTENSION ? "" : ext)}`);
  if (here && by === "file") conditions.push("depth = 1");
  return conditions;
}

/**
 * Returns the mount points below the selected path that the selection leaves out.
 * @param {Selection} selection
 * @returns {string[]}
 */
export function excludedMounts({ except, path = "/" }) {
  const prefix = path.endsWith("/") ? path : `${path}/`;
  return (except ?? "").split("\n").filter((mount) => mount.startsWith(prefix));
}

/**
 * Returns the parameters that limit a query to the selected nodes and paths.
 * @param {Selection} selection
 * @returns {import("./dom.js").Params}
 */
export function toScope(selection) {
  // An exclusion is a glob, which has no escape for a byte, so a wildcard stands for such bytes.
  const toGlob = (/** @type {string} */ mount) =>
    mount.replace(/[*?[]|\\(?!x[0-9a-f]{2})/gi, "\\$&").replace(BYTE_ESCAPES, "*");
  return { path: selection.path, node: selection.node, exclude: excludedMounts(selection).map(toGlob) };
}

/**
 * Returns the steps from the whole fleet down to the selection. Each adds some parameters to those before it.
 * @param {Selection} selection
 * @returns {{label: string, adds: Selection}[]}
 */
function listSteps({ path, node, by = "directory", owner, ext, here, skip, except }) {
  const places = [];
  if (node) places.push({ label: node, adds: { node } });
  let prefix = "";
  for (const component of (path ?? "").split("/").filter(Boolean)) {
    prefix += `/${component}`;
    places.push({ label: component, adds: { path: prefix, except } });
  }
  if (path === "/" && except) places.push({ label: "root file system", adds: { path, except } });

  const isByDirectory = by === "directory";
  const filters = [];
  if (owner) filters.push({ label: `owned by ${owner}`, adds: { owner, by: isByDirectory ? undefined : "ext" } });
  if (ext) {
    const label = ext === NO_EXTENSION ? "no extension" : `.${ext}`;
    filters.push({ label, adds: { ext, by: isByDirectory ? undefined : "owner" } });
  }

  // Among directories, going up keeps the owner and the type. Elsewhere it drops them first.
  /** @type {{label: string, adds: Selection}[]} */
  const steps = isByDirectory || here ? [...filters, ...places] : [...places, ...filters];
  if (here) steps.push({ label: "files here", adds: {} });
  if (skip) steps.push({ label: `after the largest ${skip}`, adds: {} });
  return steps;
}

/**
 * Draws the breadcrumbs from the whole fleet down to the selection. Backspace follows the last link.
 * @param {Selection} selection
 * @returns {HTMLElement}
 */
export function renderBreadcrumbs(selection) {
  const { by, owner, ext, here, skip } = selection;
  const isDrilledDown = owner || ext || by === "file";
  const steps = [{ label: "Fleet", adds: { by: isDrilledDown ? undefined : by } }, ...listSteps(selection)];

  /** @type {Selection} */
  let target = {};
  const crumbs = steps.map(({ label, adds }, index) => {
    const text = format.escaped(label);
    if (index === steps.length - 1) return element("span", {}, text);
    target = { ...target, ...adds };
    if (here) target.by = undefined;
    const isUp = index === steps.length - 2;
    const destination = isUp && skip ? { ...selection, skip: undefined } : target;
    return element("a", { href: viewUrl("usage", destination), rel: isUp && "up" }, text);
  });
  return element("h1", { class: "trail" }, ...crumbs);
}
