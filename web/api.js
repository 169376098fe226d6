// Calls the node.

import { parameters } from "./dom.js";

/**
 * @typedef {string | number | boolean | null} Cell
 * @typedef {{columns: string[], types: string[], rows: Cell[][]}} Table
 * @typedef {{path: string, reason: string}} Problem
 * @typedef {{name: string, status: string, reason?: string, source?: string, age_seconds?: number,
 *   unreadable?: number, problems?: Problem[], since?: string, not_entered?: Problem[],
 *   not_entered_unnamed?: number, warnings?: string[], roots_since?: {path: string, since: string}[],
 *   nested_roots?: {path: string, bytes: number, files: number}[]}} Report
 * @typedef {{from: string, to: string, status: string, nodes: number, reason: string | null}} Hop
 * @typedef {Table & {intervals: ([Cell, Cell] | null)[][] | null, exact: boolean, complete: boolean,
 *   nodes: Report[], cost: {dirs_read: number, millis: number}, route?: Hop[], hints?: string[]}} Answer
 * @typedef {import("./dom.js").Settings} Settings
 * @typedef {{settings: Record<string, string | undefined>, main: HTMLElement, signal: AbortSignal}} Visit
 */

/** Moves the token of a link out of the address bar, so that URLs can be shared. */
export function takeToken() {
  const token = /^#token=(.+)/.exec(location.hash)?.[1];
  if (token) {
    localStorage.setItem("token", token);
    history.replaceState(null, "", sessionStorage.getItem("wanted") ?? "#/usage");
  }
}

export class NoToken extends Error {}

/**
 * @param {string} route
 * @param {Settings} settings
 * @param {AbortSignal | null} signal
 * @param {string} accept
 * @returns {Promise<Response>}
 */
async function call(route, settings, signal, accept) {
  const token = localStorage.getItem("token");
  if (!token) throw new NoToken();
  const headers = { accept, authorization: `Bearer ${token}` };
  const response = await fetch(`v1/${route}?${parameters(settings)}`, { headers, signal }).catch(() => {
    throw new Error("The node does not answer. Is glanced running?");
  });
  if (response.status === 401) {
    localStorage.removeItem("token");
    throw new NoToken();
  }
  if (!response.ok) {
    const refusal = await response.json().catch(() => ({ error: `${response.status} ${response.statusText}` }));
    throw new Error(refusal.error);
  }
  return response;
}

/**
 * @param {"status" | "disks"} route
 * @param {AbortSignal | null} signal
 * @returns {Promise<Record<string, any>[]>} the rows, by the names of their columns
 */
export async function list(route, signal) {
  /** @type {Table} */
  const { columns, rows } = await (await call(route, {}, signal, "application/json")).json();
  return rows.map((row) => Object.fromEntries(columns.map((name, at) => [name, row[at]])));
}

/** An answer with more is stopped, since the browser would not bear it. */
const LONGEST = 16 << 20;

/**
 * @param {string} route
 * @param {Settings} settings
 * @param {AbortSignal} signal
 * @param {(estimate: Answer) => void} [onEstimate]
 * @returns {Promise<Answer>}
 */
export async function ask(route, settings, signal, onEstimate) {
  const tz = Intl.DateTimeFormat().resolvedOptions().timeZone;
  const all = { ...settings, explain: "true", tz: route === "du" ? null : tz };
  const response = await call(route, all, signal, "application/x-ndjson");
  const reader = /** @type {ReadableStream} */ (response.body).pipeThrough(new TextDecoderStream()).getReader();
  let text = "";
  /** @type {Answer | undefined} */
  let answer;
  for (let piece = await reader.read(); !piece.done; piece = await reader.read()) {
    const lines = (text + piece.value).split("\n");
    text = lines.pop() ?? "";
    if (text.length > LONGEST) {
      await reader.cancel();
      throw new Error("The answer is too large for this page. Add a LIMIT, or use the command line.");
    }
    // Only the newest matters. One that an error cut short ends in no brace.
    const last = lines.findLast((line) => line.endsWith("}"));
    const parsed = last && JSON.parse(last);
    if (parsed?.error) throw new Error(parsed.error);
    // Of the lines, only the answer has a route.
    if (parsed?.route) answer = parsed;
    else if (parsed) onEstimate?.(parsed);
  }
  if (!answer) throw new Error("The answer was cut short.");
  const what = `${route} ${settings.pattern ?? settings.sql ?? settings.file ?? settings.path ?? ""}`;
  sessionStorage.setItem("route", JSON.stringify({ what, hops: answer.route }));
  return answer;
}
