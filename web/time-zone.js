// A date in SQL means another instant in each time zone. A URL that holds SQL therefore also holds the
// zone, as `tz`, so that everyone who opens it gets the same rows.

import { element, viewLink } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./api.js").ViewContext["params"]} ViewParams */

/** @returns {string} */
function browserTimeZone() {
  return Intl.DateTimeFormat().resolvedOptions().timeZone ?? "UTC";
}

/**
 * Returns whether the parameters of a view hold SQL but no time zone.
 * @param {ViewParams} params
 * @returns {boolean}
 */
export function lacksTimeZone({ sql, where, tz }) {
  return Boolean(sql || where) && !tz;
}

/**
 * Returns the parameters with the browser's time zone.
 * @param {ViewParams} params
 * @returns {ViewParams}
 */
export function withBrowserTimeZone(params) {
  return { ...params, tz: browserTimeZone() };
}

/**
 * Draws a hidden field that keeps the URL's time zone when the user edits the query.
 * @param {ViewParams} params
 * @returns {HTMLElement}
 */
export function timeZoneField({ tz }) {
  return element("input", { type: "hidden", name: "tz", value: tz });
}

/**
 * Draws a note that names the URL's time zone, if it is not that of the browser.
 * @param {string} view
 * @param {ViewParams} params
 * @returns {HTMLElement | null}
 */
export function renderTimeZoneNote(view, params) {
  if (!params.tz || params.tz === browserTimeZone()) return null;
  return element(
    "p",
    { class: "note" },
    `Dates are in ${format.escaped(params.tz)}, the time zone of this link. `,
    viewLink(`Use ${browserTimeZone()}`, view, withBrowserTimeZone(params)),
  );
}
