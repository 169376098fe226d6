// The client for the node's HTTP API. It keeps the auth token, and reads streamed answers.
// docs/reference/output.md describes the JSON that the types below mirror.

import { toQueryString } from "./dom.js";

/**
 * @typedef {string | number | boolean | null} Cell
 * @typedef {{columns: string[], types: string[], rows: Cell[][]}} Table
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

/** The page gives up on an answer with more characters than this, because it would freeze the browser. */
const MAX_ANSWER_LENGTH = 16 << 20;

/** The error for a page that has no auth token, or whose token the node has rejected. */
export class UnauthorizedError extends Error {}

/** Moves the auth token from the address bar to local storage, so that the page's URLs are safe to share. */
export function saveTokenFromUrl() {
  const token = /^#token=(.+)/.exec(location.hash)?.[1];
  if (!token) return;
  localStorage.setItem("token", token);
  // If the user tried to open a view before they had a token, the page returns to that view.
  history.replaceState(null, "", sessionStorage.getItem("wanted") ?? "#/usage");
}

/**
 * Sends a GET request with the auth token, and throws unless the node answers with success.
 * @param {string} endpoint
 * @param {Params} params
 * @param {AbortSignal | null} signal
 * @param {string} accept
 * @returns {Promise<Response>}
 */
async function sendRequest(endpoint, params, signal, accept) {
  const token = localStorage.getItem("token");
  if (!token) throw new UnauthorizedError();
  const headers = { accept, authorization: `Bearer ${token}` };
  const response = await fetch(`v1/${endpoint}?${toQueryString(params)}`, { headers, signal }).catch(() => {
    throw new Error("The node does not answer. Is glanced running?");
  });
  if (response.status === 401) {
    localStorage.removeItem("token");
    throw new UnauthorizedError();
  }
  if (!response.ok) {
    const body = await response.json().catch(() => ({ error: `${response.status} ${response.statusText}` }));
    throw new Error(body.error);
  }
  return response;
}

/**
 * Fetches the table of members or of disks, and returns each row as an object keyed by column name.
 * @param {"status" | "disks"} endpoint
 * @param {AbortSignal | null} signal
 * @returns {Promise<Record<string, any>[]>}
 */
export async function fetchRows(endpoint, signal) {
  const response = await sendRequest(endpoint, {}, signal, "application/json");
  /** @type {Table} */
  const { columns, rows } = await response.json();
  return rows.map((row) => Object.fromEntries(columns.map((name, index) => [name, row[index]])));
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
 * Reads a stream with one JSON answer on each line, and returns the final answer.
 * @param {Response} response
 * @param {(estimate: Answer) => void} [onEstimate] is called with running estimates as they arrive
 * @returns {Promise<Answer>}
 */
async function readAnswerStream(response, onEstimate) {
  const body = /** @type {ReadableStream} */ (response.body);
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinishedLine = "";
  /** @type {Answer | undefined} */
  let finalAnswer;
  for (let chunk = await reader.read(); !chunk.done; chunk = await reader.read()) {
    const lines = (unfinishedLine + chunk.value).split("\n");
    unfinishedLine = lines.pop() ?? "";
    if (unfinishedLine.length > MAX_ANSWER_LENGTH) {
      await reader.cancel();
      throw new Error("The answer is too large for this page. Add a LIMIT, or use the command line.");
    }
    // Each line replaces the one before, so only the newest is parsed. A line that the node broke
    // off because of an error does not end in a brace.
    const newestLine = lines.findLast((line) => line.endsWith("}"));
    if (!newestLine) continue;
    const parsed = JSON.parse(newestLine);
    if (parsed.error) throw new Error(parsed.error);
    if (isFinal(parsed)) {
      finalAnswer = parsed;
    } else {
      onEstimate?.(parsed);
    }
  }
  if (!finalAnswer) throw new Error("The answer was cut short.");
  return finalAnswer;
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
  const timeZone = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const allParams = { ...params, explain: "true", tz: endpoint === "du" ? null : timeZone };
  const response = await sendRequest(endpoint, allParams, signal, "application/x-ndjson");
  const answer = await readAnswerStream(response, onEstimate);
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
