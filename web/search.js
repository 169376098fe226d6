// The Search view, which finds files by name or pattern, as `glance find` does.

import { renderStatusBanner } from "./answer.js";
import { runQuery } from "./api.js";
import { element, note, setChildren, textField, viewForm, viewLink } from "./dom.js";
import { renderDownload } from "./download.js";
import * as format from "./format.js";
import { ConnectionError } from "./request.js";
import { renderSimilarLink, renderTable } from "./table.js";
import { renderTimeZoneNote, timeZoneField } from "./time-zone.js";

/** @typedef {import("./api.js").Answer} Answer */

const MAX_MATCHES = 500;

/**
 * Draws the links at the end of a match: to the usage of its directory, and to similar files.
 * @param {import("./api.js").Cell[]} row a node and a path
 * @returns {HTMLElement}
 */
function renderMatchLinks(row) {
  const [node, path] = row.map(String);
  const directory = path.slice(0, path.lastIndexOf("/")) || "/";
  const directoryLink = viewLink("Directory", "usage", { node, path: directory });
  return element("span", { class: "links" }, directoryLink, renderSimilarLink(row));
}

/**
 * Returns a pattern in which `[`, `?` and `\` stand for themselves, as they do in a pasted name such
 * as `Movie [2020].mkv`.
 * @param {string} pattern
 * @returns {string | null} null if the pattern has only one reading
 */
function toLiteralPattern(pattern) {
  if (!/\[.*\]|\?/s.test(pattern)) return null;
  // `\xNN` is the API's escape for a byte, and stays as it is.
  const escaped = pattern.replace(/[[?]|\\(?!x[0-9a-f]{2})/gi, "\\$&");
  // A plain word matches anywhere in a name, which a pattern with escapes does not do by itself.
  return /[*/]/.test(pattern) ? escaped : `*${escaped}*`;
}

/**
 * Draws the matches of one pattern.
 * @param {Answer} answer
 * @param {import("./dom.js").Params} query
 * @param {AbortSignal} signal
 * @returns {import("./dom.js").Child[]}
 */
function renderMatches(answer, query, signal) {
  const banner = renderStatusBanner(answer);
  if (answer.rows.length === 0) return [banner, note("Nothing matches.")];
  const rows = answer.rows.slice(0, MAX_MATCHES);
  const hasMoreMatches = answer.rows.length > MAX_MATCHES;
  const remark = `These are the first ${MAX_MATCHES} matches, and there are more.`;
  const table = renderTable({ ...answer, rows }, { renderLinks: renderMatchLinks });
  return [banner, hasMoreMatches && renderDownload("find", query, signal, remark), table];
}

/** @param {import("./api.js").ViewContext} context */
export async function showSearchView({ params, container, signal }) {
  const { pattern, path, where, tz } = params;
  const form = viewForm(
    "search",
    "Search",
    textField("pattern", "Name or pattern", pattern, "invoice, *.iso, net/socket.c"),
    textField("path", "Under", path, "/home"),
    textField("where", "Where", where, "size > '1 GiB'"),
    timeZoneField(params),
  );
  setChildren(container, element("h1", {}, "Search"), form, renderTimeZoneNote("search", params));
  if (!pattern && !where) {
    form.querySelector("input")?.focus();
    container.append(note("A word matches any name that contains it. Lower case ignores case."));
    return;
  }

  const results = element("div", { class: "stack results" });
  container.append(results);
  const search = (/** @type {import("./dom.js").Params} */ query) =>
    runQuery("find", { ...query, limit: String(MAX_MATCHES + 1) }, signal);
  const globQuery = { pattern: pattern || "*", path, where, tz };
  const literalQuery = { ...globQuery, pattern: toLiteralPattern(globQuery.pattern) };
  const literalAnswer = literalQuery.pattern ? await search(literalQuery) : null;
  if (!literalAnswer?.rows.length) {
    setChildren(results, ...renderMatches(await search(globQuery), globQuery, signal));
    return;
  }

  const literalHeading = element("h2", {}, `Names with “${format.escaped(globQuery.pattern)}” as it stands`);
  setChildren(results, literalHeading, ...renderMatches(literalAnswer, literalQuery, signal));
  // A name such as `Report [2020-1999]` is not a valid pattern, and then the name is all that was meant.
  const globAnswer = await search(globQuery).catch((error) => {
    if (error instanceof ConnectionError) throw error;
    return null;
  });
  const literalMatches = new Set(literalAnswer.rows.map(String));
  if (globAnswer?.rows.some((row) => !literalMatches.has(String(row)))) {
    const globHeading = element("h2", {}, "Names that match it as a pattern");
    results.append(element("div", { class: "stack" }, globHeading, ...renderMatches(globAnswer, globQuery, signal)));
  }
}
