// Draws what `glance df` says of one file system: its name, how full it is, and when it will be full.

import { element } from "./dom.js";
import * as format from "./format.js";

/**
 * A row of `/v1/df`.
 * @typedef {{node: string, mount: string, type: string, size: number, used: number, available: number,
 *   percent: number | null, inodes: number | null, inodes_used: number | null, inodes_percent: number | null,
 *   bytes_per_day: number | null, days_left: number | null, runs_out_of: string | null, device: string | null}} Disk
 */

const DANGER_PERCENT = 90;
const WARNING_PERCENT = 80;
const DANGER_DAYS = 7;
const WARNING_DAYS = 30;
const DAYS_PER_YEAR = 365;

/**
 * Returns whether a file system is nearly out of bytes or inodes, or soon will be.
 * @param {Disk} disk
 * @returns {boolean}
 */
export function isInDanger({ percent, inodes_percent: inodesPercent, days_left: daysLeft }) {
  return Math.max(percent ?? 0, inodesPercent ?? 0) > DANGER_PERCENT || (daysLeft ?? Infinity) <= DANGER_DAYS;
}

/**
 * @param {Disk} disk
 * @returns {HTMLElement}
 */
export function renderDiskName({ node, mount }) {
  const nodeName = element("span", {}, `${format.escaped(node)}:`);
  return element("b", { class: "disk-name" }, nodeName, format.escaped(mount));
}

/**
 * Says when a file system will be full, and chooses the CSS class that colours those words.
 * @param {Disk} disk
 * @returns {{text: string, tone: string} | null} null if there is no forecast
 */
export function describeForecast({ days_left: daysLeft, runs_out_of: resource }) {
  if (daysLeft === null) return null;
  const what = resource === "inodes" ? "out of inodes" : "full";
  const hoursLeft = 24 * daysLeft;
  let when = `in ${format.count(daysLeft, "day")}`;
  if (daysLeft > DAYS_PER_YEAR) when = "in over a year";
  if (daysLeft < 2) when = `in ${format.count(hoursLeft, "hour")}`;
  if (hoursLeft < 1) when = daysLeft > 0 ? "within an hour" : "now";

  let tone = "";
  if (daysLeft <= WARNING_DAYS) tone = "unsure";
  if (daysLeft <= DANGER_DAYS) tone = "bad";
  return { text: `${what} ${when}`, tone };
}

/**
 * Draws a label, a bar and a percentage.
 * @param {string} label
 * @param {number | null} percent is null for a file system that has no such limit
 * @returns {HTMLElement[]}
 */
function renderBar(label, percent) {
  const caption = element("small", {}, label);
  if (percent === null) return [caption, element("small", { class: "unlimited" }, "no fixed limit")];
  let tone = "";
  if (percent > WARNING_PERCENT) tone = "unsure";
  if (percent > DANGER_PERCENT) tone = "bad";
  const fill = element("i", { class: tone });
  fill.style.width = `${Math.min(100, percent)}%`;
  // GNU df rounds up, too.
  return [
    caption,
    element("span", { class: "bar" }, fill),
    element("span", { class: `figure ${tone}` }, `${Math.ceil(percent)}%`),
  ];
}

/**
 * Draws a bar for the bytes of a file system, and one for its inodes.
 * @param {Disk} disk
 * @returns {HTMLElement}
 */
export function renderFullnessBars({ percent, inodes_percent: inodesPercent }) {
  return element("div", { class: "fullness" }, ...renderBar("bytes", percent), ...renderBar("inodes", inodesPercent));
}
