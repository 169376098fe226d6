// The SQL view: an editor for one statement, and its result. While a slow query runs, the view
// shows the running estimate, and a button that stops the query and keeps that estimate.

import { renderStatusBanner, renderTable } from "./answer.js";
import { isFinal, runQuery } from "./api.js";
import { element, note, setChildren, textField, viewForm, viewLink } from "./dom.js";

/** @typedef {import("./api.js").Answer} Answer */

const EXAMPLE_QUERIES = {
  "Space by type":
    "SELECT ext, COUNT(*) AS files, SUM(size) AS bytes\nFROM files GROUP BY ext ORDER BY bytes DESC LIMIT 20",
  "Large and old":
    "SELECT node, path, size, mtime FROM files\nWHERE mtime < now() - interval '365 days' ORDER BY size DESC LIMIT 50",
  "Changed today":
    "SELECT owner, COUNT(*) AS files, SUM(size) AS bytes FROM files\nWHERE mtime > now() - interval '24 hours' GROUP BY owner",
  "Anyone may write": "SELECT node, path, mode, owner FROM files WHERE mode & 2 > 0 LIMIT 100",
};
const COLUMN_NAMES =
  "node path dir name ext kind size allocated mtime ctime atime uid owner gid group mode links inode depth";

/**
 * Draws the view's title, with a link to each example query.
 * @returns {HTMLElement}
 */
function renderHeader() {
  const title = element("div", {}, element("h1", {}, "SQL"));
  const links = Object.entries(EXAMPLE_QUERIES).map(([label, sql]) => viewLink(label, "sql", { sql }));
  return element("div", { class: "top" }, title, element("div", { class: "links" }, ...links));
}

/**
 * Draws the SQL editor and the query's options. Ctrl+Enter in the editor submits the form.
 * @param {import("./api.js").ViewContext["params"]} params
 * @returns {HTMLFormElement}
 */
function renderQueryForm({ sql, path, live, error }) {
  const editor = element(
    "textarea",
    { name: "sql", rows: "4", spellcheck: "false", "aria-label": "SQL" },
    sql ?? EXAMPLE_QUERIES["Space by type"],
  );
  const liveCheckbox = element("input", { type: "checkbox", name: "live", value: "true", checked: Boolean(live) });
  const form = viewForm(
    "sql",
    "Run",
    editor,
    textField("path", "Under", path, "all roots"),
    textField("error", "Stop within", error, "exact, or such as 5%"),
    element("label", { class: "tick" }, liveCheckbox, "Read the disks now"),
  );
  editor.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
  });
  return form;
}

/** @param {import("./api.js").ViewContext} context */
export async function showSqlView({ params, container, signal }) {
  const { sql, path, live, error } = params;
  const form = renderQueryForm(params);
  const results = element("div", { class: "stack" });
  setChildren(container, renderHeader(), form, results);
  if (!sql) {
    const help = `Ctrl+Enter runs it. The tables are files, dirs, entries and objects, with the columns ${COLUMN_NAMES}.`;
    setChildren(results, note(help));
    return;
  }

  const userAbort = new AbortController();
  const stopButton = element("button", { class: "quiet", type: "button" }, "Settle for this");
  stopButton.addEventListener("click", () => userAbort.abort());

  /** @type {Answer | undefined} */
  let latestAnswer;
  const showAnswer = (/** @type {Answer} */ answer) => {
    latestAnswer = answer;
    // The button is added once and not redrawn with each estimate, so that it keeps the keyboard focus.
    if (!isFinal(answer) && !stopButton.isConnected) form.append(stopButton);
    setChildren(results, renderStatusBanner(answer), renderTable(answer));
  };
  try {
    const anyAbort = AbortSignal.any([signal, userAbort.signal]);
    const answer = await runQuery("query", { sql, path, live, error }, anyAbort, showAnswer);
    showAnswer(answer);
  } catch (queryError) {
    if (!userAbort.signal.aborted || !latestAnswer) throw queryError;
    // The user stopped the query. An empty route makes the last estimate count as the final answer.
    showAnswer({ ...latestAnswer, route: [] });
  } finally {
    stopButton.remove();
  }
}
