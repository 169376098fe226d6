// Watches which members are up, and shows that in the header's badge.
//
// Each check calls every member, so checks never overlap, and none is made while the tab is hidden.

import { fetchRows } from "./api.js";
import * as format from "./format.js";
import { UnauthorizedError, currentToken } from "./token.js";

/** @typedef {{members: import("./api.js").Row[]} | {error: unknown}} MemberCheck The outcome of one check. */

const CHECK_INTERVAL_MILLIS = 2000;
/** A large fleet is checked less often, so that an open tab causes at most this many calls a second. */
const MAX_MEMBERS_CALLED_PER_SECOND = 50;

const badge = /** @type {HTMLElement} */ (document.querySelector("#health"));

/** @param {MemberCheck} check */
function updateBadge(check) {
  badge.hidden = false;
  if ("error" in check) {
    badge.textContent = "No answer from the node";
    badge.className = "pill bad";
    return;
  }
  const total = check.members.length;
  const down = check.members.filter((member) => member.state === "down");
  if (down.length === 0) {
    badge.textContent = `${total} of ${total} up`;
    badge.className = "pill good";
  } else {
    const names = down.map((member) => member.node).join(", ");
    badge.textContent = `${down.length} of ${total} down: ${format.escaped(names)}`;
    badge.className = "pill bad";
  }
}

/**
 * Checks the members now and at intervals, for as long as the tab is visible and has a token.
 * @param {(check: MemberCheck) => void} onCheck
 * @returns {() => void} a function that starts the checks again if they have stopped
 */
export function watchMembers(onCheck) {
  const neverAborted = new AbortController().signal;
  let isWatching = false;

  const checkAndSchedule = async () => {
    isWatching = !document.hidden && currentToken() !== null;
    if (!isWatching) return;
    /** @type {MemberCheck} */
    const check = await fetchRows("status", neverAborted).then(
      (members) => ({ members }),
      (error) => ({ error }),
    );
    const memberCount = "members" in check ? check.members.length : 0;
    setTimeout(checkAndSchedule, Math.max(CHECK_INTERVAL_MILLIS, (1000 * memberCount) / MAX_MEMBERS_CALLED_PER_SECOND));
    if ("error" in check && check.error instanceof UnauthorizedError) return;
    updateBadge(check);
    onCheck(check);
  };
  const resume = () => {
    if (!currentToken()) badge.hidden = true;
    if (!isWatching) checkAndSchedule();
  };
  document.addEventListener("visibilitychange", resume);
  return resume;
}
