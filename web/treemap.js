// Draws a treemap: nested rectangles whose areas are proportional to their sizes in bytes.
// The layout is the squarified method of Bruls, Huizing and van Wijk, which keeps rectangles nearly square.

import { element, setChildren } from "./dom.js";
import * as format from "./format.js";

/**
 * One item of the treemap. A remainder tile stands for whatever has no tile of its own, and is drawn in grey.
 * @typedef {{name: string, bytes: number, files: number, url?: string, isRemainder?: boolean, children?: Tile[]}} Tile
 */
/** @typedef {{x: number, y: number, width: number, height: number}} Rect */

const TILE_HUES = [258, 175, 70, 330, 215, 140, 30, 295, 105, 5];
const TITLE_HEIGHT_PX = 26;
const MIN_TILE_SIDE_PX = 3;

/**
 * For each arrow key, a function that measures the gap from one tile to another in that direction.
 * The gap is negative if the second tile does not lie in that direction.
 * @type {Record<string, ((from: DOMRect, to: DOMRect) => number) | undefined>}
 */
const GAP_BY_ARROW_KEY = {
  ArrowLeft: (from, to) => from.left - to.right,
  ArrowRight: (from, to) => to.left - from.right,
  ArrowUp: (from, to) => from.top - to.bottom,
  ArrowDown: (from, to) => to.top - from.bottom,
};
/** When an arrow key picks the next tile, a pixel in its direction counts as much as this many sideways. */
const GAP_WEIGHT = 8;

/**
 * Returns the hue for the tile at a position in the order of size. The list beside the treemap uses the same.
 * @param {number} rank
 * @returns {string}
 */
export function hueForRank(rank) {
  return String(TILE_HUES[rank % TILE_HUES.length]);
}

/**
 * Draws the name of a tile. If a whole path does not fit, it loses its start, which many paths share.
 * @param {string} name
 * @returns {HTMLElement}
 */
export function renderTileName(name) {
  const text = element("bdi", { dir: "ltr" }, format.escaped(name));
  return element("b", { class: name.startsWith("/") && "cut-at-start" }, text);
}

/**
 * @param {number[]} values
 * @returns {number}
 */
function sum(values) {
  return values.reduce((total, value) => total + value, 0);
}

/**
 * Returns the aspect ratio of the least square rectangle in a strip of the given length.
 * @param {number[]} areas
 * @param {number} stripLength
 * @returns {number}
 */
function worstAspectRatio(areas, stripLength) {
  const squareArea = (sum(areas) / stripLength) ** 2;
  return Math.max(Math.max(...areas) / squareArea, squareArea / Math.min(...areas));
}

/**
 * Returns the areas of the next strip. The strip takes areas for as long as that makes its rectangles no less square.
 * @param {number[]} areas the areas that are not placed yet
 * @param {number} stripLength
 * @returns {number[]}
 */
function takeStrip(areas, stripLength) {
  let strip = areas.slice(0, 1);
  while (strip.length < areas.length) {
    const extended = areas.slice(0, strip.length + 1);
    const isNoWorse = worstAspectRatio(extended, stripLength) <= worstAspectRatio(strip, stripLength);
    if (!isNoWorse) break;
    strip = extended;
  }
  return strip;
}

/**
 * Divides a rectangle into one rectangle for each size. It lays strips along the shorter side of the free space.
 * @param {number[]} sizes must all be above zero
 * @param {Rect} bounds
 * @returns {Rect[]}
 */
function squarify(sizes, bounds) {
  const scale = (bounds.width * bounds.height) / sum(sizes);
  const areas = sizes.map((size) => size * scale);
  const free = { ...bounds };
  /** @type {Rect[]} */
  const rects = [];
  while (rects.length < areas.length) {
    const isColumn = free.width >= free.height;
    const stripLength = Math.min(free.width, free.height);
    const strip = takeStrip(areas.slice(rects.length), stripLength);
    const thickness = sum(strip) / stripLength;
    let offset = 0;
    for (const area of strip) {
      const length = area / thickness;
      if (isColumn) {
        rects.push({ x: free.x, y: free.y + offset, width: thickness, height: length });
      } else {
        rects.push({ x: free.x + offset, y: free.y, width: length, height: thickness });
      }
      offset += length;
    }
    if (isColumn) {
      free.x += thickness;
      free.width -= thickness;
    } else {
      free.y += thickness;
      free.height -= thickness;
    }
  }
  return rects;
}

