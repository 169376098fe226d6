// Shows why a request failed, with a button that tries it again, or with a caret under the fault in SQL.

import { button, element, setChildren } from "./dom.js";
import * as format from "./format.js";

/** Matches the node's message for a fault in SQL. An excerpt and a caret follow on the next lines. */
const SQL_FAULT = /^(?:--where: )?line (\d+), column (\d+): (.*)\n.*\n *\^$/s;
const EXCERPT_CHARACTERS_PER_SIDE = 60;

/**
 * Turns one of the node's messages, which are written to follow "glance: ", into a sentence.
 * @param {string} message
 * @returns {string}
 */
function toSentence(message) {
  const text = message.split("\n").map(format.escaped).join("\n");
  // Only a plain English word is capitalised, because a path or a name would then be another one.
  const capitalised = text.replace(/^(no|there|the|this|cannot|give|expected)\b/, format.capitalised);
  return /[.?^]$/.test(capitalised) ? capitalised : `${capitalised}.`;
}

/**
 * Draws one line of SQL with a caret under a character. The caret is attached to that character, so
 * it stays in place in any font, and when the line wraps.
 * @param {string} line
 * @param {number} column counts from 1
 * @returns {HTMLElement}
 */
function renderExcerpt(line, column) {
  const characters = [...line.replace(/\p{Cc}/gu, " ")];
  const offset = Math.min(column - 1, characters.length);
  const before = characters.slice(Math.max(0, offset - EXCERPT_CHARACTERS_PER_SIDE), offset).join("");
  const after = characters.slice(offset + 1, offset + EXCERPT_CHARACTERS_PER_SIDE).join("");
  const caret = element("span", { class: "caret", "aria-hidden": "true" }, "^");
  const fault = element("mark", {}, format.escaped(characters[offset] ?? " "), caret);
  return element("pre", {}, format.escaped(before), fault, format.escaped(after));
}

/**
 * Draws the reason for a failure.
 * @param {unknown} error
 * @param {() => void} retry
 * @param {string} [sql] the statement or condition that the user typed, if the request had one
 * @returns {HTMLElement}
 */
export function renderFailure(error, retry, sql) {
  const message = error instanceof Error ? error.message : String(error);
  const box = element("div", { class: "failure", role: "alert" });
  const [, line, column, reason] = SQL_FAULT.exec(message) ?? [];
  const faultyLine = sql?.split("\n")[Number(line) - 1];
  if (faultyLine === undefined) {
    setChildren(box, element("p", {}, toSentence(message)), button("Try again", retry));
  } else {
    const heading = element("p", {}, `Line ${line}, column ${column}: ${format.escaped(reason)}`);
    setChildren(box, heading, renderExcerpt(faultyLine, Number(column)));
  }
  return box;
}

/**
 * Fills one part of a view from a request of its own. If that fails, the rest of the view stays.
 * @param {HTMLElement} panel
 * @param {string} waitingText
 * @param {() => Promise<import("./dom.js").Child[]>} load
 * @returns {Promise<void>}
 */
export async function fillPanel(panel, waitingText, load) {
  panel.setAttribute("aria-busy", "true");
  setChildren(panel, element("p", { class: "note" }, waitingText));
  try {
    setChildren(panel, ...(await load()));
  } catch (error) {
    const retry = () => fillPanel(panel, waitingText, load);
    setChildren(panel, renderFailure(error, retry));
  }
  panel.removeAttribute("aria-busy");
}
