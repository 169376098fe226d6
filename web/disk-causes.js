// Draws the answer of `glance df --why`: the causes that add up to a file system's used space, each
// with what to do about it.

import { element, foldedList, note } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./api.js").Row} Row A row with the columns `cause`, `bytes`, `detail` and `advice`. */

/** @type {Record<string, {title: string, hue?: number} | undefined>} A cause with no hue is drawn in grey. */
const CAUSES = {
  files: { title: "Files", hue: 258 },
  "not-covered": { title: "Outside the roots, excluded or unreadable", hue: 175 },
  "deleted-open": { title: "Deleted, but still open", hue: 25 },
  "under-mount": { title: "Hidden under a mount point", hue: 70 },
  snapshots: { title: "Snapshots", hue: 330 },
  shared: { title: "Shared or compressed", hue: 140 },
  metadata: { title: "The file system's own overhead", hue: 215 },
  unexplained: { title: "Unexplained" },
};
const MAX_DETAILS_SHOWN = 4;

/**
 * Draws a patch in the colour of a cause.
 * @param {string} cause
 * @returns {HTMLElement}
 */
function renderSwatch(cause) {
  const hue = CAUSES[cause]?.hue;
  const swatch = element("i", { class: hue === undefined ? "swatch rest" : "swatch", title: CAUSES[cause]?.title });
  swatch.style.setProperty("--hue", String(hue ?? 0));
  return swatch;
}

/**
 * Draws advice, in which commands stand between backticks.
 * @param {string} advice
 * @returns {HTMLElement}
 */
function renderAdvice(advice) {
  const parts = format.escaped(advice).split(/`([^`]+)`/);
  const children = parts.map((part, index) => (index % 2 === 1 ? element("code", {}, part) : part));
  return element("p", { class: "advice" }, ...children);
}

/**
 * Draws one cause, with the detail and the advice of each of its rows.
 * @param {{cause: string, bytes: number, rows: Row[]}} group
 * @returns {HTMLElement}
 */
function renderCause({ cause, bytes, rows }) {
  const isAdviceShared = rows.every((row) => row.advice === rows[0].advice);
  const details = rows.map((row) => {
    const size = rows.length > 1 ? `${format.bytes(row.bytes)}: ` : "";
    const detail = element("p", {}, size + format.escaped(row.detail ?? ""));
    return element("div", {}, detail, !isAdviceShared && row.advice && renderAdvice(row.advice));
  });
  return element(
    "li",
    { "data-cause": cause },
    renderSwatch(cause),
    element("b", {}, CAUSES[cause]?.title ?? format.escaped(cause)),
    element("b", { class: "figure" }, format.bytes(bytes)),
    foldedList(details, MAX_DETAILS_SHOWN),
    isAdviceShared && rows[0].advice && renderAdvice(rows[0].advice),
  );
}

/**
 * Draws the causes as one stacked bar and as a list, the largest first.
 * @param {Row[]} rows
 * @returns {HTMLElement}
 */
export function renderCauses(rows) {
  if (rows.length === 0) return note("The node gave no causes for this file system.");
  const groups = [...Map.groupBy(rows, (row) => String(row.cause))].map(([cause, causeRows]) => {
    const bytes = causeRows.reduce((total, row) => total + row.bytes, 0);
    return { cause, bytes, rows: causeRows };
  });
  groups.sort((a, b) => b.bytes - a.bytes);

  const positive = groups.filter(({ bytes }) => bytes > 0);
  const segments = positive.map(({ cause, bytes }) => {
    const segment = renderSwatch(cause);
    segment.style.flexGrow = String((100 * bytes) / positive[0].bytes);
    return segment;
  });
  const stackedBar = element("div", { class: "stacked-bar", "aria-hidden": "true" }, ...segments);
  return element("div", { class: "stack" }, stackedBar, element("ol", { class: "causes" }, ...groups.map(renderCause)));
}
