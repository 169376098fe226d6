// The page's entry point. It shows the view that the URL names, draws it again when a member goes
// down or comes back, and handles the keyboard shortcuts that work in every view.

import { showDisksView } from "./disks.js";
import { element, reloadView, setChildren, viewUrl } from "./dom.js";
import { renderFailure } from "./failure.js";
import { showFleetView } from "./fleet.js";
import { rememberFocus } from "./focus.js";
import { showGrowthView } from "./growth.js";
import { watchMembers } from "./members.js";
import { showSearchView } from "./search.js";
import { showSimilarView } from "./similar.js";
import { showSqlView } from "./sql.js";
import { lacksTimeZone, withBrowserTimeZone } from "./time-zone.js";
import { currentToken, renderTokenHelp, saveTokenFromUrl } from "./token.js";
import { showUsageView } from "./usage.js";

/**
 * @typedef {import("./api.js").ViewContext} ViewContext
 * @typedef {{name: string, title: string, show: (context: ViewContext) => Promise<void>, followsMembers?: boolean}} View
 */

/** @type {View[]} The views in the order of their number keys, from 0. The first is the default. */
const VIEWS = [
  { name: "disks", title: "Disks", show: showDisksView, followsMembers: true },
  { name: "usage", title: "Usage", show: showUsageView, followsMembers: true },
  { name: "search", title: "Search", show: showSearchView },
  { name: "similar", title: "Similar", show: showSimilarView },
  { name: "growth", title: "Growth", show: showGrowthView },
  { name: "sql", title: "SQL", show: showSqlView },
  { name: "fleet", title: "Fleet", show: showFleetView, followsMembers: true },
];

const nav = /** @type {HTMLElement} */ (document.querySelector("nav"));
const main = /** @type {HTMLElement} */ (document.querySelector("main"));

/** Aborts the requests of the view that is on the screen. */
let viewAbort = new AbortController();
/** Aborts the requests of a view that is being drawn off the screen, to replace that one. */
let refreshAbort = new AbortController();
/** @type {View | undefined} */
let shownView;
/** @type {string | undefined} Each member's state at the last check, or "" if that check failed. */
let lastMemberStates;

/**
 * Returns the view that the URL names, and its parameters.
 * @returns {{view: View, params: ViewContext["params"]}}
 */
function parseUrl() {
  const [, viewName = "", query = ""] = /^#\/(\w+)\??(.*)/s.exec(location.hash) ?? [];
  const view = VIEWS.find(({ name }) => name === viewName) ?? VIEWS[0];
  return { view, params: Object.fromEntries(new URLSearchParams(query)) };
}

/**
 * Updates the window's title and the navigation bar for the current view.
 * @param {View} current
 */
function updateNavigation(current) {
  document.title = `${current.title} · Glance`;
  for (const [index, link] of [...nav.children].entries()) {
    link.ariaCurrent = VIEWS[index] === current ? "page" : null;
  }
}

/**
 * Creates the element that a view draws in. Each view has a new one, so a late answer for an earlier
 * view never reaches the screen.
 * @returns {HTMLElement}
 */
function createContainer() {
  return element("div", { class: "stack", "aria-busy": "true", "data-at": location.hash });
}

/**
 * Draws the view that the URL names, or the reason why it cannot be drawn.
 * @param {HTMLElement} container
 * @param {AbortSignal} signal
 */
async function drawView(container, signal) {
  const { view, params } = parseUrl();
  try {
    if (currentToken()) {
      sessionStorage.removeItem("wanted");
      await view.show({ params, container, signal });
    } else {
      // The page returns to this URL once the user has opened a link with a token.
      sessionStorage.setItem("wanted", location.hash);
      setChildren(container, renderTokenHelp());
    }
  } catch (error) {
    // A running estimate will never be finished now, so it must not stay on the screen.
    container.querySelector(".results:has(.trust.working)")?.remove();
    container.append(renderFailure(error, reloadView, params.sql ?? params.where));
  }
  container.removeAttribute("aria-busy");
}

/** Shows the view that the URL names, in place of the current one. */
async function showCurrentView() {
  saveTokenFromUrl();
  const { view, params } = parseUrl();
  if (lacksTimeZone(params)) history.replaceState(null, "", viewUrl(view.name, withBrowserTimeZone(params)));
  viewAbort.abort();
  refreshAbort.abort();
  viewAbort = new AbortController();
  const { signal } = viewAbort;

  const restoreFocus = view === shownView ? rememberFocus(main) : () => {};
  shownView = view;
  updateNavigation(view);
  const container = createContainer();
  setChildren(main, container);
  main.focus({ preventScroll: true });
  const drawing = drawView(container, signal);
  // A view draws its form at once, and its other controls when the answer has come.
  restoreFocus();
  resumeWatchingMembers();
  await drawing;
  if (!signal.aborted) restoreFocus();
}

/** Draws the current view again off the screen, and then shows it, so that the page does not flicker. */
async function refreshCurrentView() {
  refreshAbort.abort();
  const abort = new AbortController();
  refreshAbort = abort;
  const container = createContainer();
  await drawView(container, abort.signal);
  if (abort.signal.aborted) return;
  if (container.dataset.at !== location.hash) {
    // The user has selected another disk meanwhile.
    await refreshCurrentView();
    return;
  }
  viewAbort.abort();
  viewAbort = abort;
  refreshAbort = new AbortController();
  const restoreFocus = rememberFocus(main);
  setChildren(main, container);
  restoreFocus();
}

/** @param {import("./members.js").MemberCheck} check */
function handleMemberCheck(check) {
  const members = "members" in check ? check.members : [];
  const states = members.map(({ node, state }) => `${node} ${state}`).join();
  const hasChanged = lastMemberStates !== undefined && states !== lastMemberStates;
  lastMemberStates = states;
  if (!hasChanged || !shownView?.followsMembers) return;
  if ("members" in check) {
    refreshCurrentView();
  } else if (!main.querySelector("[aria-busy], .failure")) {
    main.firstElementChild?.prepend(renderFailure(check.error, reloadView));
  }
}

/**
 * Returns the URL that a shortcut key opens, if the key is a shortcut.
 * @param {string} key
 * @returns {string | null | undefined}
 */
function shortcutUrl(key) {
  if (key === "Backspace") return main.querySelector("a[rel=up]")?.getAttribute("href");
  if (key === "/") return viewUrl("search");
  const view = /^\d$/.test(key) ? VIEWS[Number(key)] : undefined;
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

/**
 * Shows the view once the user has opened a link with a token in another tab.
 * @param {StorageEvent} event
 */
function handleStorageChange({ key, oldValue, newValue }) {
  const hasGainedOrLostToken = key === "token" && (oldValue === null || newValue === null);
  if (hasGainedOrLostToken) showCurrentView();
}

const resumeWatchingMembers = watchMembers(handleMemberCheck);
setChildren(nav, ...VIEWS.map((view) => element("a", { href: viewUrl(view.name) }, view.title)));
addEventListener("hashchange", showCurrentView);
addEventListener("keydown", handleKeyDown);
addEventListener("storage", handleStorageChange);
await showCurrentView();
