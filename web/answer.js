// Draws the banner above an answer, which says which nodes answered, what is missing, and how old and
// how exact the answer is.

import { isFinal } from "./api.js";
import { element, foldedList, viewLink } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./api.js").Answer} Answer */

const MAX_CAVEATS_SHOWN = 8;
const MAX_MOUNTS_LISTED = 1000;

/**
 * Returns a sentence for each node that is missing from the answer. Those that are down come first.
 * @param {Answer} answer
 * @returns {string[]}
 */
function describeMissingNodes({ nodes, route }) {
  const unreachable = nodes.filter((node) => node.status === "unreachable");
  const timedOut = nodes.filter((node) => node.status === "timed-out");
  // In a running estimate, which has no route, "timed-out" only means that the node has not reported yet.
  const timeoutWords = route?.length ? "timed out" : "is not counted";
  return [
    ...unreachable.map(({ name, reason }) => `${name} is unreachable: ${reason}`),
    ...timedOut.map(({ name, reason }) => `${name} ${timeoutWords}: ${reason}`),
  ];
}

/**
 * Returns a sentence for each path that a node could not read. Mounts that hang come first.
 * @param {Answer} answer
 * @returns {string[]}
 */
function describeUnreadablePaths({ nodes }) {
  const hung = [];
  const others = [];
  for (const { name, unreadable = 0, problems = [] } of nodes) {
    for (const { path, reason } of problems) {
      const sentence = `${name} could not read ${path}: ${reason}`;
      if (reason.includes("not responding")) {
        hung.push(sentence);
      } else {
        others.push(sentence);
      }
    }
    const unnamedCount = unreadable - problems.length;
    if (unnamedCount > 0) others.push(`${name} could not read ${format.count(unnamedCount, "other path")}`);
  }
  return [...hung, ...others];
}

/**
 * Lists the mounts and snapshots that the query did not enter, each as a link to its own usage.
 * @param {Answer} answer
 * @returns {HTMLElement | null} null if there are none
 */
function renderNotEntered({ nodes }) {
  const mounts = nodes.flatMap((node) => (node.not_entered ?? []).map((mount) => ({ node: node.name, ...mount })));
  const unnamedCount = nodes.reduce((total, node) => total + (node.not_entered_unnamed ?? 0), 0);
  const count = mounts.length + unnamedCount;
  if (count === 0) return null;

  const items = mounts.slice(0, MAX_MOUNTS_LISTED).map(({ node, path, reason }) => {
    const link = viewLink(format.escaped(`${node}:${path}`), "usage", { node, path });
    return element("li", {}, link, format.escaped(`: ${reason}`));
  });
  if (count > items.length) items.push(element("li", {}, `${format.number(count - items.length)} more are not named`));
  const summary = count === 1 ? "1 mount or snapshot" : `${format.number(count)} mounts or snapshots`;
  return element(
    "details",
    {},
    element("summary", {}, `Not entered: ${summary}`),
    element("ul", {}, ...items),
    "To include one, follow its link, add it as a root, or for a local disk start its node with --cross-mounts.",
  );
}

/**
 * Chooses the label of the banner's badge, and the CSS class that colours it.
 * @param {Answer} answer
 * @param {string} inexactLabel
 * @returns {{tone: string, label: string}}
 */
function chooseBadge(answer, inexactLabel) {
  if (!isFinal(answer)) return { tone: "working", label: "Estimating" };
  if (!answer.complete) return { tone: "bad", label: "Partial answer" };
  if (answer.exact) return { tone: "good", label: "Exact" };
  const hasIntervals = answer.intervals?.some((row) => row.some(Boolean));
  return { tone: "unsure", label: hasIntervals ? "Estimate, with 95% confidence" : inexactLabel };
}

/**
 * Says how old the answer may be. A node that its summary ruled out may have gained a match since, so
 * the age of that summary counts like the age of a catalog.
 * @param {import("./api.js").NodeReport[]} nodes
 * @returns {string | null} null if everything was read from the disks
 */
