// The Similar view, which finds the copies and versions of a file, as `glance similar` does.

import { renderStatusBanner } from "./answer.js";
import { runQuery } from "./api.js";
import { element, note, reloadView, setChildren, textField, viewForm, viewLink } from "./dom.js";
import { renderFailure } from "./failure.js";
import * as format from "./format.js";
import { ConnectionError } from "./request.js";
import { renderSimilarLink, renderTable } from "./table.js";

const MAX_RESULTS = 25;

/**
 * Returns the parameters that say what to compare with. An absolute path, with or without `NODE:`,
 * names a real file, all of whose attributes are compared. Anything else is only a name.
 * @param {string} file
 * @param {string | undefined} on
 * @returns {{file: string, on: string | undefined} | {like: string}}
 */
function describeTarget(file, on) {
  const [, node, path] = /^(?:([^/:]+):)?(\/.*)$/s.exec(file) ?? [];
  if (path) return { file: path, on: node ?? on };
  // An `=` after a comma would start another attribute. Punctuation does not count in the distance.
  return { like: `name=${file.replace(/(?<=,.*)=/gs, " ")}` };
}

/**
 * Draws the reason why a path has no similar files, with what the user can do instead.
 * @param {Error} error
 * @param {{file: string, on: string | undefined}} target
 * @param {string | undefined} path where the user wants to look
 * @returns {HTMLElement}
 */
function renderRefusal(error, { file, on }, path) {
  const refusal = renderFailure(error, reloadView);
  const name = file.split("/").findLast(Boolean);
  if (error.message.includes("only regular files are compared")) refusal.querySelector("button")?.remove();
  if (error.message.includes(" is a directory, ")) {
    refusal.append(viewLink("Show its largest files", "usage", { node: on, path: file, by: "file" }));
  } else if (name) {
    refusal.append(viewLink(`Find files named like ${format.escaped(name)}`, "similar", { file: name, path }));
  }
  return refusal;
}

/** @param {import("./api.js").ViewContext} context */
export async function showSimilarView({ params, container, signal }) {
  const { file, on, path } = params;
  const form = viewForm(
    "similar",
    "Find",
    textField("file", "A file's path, or just a name", file, "/srv/papers/report.pdf"),
    textField("on", "Which is on", on, "any node"),
    textField("path", "Look under", path, "/home"),
  );
  setChildren(container, element("h1", {}, "Similar files"), form);
  if (!file) {
    container.append(note("Copies and versions are found by name, type, size, date and owner. No content is read."));
    return;
  }

  const target = describeTarget(file, on);
  try {
    const answer = await runQuery("similar", { ...target, path, why: "true", limit: String(MAX_RESULTS) }, signal);
    container.append(
      renderStatusBanner(answer, "By index, which may miss a few"),
      note("A distance under 0.3 is most likely a copy or a version. Unrelated names are about 1.4 apart."),
      renderTable(answer, { renderLinks: renderSimilarLink }),
    );
  } catch (error) {
    if (!("file" in target) || !(error instanceof Error) || error instanceof ConnectionError) throw error;
    container.append(renderRefusal(error, target, path));
  }
}
