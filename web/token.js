// Keeps the auth token. It arrives in a link from `glance web`, and lives in the browser's local storage.

import { element, reloadView } from "./dom.js";

/** Matches the token in a URL's query or fragment, with the separator before it. */
const TOKEN_PARAMETER = /[#?&]token=([^&#]*)/g;

/** The error for a page that has no auth token, or whose token the node has rejected. */
export class UnauthorizedError extends Error {}

/** @returns {string | null} */
export function currentToken() {
  return localStorage.getItem("token");
}

/**
 * Removes every token from the query or the fragment of a URL.
 * @param {string} part starts with `?` or `#`, or is empty
 * @returns {string}
 */
function withoutTokens(part) {
  // If the token was the first parameter, the next one takes over its separator.
  const rest = part.replace(/([#?])token=[^&#]*&/g, "$1");
  return rest.replace(TOKEN_PARAMETER, "");
}

/** Moves the auth token from the address bar to local storage, so that the page's URLs are safe to share. */
export function saveTokenFromUrl() {
  const token = [...(location.search + location.hash).matchAll(TOKEN_PARAMETER)].at(-1)?.[1];
  if (token === undefined) return;
  // A token has only these characters. What follows them is punctuation that was copied with the link.
  localStorage.setItem("token", /^[\w-]+/.exec(token)?.[0] ?? "invalid");
  localStorage.removeItem("token-was-rejected");

  // If the user tried to open a view before they had a token, the page returns to that view.
  const linkedView = withoutTokens(location.hash);
  const view = linkedView.startsWith("#/") ? linkedView : sessionStorage.getItem("wanted") || "#/disks";
  history.replaceState(null, "", location.pathname + withoutTokens(location.search) + view);
}

/**
 * Forgets a token that the node has rejected, and replaces the current view with the reason.
 * @param {string} token
 */
export function discardRejectedToken(token) {
  // Another tab may have saved a new token while the request was under way.
  if (currentToken() === token) {
    localStorage.removeItem("token");
    localStorage.setItem("token-was-rejected", "true");
  }
  reloadView();
}

/**
 * Draws the card that tells a visitor with no valid token how to get one.
 * @returns {HTMLElement}
 */
export function renderTokenHelp() {
  const wasRejected = localStorage.getItem("token-was-rejected") !== null;
  return element(
    "div",
    { class: "card welcome", role: "alert" },
    element("h1", {}, wasRejected ? "Your link no longer works" : "You need a link"),
    wasRejected && element("p", {}, "It has expired, was revoked, or was made by another node."),
    element(
      "p",
      {},
      "Run ",
      element("code", {}, "glance web"),
      " on this node, and open the link that it prints. The page then shows what your user may see.",
    ),
  );
}