function describeAge(nodes) {
  const fromCatalogs = nodes.filter((node) => node.status === "answered" && node.source === "catalog");
  const ruledOut = nodes.filter((node) => node.status === "skipped" && node.age_seconds !== undefined);
  const sources = [];
  if (fromCatalogs.length > 0) sources.push("catalogs");
  if (ruledOut.length > 0) sources.push("summaries");
  if (sources.length === 0) return null;
  const ages = [...fromCatalogs, ...ruledOut].map((node) => node.age_seconds ?? 0);
  return `from ${sources.join(" and ")} at most ${format.duration(Math.max(...ages))} old`;
}

/**
 * Returns one line that says how many nodes answered, from what, when and how quickly.
 * @param {Answer} answer
 * @returns {string}
 */
function describeSources({ nodes, cost }) {
  const answered = nodes.filter((node) => node.status === "answered");
  const skipped = nodes.filter((node) => node.status === "skipped");
  const ruledOutCount = skipped.filter((node) => node.age_seconds !== undefined).length;
  const age = describeAge(nodes);

  const parts = [`${answered.length} of ${format.count(nodes.length, "node")} answered`];
  if (ruledOutCount > 0) parts.push(`${ruledOutCount} ruled out`);
  if (skipped.length > ruledOutCount) parts.push(`${skipped.length - ruledOutCount} not needed`);
  if (age) parts.push(age);
  if (cost.dirs_read === 1) parts.push("1 directory read live");
  if (cost.dirs_read > 1) parts.push(`${format.number(cost.dirs_read)} directories read live`);
  // The page may stay open for hours, and the age is only true of this moment.
  parts.push(`in ${format.duration(cost.millis / 1000)}, at ${new Date().toLocaleTimeString("sv")}`);
  return parts.join(" · ");
}

/**
 * Draws the lists under the banner: the missing nodes, the unreadable paths, then warnings and hints.
 * @param {Answer} answer
 * @returns {HTMLElement[]}
 */
function renderCaveats(answer) {
  const missingNodes = describeMissingNodes(answer);
  const warnings = new Set(answer.nodes.flatMap((node) => node.warnings ?? []));
  const lists = [
    // A node that is down is never folded away. Many nodes may be late for a running estimate.
    { lines: missingNodes, maxShown: isFinal(answer) ? missingNodes.length : MAX_CAVEATS_SHOWN },
    { lines: describeUnreadablePaths(answer), maxShown: MAX_CAVEATS_SHOWN },
    { lines: [...warnings].map((warning) => `Warning: ${warning}`), maxShown: MAX_CAVEATS_SHOWN },
    { lines: (answer.hints ?? []).map((hint) => `Hint: ${hint}`), maxShown: MAX_CAVEATS_SHOWN },
  ];
  const nonEmpty = lists.filter(({ lines }) => lines.length > 0);
  return nonEmpty.map(({ lines, maxShown }) => foldedList(lines.map(format.escaped), maxShown));
}

/**
 * Draws the banner that says which nodes answered, what is missing and how exact the answer is.
 * @param {Answer} answer
 * @param {string} [inexactLabel] the badge for an answer that is neither exact nor an estimate
 * @returns {HTMLElement}
 */
export function renderStatusBanner(answer, inexactLabel = "Not everything was read") {
  const { tone, label } = chooseBadge(answer, inexactLabel);
  return element(
    "div",
    { class: `trust ${tone}`, role: tone === "bad" ? "alert" : "status" },
    element("span", { class: `pill ${tone}` }, label),
    element("span", {}, describeSources(answer)),
    viewLink("Route", "fleet"),
    ...renderCaveats(answer),
    renderNotEntered(answer),
  );
}

/**
 * Draws the banner only if something qualifies the answer. It is for the lesser answers of a view.
 * @param {Answer} answer
 * @returns {HTMLElement | null}
 */
export function renderBannerIfQualified(answer) {
  const hasWarnings = answer.nodes.some((node) => node.warnings);
  return answer.complete && answer.exact && !hasWarnings ? null : renderStatusBanner(answer);
}