/**
 * Draws one tile, with as much of its name, its size and its children as fits.
 * @param {Tile} tile
 * @param {Rect} rect
 * @param {boolean} isNested
 * @returns {HTMLElement}
 */
function renderTile({ name, bytes, files, url, isRemainder, children }, { x, y, width, height }, isNested) {
  const fitsName = width > 46 && height > 22;
  const fitsSize = width > 76 && height > 42;
  const fitsChildren = width > 90 && height > 70;

  const title = `${format.escaped(name)}\n${format.bytes(bytes)} in ${format.count(files, "file")}`;
  const link = element(
    "a",
    { href: url, title, "aria-label": title, tabindex: isNested && "-1" },
    fitsName && renderTileName(name),
    fitsSize && " ",
    fitsSize && element("span", {}, format.bytes(bytes)),
  );
  const childBounds = { x: 2, y: TITLE_HEIGHT_PX, width: width - 6, height: height - TITLE_HEIGHT_PX - 4 };
  const childElements = children && fitsChildren ? renderTiles(children, childBounds, true) : [];

  const box = element("div", { class: isNested ? "tile inner" : "tile outer" }, link, ...childElements);
  if (isRemainder) box.classList.add("rest");
  if (childElements.length > 0) box.classList.add("parent");
  // A margin of one pixel on each side separates neighbouring tiles.
  box.style.left = `${x + 1}px`;
  box.style.top = `${y + 1}px`;
  box.style.width = `${width - 2}px`;
  box.style.height = `${height - 2}px`;
  return box;
}

/**
 * Lays out tiles within a rectangle, and draws those that are large enough to see.
 * @param {Tile[]} tiles
 * @param {Rect} bounds
 * @param {boolean} isNested
 * @returns {HTMLElement[]}
 */
function renderTiles(tiles, bounds, isNested) {
  const nonEmpty = tiles.filter((tile) => tile.bytes > 0);
  const sizes = nonEmpty.map((tile) => tile.bytes);
  const boxes = [];
  for (const [rank, rect] of squarify(sizes, bounds).entries()) {
    if (rect.width < MIN_TILE_SIDE_PX || rect.height < MIN_TILE_SIDE_PX) continue;
    const box = renderTile(nonEmpty[rank], rect, isNested);
    if (!isNested) box.style.setProperty("--hue", hueForRank(rank));
    boxes.push(box);
  }
  return boxes;
}

/**
 * Moves the focus to the nearest tile in the direction of an arrow key, or to the first tile if none has it.
 * @param {HTMLElement} treemap
 * @param {KeyboardEvent} event
 */
function moveFocus(treemap, event) {
  const gapBetween = GAP_BY_ARROW_KEY[event.key];
  if (!gapBetween || event.altKey || event.target instanceof HTMLInputElement) return;
  event.preventDefault();

  const links = /** @type {HTMLElement[]} */ ([...treemap.querySelectorAll(".outer > a[href]")]);
  const focused = links.find((link) => link === document.activeElement);
  if (!focused) {
    links[0]?.focus();
    return;
  }

  const from = focused.getBoundingClientRect();
  const isHorizontal = event.key === "ArrowLeft" || event.key === "ArrowRight";
  let nearest;
  let nearestDistance = Infinity;
  for (const link of links) {
    const to = link.getBoundingClientRect();
    const gap = gapBetween(from, to);
    const sideways = isHorizontal ? Math.abs(to.top - from.top) : Math.abs(to.left - from.left);
    const distance = GAP_WEIGHT * gap + sideways;
    if (gap >= 0 && distance < nearestDistance) {
      nearest = link;
      nearestDistance = distance;
    }
  }
  nearest?.focus();
}

/**
 * Draws a treemap that lays itself out again whenever its size changes.
 * @param {Tile[]} tiles the largest first
 * @param {AbortSignal} signal removes the treemap's listeners when it aborts
 * @returns {HTMLElement}
 */
export function renderTreemap(tiles, signal) {
  const treemap = element("div", { class: "treemap", role: "group", "aria-label": "Usage, as tiles" });
  const observer = new ResizeObserver(() => {
    const bounds = { x: 0, y: 0, width: treemap.clientWidth, height: treemap.clientHeight };
    setChildren(treemap, ...renderTiles(tiles, bounds, false));
  });
  observer.observe(treemap);
  signal.addEventListener("abort", () => observer.disconnect());

  const handleKeyDown = (/** @type {KeyboardEvent} */ event) => {
    if (treemap.isConnected) moveFocus(treemap, event);
  };
  addEventListener("keydown", handleKeyDown, { signal });
  return treemap;
}
