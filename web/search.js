// The Search view, which finds files by name or pattern, as `glance find` does.

import { renderSimilarLink, renderStatusBanner, renderTable } from "./answer.js";
import { runQuery } from "./api.js";
import { element, note, setChildren, textField, viewForm, viewLink } from "./dom.js";

const MAX_MATCHES = 500;

/**
 * Draws the links at the end of a match: to the usage of its directory, and to similar files.
 * @param {import("./api.js").Cell[]} row a node and a path
 * @returns {HTMLElement}
 */
function renderMatchLinks(row) {
  const [node, path] = row.map(String);
  const directory = path.slice(0, path.lastIndexOf("/"));
  const directoryLink = viewLink("Directory", "usage", { node, path: directory });
  return element("span", { class: "links" }, directoryLink, renderSimilarLink(row));
}

/** @param {import("./api.js").ViewContext} context */
export async function showSearchView({ params, container, signal }) {
  const { pattern, path, where } = params;
  const form = viewForm(
    "search",
    "Search",
    textField("pattern", "Name or pattern", pattern, "invoice, *.iso, net/socket.c"),
    textField("path", "Under", path, "/home"),
    textField("where", "Where", where, "size > '1 GiB'"),
  );
  setChildren(container, element("h1", {}, "Search"), form);
  if (!pattern) {
    form.querySelector("input")?.focus();
    container.append(note("A word matches any name that contains it. Lower case ignores case."));
    return;
  }

  const answer = await runQuery("find", { pattern, path, where, limit: String(MAX_MATCHES) }, signal);
  container.append(renderStatusBanner(answer));
  if (answer.rows.length === MAX_MATCHES) {
    container.append(note(`These are the first ${MAX_MATCHES} matches. Narrow the search for the rest.`));
  }
  container.append(answer.rows.length > 0 ? renderTable(answer, renderMatchLinks) : note("Nothing matches."));
}
