// The SQL view: an editor for one statement, and its result. While a slow query runs, the view
// shows the running estimate, and a button that stops the query and keeps that estimate.

import { renderStatusBanner } from "./answer.js";
import { isFinal, runQuery } from "./api.js";
import { button, element, note, setChildren, textField, viewForm, viewLink } from "./dom.js";
import { renderDownload } from "./download.js";
import * as format from "./format.js";
import { TooLargeError } from "./request.js";
import { MAX_ROWS_SHOWN, renderTable } from "./table.js";
import { renderTimeZoneNote, timeZoneField } from "./time-zone.js";

/** @typedef {import("./api.js").Answer} Answer */

const EXAMPLE_QUERIES = {
  "Fullest disks": "SELECT node, mount, percent, available, days_left\nFROM filesystems ORDER BY percent DESC LIMIT 20",
  "Idle projects":
    "SELECT node, path, total_size, newest_mtime FROM dirs\nWHERE depth = 2 AND newest_mtime < '1 year ago' ORDER BY total_size DESC LIMIT 20",
  "Space by type":
    "SELECT ext, COUNT(*) AS files, SUM(size) AS bytes\nFROM files GROUP BY ext ORDER BY bytes DESC LIMIT 20",
  "Large and old":
    "SELECT node, path, size, mtime FROM files\nWHERE mtime < now() - interval '365 days' ORDER BY size DESC LIMIT 50",
  "Changed today":
    "SELECT owner, COUNT(*) AS files, SUM(size) AS bytes FROM files\nWHERE mtime > now() - interval '24 hours' GROUP BY owner",
  "Anyone may write": "SELECT node, path, mode, owner FROM files WHERE mode & 2 > 0 LIMIT 100",
};
/** What SQL offers. docs/reference/sql.md explains each word. */
const VOCABULARY = {
  "files, dirs, entries":
    "node path dir name ext kind size allocated mtime ctime atime uid owner gid group mode links inode depth target broken orphaned mount",
  "dirs also": "total_size total_allocated total_files newest_mtime",
  filesystems:
    "node mount type size used available percent inodes inodes_used bytes_per_day days_left inodes_percent runs_out_of device device_id",
  filesystem_history: "node mount time size used available inodes inodes_used",
  used_space: "node mount cause bytes detail advice",
  writers: "node path bytes_per_second pid command",
  objects: "node path dir name ext kind size allocated mtime ctime atime uid owner gid group mode links inode depth",
  aggregates: "COUNT SUM AVG MIN MAX COUNT(DISTINCT …)",
  functions:
    "lower upper length abs round coalesce now substr split_part replace starts_with regexp_like date_trunc label('KEY') ||",
};

/**
 * Draws the list of tables, columns and functions.
 * @param {boolean} isOpen
 * @returns {HTMLElement}
 */
function renderVocabulary(isOpen) {
  const entries = Object.entries(VOCABULARY).flatMap(([term, words]) => [
    element("dt", {}, term),
    element("dd", {}, element("code", {}, words)),
  ]);
  const summary = element("summary", {}, "Tables, columns and functions");
  return element("details", { class: "vocabulary", open: isOpen }, summary, element("dl", {}, ...entries));
}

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
function renderQueryForm(params) {
  const { sql, path, live, error } = params;
  const editor = element(
    "textarea",
    { name: "sql", rows: "4", spellcheck: "false", autocapitalize: "off", "aria-label": "SQL" },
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
    timeZoneField(params),
  );
  editor.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
  });
  return form;
}

/** @param {import("./api.js").ViewContext} context */
export async function showSqlView({ params, container, signal }) {
  const { sql, path, live, error, tz } = params;
  const form = renderQueryForm(params);
  const results = element("div", { class: "stack results" });
  setChildren(container, renderHeader(), form, renderVocabulary(!sql), renderTimeZoneNote("sql", params), results);
  if (!sql) {
    setChildren(results, note("Ctrl+Enter runs the query."));
    return;
  }

  const query = { sql, path, live, error, tz };
  const userAbort = new AbortController();
  const stopButton = button("Settle for this", () => userAbort.abort());

  /** @type {Answer | undefined} */
  let latestAnswer;
  const showAnswer = (/** @type {Answer} */ answer) => {
    latestAnswer = answer;
    // The button is added once and not redrawn with each estimate, so that it keeps the keyboard focus.
    if (!isFinal(answer) && !stopButton.isConnected) form.append(stopButton);
    setChildren(results, renderStatusBanner(answer), renderTable(answer, { timeZone: tz }));
  };
  try {
    const anyAbort = AbortSignal.any([signal, userAbort.signal]);
    // One row more than the table shows is asked for, to learn whether there are more.
    const answer = await runQuery("query", { ...query, "max-rows": String(MAX_ROWS_SHOWN + 1) }, anyAbort, showAnswer);
    showAnswer(answer);
    const hasMoreRows = answer.rows.length > MAX_ROWS_SHOWN;
    const remark = hasMoreRows
      ? `These are the first ${format.number(MAX_ROWS_SHOWN)} rows, and there are more.`
      : format.count(answer.rows.length, "row");
    if (answer.rows.length > 0) results.firstElementChild?.after(renderDownload("query", query, signal, remark));
  } catch (queryError) {
    if (queryError instanceof TooLargeError) {
      setChildren(results, renderDownload("query", query, signal, "The rows are too wide to show here."));
    } else if (userAbort.signal.aborted && latestAnswer) {
      // The user stopped the query. An empty route makes the last estimate count as the final answer.
      showAnswer({ ...latestAnswer, route: [] });
    } else {
      throw queryError;
    }
  } finally {
    if (document.activeElement === stopButton) form.querySelector("textarea")?.focus();
    stopButton.remove();
  }
}
