// The Similar view, which finds the copies and versions of a file, as `glance similar` does.

import { renderSimilarLink, renderStatusBanner, renderTable } from "./answer.js";
import { runQuery } from "./api.js";
import { element, note, setChildren, textField, viewForm } from "./dom.js";

const MAX_RESULTS = 25;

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

  // An absolute path names a real file, all of whose attributes are compared. Anything else is only a name.
  const target = file.startsWith("/") ? { file, on } : { like: `name=${file}` };
  const answer = await runQuery("similar", { ...target, path, limit: String(MAX_RESULTS) }, signal);
  container.append(
    renderStatusBanner(answer, "By index, which may miss a few"),
    note("A distance under 0.3 is most likely a copy or a version. Unrelated names are about 1.4 apart."),
    renderTable(answer, renderSimilarLink),
  );
}
