// Draws, as SVG, how much of a resource was used over time, with its limit and a forecast.

import { element, setChildren } from "./dom.js";
import * as format from "./format.js";

/**
 * @typedef {{millis: number, used: number, limit: number}} Sample
 * @typedef {object} Series
 * @property {string} resource what is used, in the plural
 * @property {Sample[]} samples the oldest first
 * @property {Sample | null} forecast where the forecast line from the last sample ends
 * @property {(amount: number) => string} formatAmount
 * @property {number} base the ratio between the units that `formatAmount` uses
 */

const HEIGHT_PX = 160;
const MARGIN_PX = { top: 10, right: 8, bottom: 24, left: 70 };
const TIME_LABEL_SPACING_PX = 200;
const MAX_GRID_LINES = 5;

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {...(Node | string)} children
 * @returns {SVGElement}
 */
function svgElement(tag, attributes, ...children) {
  const created = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) created.setAttribute(name, String(value));
  created.append(...children);
  return created;
}

/**
 * Returns evenly spaced round amounts from zero up to `highest`.
 * @param {number} highest
 * @param {number} base
 * @returns {number[]}
 */
function gridAmounts(highest, base) {
  const smallestStep = Math.max(1, highest / MAX_GRID_LINES);
  const unit = base ** Math.floor(Math.log(smallestStep) / Math.log(base));
  const steps = [1, 2, 5, 10, 20, 50, 100, 200, 500].map((factor) => factor * unit);
  const step = steps.find((candidate) => candidate >= smallestStep) ?? base * unit;
  return Array.from({ length: Math.floor(highest / step) + 1 }, (_, index) => index * step);
}

/**
 * Draws the plot at one width.
 * @param {Series} series
 * @param {number} width
 * @param {(sample: Sample) => void} onPoint is called with the sample that is nearest to the pointer
 * @returns {SVGElement}
 */
function drawSeries({ resource, samples, forecast, formatAmount, base }, width, onPoint) {
  const [first] = samples;
  const latest = samples[samples.length - 1];
  const spanMillis = Math.max(1, (forecast ?? latest).millis - first.millis);
  const highest = Math.max(1, ...samples.map((sample) => sample.limit));
  const { top, left } = MARGIN_PX;
  const right = width - MARGIN_PX.right;
  const bottom = HEIGHT_PX - MARGIN_PX.bottom;
  const toX = (/** @type {number} */ millis) => left + ((right - left) * (millis - first.millis)) / spanMillis;
  const toY = (/** @type {number} */ amount) => bottom - ((bottom - top) * amount) / highest;
  const toPoints = (/** @type {Sample[]} */ points, /** @type {"used" | "limit"} */ measure) =>
    points.map((sample) => `${toX(sample.millis).toFixed(1)},${toY(sample[measure]).toFixed(1)}`).join(" ");

  const description = `${format.capitalised(resource)} used went from ${formatAmount(first.used)} at ${format.time(first.millis)} to ${formatAmount(latest.used)} now`;
  const svg = svgElement("svg", { width, height: HEIGHT_PX, role: "img", "aria-label": description });
  for (const amount of gridAmounts(highest, base)) {
    const y = toY(amount);
    svg.append(svgElement("line", { class: "grid", x1: left, x2: right, y1: y, y2: y }));
    svg.append(svgElement("text", { x: left - 8, y: y + 4, "text-anchor": "end" }, formatAmount(amount)));
  }
  const intervalCount = Math.max(1, Math.floor((right - left) / TIME_LABEL_SPACING_PX));
  let previousLabel = "";
  for (let index = 0; index <= intervalCount; index++) {
    const millis = first.millis + (spanMillis * index) / intervalCount;
    const label = format.time(millis);
    let anchor = "middle";
    if (index === 0) anchor = "start";
    if (index === intervalCount) anchor = "end";
    if (label !== previousLabel)
      svg.append(svgElement("text", { x: toX(millis), y: HEIGHT_PX - 6, "text-anchor": anchor }, label));
    previousLabel = label;
  }

  const usedPoints = toPoints(samples, "used");
  const marker = svgElement("circle", { class: "marker", r: 3.5, cx: toX(latest.millis), cy: toY(latest.used) });
  svg.append(
    svgElement("polygon", { class: "area", points: `${left},${bottom} ${usedPoints} ${toX(latest.millis)},${bottom}` }),
    svgElement("polyline", { class: "limit", points: toPoints([...samples, forecast ?? latest], "limit") }),
    svgElement("polyline", { class: "used", points: usedPoints }),
  );
  if (forecast) svg.append(svgElement("polyline", { class: "forecast", points: toPoints([latest, forecast], "used") }));
  svg.append(marker);

  const pointAt = (/** @type {Sample} */ sample) => {
    marker.setAttribute("cx", String(toX(sample.millis)));
    marker.setAttribute("cy", String(toY(sample.used)));
    onPoint(sample);
  };
  svg.addEventListener("pointermove", ({ clientX }) => {
    const pointerX = clientX - svg.getBoundingClientRect().left;
    const distanceTo = (/** @type {Sample} */ sample) => Math.abs(toX(sample.millis) - pointerX);
    pointAt(samples.reduce((nearest, sample) => (distanceTo(sample) < distanceTo(nearest) ? sample : nearest)));
  });
  svg.addEventListener("pointerleave", () => pointAt(latest));
  return svg;
}

/**
 * Draws a plot with its legend. The plot is drawn again whenever its width changes.
 * @param {Series} series
 * @param {AbortSignal} signal stops the redrawing
 * @returns {HTMLElement}
 */
export function renderPlot(series, signal) {
  const { resource, samples, forecast, formatAmount } = series;
  const readout = element("span", { class: "readout" });
  const showSample = (/** @type {Sample} */ { millis, used, limit }) =>
    setChildren(readout, `${format.time(millis)}: ${formatAmount(used)} of ${formatAmount(limit)}`);
  showSample(samples[samples.length - 1]);
  const legend = element(
    "figcaption",
    {},
    element("span", { class: "key used" }, `${resource} used`),
    element("span", { class: "key limit" }, "full"),
    forecast && element("span", { class: "key forecast" }, "forecast"),
    readout,
  );

  const canvas = element("div");
  canvas.style.height = `${HEIGHT_PX}px`;
  const observer = new ResizeObserver(() => {
    if (canvas.clientWidth > 0) setChildren(canvas, drawSeries(series, canvas.clientWidth, showSample));
  });
  observer.observe(canvas);
  signal.addEventListener("abort", () => observer.disconnect());
  return element("figure", { class: "plot" }, canvas, legend);
}
