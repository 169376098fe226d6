// The page's entry point. It shows the view that the URL names, keeps the health badge in the
// header current, and handles the keyboard shortcuts that work in every view.

import { UnauthorizedError, fetchRows, saveTokenFromUrl } from "./api.js";
import { element, setChildren, viewUrl } from "./dom.js";
import { showFleetView } from "./fleet.js";
import { showGrowthView } from "./growth.js";
import { showSearchView } from "./search.js";
import { showSimilarView } from "./similar.js";
import { showSqlView } from "./sql.js";
import { showUsageView } from "./usage.js";

/** @typedef {{name: string, title: string, show: (context: import("./api.js").ViewContext) => Promise<void>}} View */

/** @type {View[]} The views in the order of their number keys. The first is the default. */
const VIEWS = [
  { name: "usage", title: "Usage", show: showUsageView },
  { name: "search", title: "Search", show: showSearchView },
  { name: "similar", title: "Similar", show: showSimilarView },
  { name: "growth", title: "Growth", show: showGrowthView },
  { name: "sql", title: "SQL", show: showSqlView },
  { name: "fleet", title: "Fleet", show: showFleetView },
];
const HEALTH_REFRESH_MILLIS = 15_000;

const nav = /** @type {HTMLElement} */ (document.querySelector("nav"));
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
const healthBadge = /** @type {HTMLElement} */ (document.querySelector("#health"));

/** Aborts the requests of the current view when the user leaves it. */
let viewAbort = new AbortController();

/**
 * Draws the card that tells a visitor with no valid token how to get one.
 * @returns {HTMLElement}
 */
function renderTokenHelp() {
  const instructions = element(
    "p",
    {},
    "Run ",
    element("code", {}, "glance web"),
    " on this node, and open the link that it prints. You will see what you may see there.",
  );
  return element("div", { class: "card welcome" }, element("h1", {}, "You need a link"), instructions);
}

/**
 * Updates the window's title and the navigation bar for the current view.
 * @param {View} current
 */
function updateNavigation(current) {
  document.title = `${current.title} · Glance`;
  const links = VIEWS.map((view) =>
    element("a", { href: viewUrl(view.name), "aria-current": view === current && "page" }, view.title),
  );
  setChildren(nav, ...links);
}

/** Shows the view that the URL names, in place of the current one. */
async function showCurrentView() {
  saveTokenFromUrl();
  viewAbort.abort();
  viewAbort = new AbortController();

  const [, viewName = "", query = ""] = /^#\/(\w+)\??(.*)/s.exec(location.hash) ?? [];
  const view = VIEWS.find(({ name }) => name === viewName) ?? VIEWS[0];
  const params = Object.fromEntries(new URLSearchParams(query));
  updateNavigation(view);

  // Each view draws in a new container, so a late answer for an earlier view never reaches the screen.
  const container = element("div", { class: "stack", "aria-busy": "true", "data-at": location.hash });
  setChildren(main, container);
  main.focus({ preventScroll: true });
  try {
    await view.show({ params, container, signal: viewAbort.signal });
    sessionStorage.removeItem("wanted");
  } catch (error) {
    if (error instanceof UnauthorizedError) {
      // The page returns to this URL once the user has opened a link with a token.
      sessionStorage.setItem("wanted", location.hash);
      setChildren(container, renderTokenHelp());
    } else {
      const message = error instanceof Error ? error.message : String(error);
      container.append(element("p", { class: "failure", role: "alert" }, message));
    }
  }
  container.removeAttribute("aria-busy");

  const isAnswerPartial = container.querySelector(".trust.bad") !== null;
  if (healthBadge.hidden || view.name === "fleet" || isAnswerPartial) await updateHealthBadge();
}

/** Shows in the header how many members are up. */
async function updateHealthBadge() {
  if (document.hidden || !localStorage.getItem("token")) return;
  const members = await fetchRows("status", null).catch(() => []);
  const downCount = members.filter((member) => member.state === "down").length;
  if (members.length === 0) {
    healthBadge.textContent = "No answer from the node";
    healthBadge.className = "pill bad";
  } else if (downCount > 0) {
    healthBadge.textContent = `${downCount} of ${members.length} down`;
    healthBadge.className = "pill bad";
  } else {
    healthBadge.textContent = `${members.length} of ${members.length} up`;
    healthBadge.className = "pill good";
  }
  healthBadge.hidden = false;
}

/**
 * Returns the URL that a shortcut key opens, if the key is a shortcut.
 * @param {string} key
 * @returns {string | null | undefined}
 */
function shortcutUrl(key) {
  if (key === "Backspace") return main.querySelector("a[rel=up]")?.getAttribute("href");
  if (key === "/") return viewUrl("search");
  const view = VIEWS[Number(key) - 1];
  return view && viewUrl(view.name);
}

/** @param {KeyboardEvent} event */
function handleKeyDown(event) {
  const isTyping = event.target instanceof HTMLInputElement || event.target instanceof HTMLTextAreaElement;
  if (isTyping && event.key === "Escape") main.focus();
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey) return;
  const url = shortcutUrl(event.key);
  if (!url) return;
  event.preventDefault();
  location.hash = url;
}

addEventListener("hashchange", showCurrentView);
addEventListener("keydown", handleKeyDown);
setInterval(updateHealthBadge, HEALTH_REFRESH_MILLIS);
await showCurrentView();
