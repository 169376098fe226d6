// Turns the history of a file system, and its forecast, into plots of bytes and of inodes.

import { describeForecast } from "./disk-summary.js";
import { note } from "./dom.js";
import * as format from "./format.js";
import { renderPlot } from "./plot.js";

/**
 * @typedef {import("./disk-summary.js").Disk} Disk
 * @typedef {import("./plot.js").Sample} Sample
 */

const MILLIS_PER_DAY = 1000 * format.SECONDS_PER_DAY;
/** Inodes get a plot of their own once this percentage of them is used. */
const INODES_PLOT_PERCENT = 50;

/**
 * Returns where the forecast line ends: at the limit on the day that the node expects, or on the way
 * there. It reaches no further ahead than the history reaches back, so the history stays readable.
 * @param {Sample[]} samples
 * @param {number} daysLeft
 * @returns {Sample}
 */
function forecastEnd(samples, daysLeft) {
  const latest = samples[samples.length - 1];
  const millisLeft = daysLeft * MILLIS_PER_DAY;
  const millisShown = Math.min(millisLeft, latest.millis - samples[0].millis);
  const share = millisLeft > 0 ? millisShown / millisLeft : 1;
  return {
    millis: latest.millis + millisShown,
    used: latest.used + share * (latest.limit - latest.used),
    limit: latest.limit,
  };
}

/**
 * Says in words what the forecast is.
 * @param {Disk} disk
 * @returns {string}
 */
function explainForecast(disk) {
  const forecast = describeForecast(disk);
  if (!forecast) return "There is no forecast: it is not filling steadily, or its history is too short to tell.";
  return `At its present rate it will be ${forecast.text}.`;
}

/**
 * Draws the history of a file system.
 * @param {Disk} disk
 * @param {import("./api.js").Row[]} rows of `/v1/df?history=true`, the oldest first
 * @param {AbortSignal} signal
 * @returns {HTMLElement[]}
 */
export function renderHistory(disk, rows, signal) {
  if (rows.length === 0) return [note("The node has recorded no history of this file system yet.")];
  // The newest sample may be some minutes old, so the present figures follow it.
  const newestMillis = Math.max(Date.now(), Date.parse(rows[rows.length - 1].time));
  const history = [...rows, { ...disk, time: new Date(newestMillis).toISOString() }];

  /** @type {(resource: string, samples: Sample[], formatAmount: (amount: number) => string, base: number) => HTMLElement} */
  const plot = (resource, samples, formatAmount, base) => {
    const { days_left: daysLeft, runs_out_of: limitingResource } = disk;
    const forecast = daysLeft !== null && limitingResource === resource ? forecastEnd(samples, daysLeft) : null;
    return renderPlot({ resource, samples, forecast, formatAmount, base }, signal);
  };
  // A disk is full when nothing is available, which comes before its size is used if some is reserved.
  const bytes = history.map((row) => ({
    millis: Date.parse(row.time),
    used: row.used,
    limit: row.used + row.available,
  }));
  const plots = [plot("bytes", bytes, format.bytes, 1024)];
  if (disk.runs_out_of === "inodes" || (disk.inodes_percent ?? 0) >= INODES_PLOT_PERCENT) {
    const inodes = history.map((row) => ({ millis: Date.parse(row.time), used: row.inodes_used, limit: row.inodes }));
    plots.push(plot("inodes", inodes, format.compactNumber, 1000));
  }
  return [...plots, note(explainForecast(disk))];
}
