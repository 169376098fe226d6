// Runs queries through the node's HTTP API. docs/reference/output.md describes the JSON that the
// types below mirror.

import { ConnectionError, JSON_LINES_MEDIA_TYPE, JSON_MEDIA_TYPE, parseReply, readLines } from "./request.js";

/**
 * @typedef {string | number | boolean | null} Cell
 * @typedef {{columns: string[], types: string[], rows: Cell[][]}} Table
 * @typedef {Record<string, any>} Row A row of a table, keyed by column name.
 * @typedef {{path: string, reason: string}} PathProblem
 * @typedef {{name: string, status: string, reason?: string, source?: string, age_seconds?: number,
 *   unreadable?: number, problems?: PathProblem[], since?: string, not_entered?: PathProblem[],
 *   not_entered_unnamed?: number, warnings?: string[], roots_since?: {path: string, since: string}[],
 *   nested_roots?: {path: string, bytes: number, files: number}[]}} NodeReport
 * @typedef {{from: string, to: string, status: string, nodes: number, reason: string | null}} Hop
 * @typedef {Table & {intervals: ([Cell, Cell] | null)[][] | null, exact: boolean, complete: boolean,
 *   nodes: NodeReport[], cost: {dirs_read: number, millis: number}, route?: Hop[], hints?: string[]}} Answer
 * @typedef {import("./dom.js").Params} Params
 */

/**
 * What a view is given when it opens: the parameters in its URL, the element to draw in, and a
 * signal that aborts when the user leaves the view.
 * @typedef {{params: Record<string, string | undefined>, container: HTMLElement, signal: AbortSignal}} ViewContext
 */

/**
 * Returns each row of a table as an object that is keyed by column name.
 * @param {Table} table
 * @returns {Row[]}
 */
export function namedRows({ columns, rows }) {
  return rows.map((row) => Object.fromEntries(columns.map((name, index) => [name, row[index]])));
}

/**
 * Fetches the table of members, or that of the object store's disks.
 * @param {"status" | "disks"} endpoint
 * @param {AbortSignal} signal
 * @returns {Promise<Row[]>}
 */
export async function fetchRows(endpoint, signal) {
  let text = "";
  for await (const lines of readLines(endpoint, {}, JSON_MEDIA_TYPE, signal)) text += lines.join("");
  return namedRows(parseReply(text));
}

/**
 * Returns whether an answer is the final one of its stream. A running estimate has no `route` key.
 * @param {Answer} answer
 * @returns {boolean}
 */
export function isFinal(answer) {
  return Boolean(answer.route);
}

/**
 * Runs a query and returns its final answer. The query's route is saved for the Fleet view.
 * @param {string} endpoint
 * @param {Params} params
 * @param {AbortSignal} signal
 * @param {(estimate: Answer) => void} [onEstimate] is called with running estimates as they arrive
 * @returns {Promise<Answer>}
 */
export async function runQuery(endpoint, params, signal, onEstimate) {
  /** @type {Answer | undefined} */
  let answer;
  for await (const lines of readLines(endpoint, { ...params, explain: "true" }, JSON_LINES_MEDIA_TYPE, signal)) {
    // Each line replaces the one before, so only the newest is parsed. A line that the node broke
    // off because of an error does not end in a brace.
    const newestLine = lines.findLast((line) => line.endsWith("}"));
    if (!newestLine) continue;
    answer = /** @type {Answer} */ (parseReply(newestLine));
    if (!isFinal(answer)) onEstimate?.(answer);
  }
  if (!answer || !isFinal(answer)) throw new ConnectionError("The answer was cut short.");
  const subject = params.pattern ?? params.sql ?? params.file ?? params.path ?? "";
  sessionStorage.setItem("route", JSON.stringify({ what: `${endpoint} ${subject}`, hops: answer.route }));
  return answer;
}

/**
 * Returns a description of the last query that this tab ran, and the hops of its route.
 * @returns {{description: string, hops: Hop[]}}
 */
export function lastQueryRoute() {
  const saved = sessionStorage.getItem("route");
  if (!saved) return { description: "", hops: [] };
  const { what, hops } = JSON.parse(saved);
  return { description: what, hops };
}
