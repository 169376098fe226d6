// The details of one file system in the Disks view: its figures, the way into its treemap, its
// history, why its space is used, and who is writing to it.

import { renderBannerIfQualified } from "./answer.js";
import { namedRows, runQuery } from "./api.js";
import { renderCauses } from "./disk-causes.js";
import { renderHistory } from "./disk-history.js";
import { renderDiskName } from "./disk-summary.js";
import { button, element, note, setChildren, viewLink, viewUrl } from "./dom.js";
import { fillPanel } from "./failure.js";
import * as format from "./format.js";
import { renderTable } from "./table.js";

/** @typedef {import("./disk-summary.js").Disk} Disk */

const WRITER_WATCH_SECONDS = 3;

/**
 * Draws the sizes of a file system. Those that have no value are left out.
 * @param {Disk} disk
 * @returns {HTMLElement}
 */
function renderFigures({ size, used, available, inodes, inodes_used: inodesUsed, bytes_per_day: bytesPerDay }) {
  const reserved = size - used - available;
  const figures = {
    Used: format.bytes(used),
    Available: format.bytes(available),
    Reserved: reserved > 0 ? format.bytes(reserved) : null,
    Size: format.bytes(size),
    "Inodes used": inodes ? `${format.number(inodesUsed ?? 0)} of ${format.number(inodes)}` : null,
    Trend: bytesPerDay ? `${bytesPerDay > 0 ? "+" : ""}${format.bytes(bytesPerDay)} a day` : null,
  };
  const list = element("dl", { class: "figures" });
  for (const [label, value] of Object.entries(figures)) {
    if (value) list.append(element("div", {}, element("dt", {}, label), element("dd", {}, value)));
  }
  return list;
}

/**
 * Returns the URL of the treemap of a file system, without the others that are mounted within it.
 * @param {Disk} disk
 * @param {Disk[]} allDisks
 * @returns {string}
 */
function treemapUrl({ node, mount }, allDisks) {
  const isWithin = (/** @type {string} */ path, /** @type {string} */ directory) =>
    path !== directory && path.startsWith(directory === "/" ? "/" : `${directory}/`);
  const inner = allDisks
    .filter((other) => other.node === node && isWithin(other.mount, mount))
    .map((other) => other.mount);
  const outermost = inner.filter((path) => !inner.some((other) => isWithin(path, other)));
  return viewUrl("usage", { node, path: mount, except: outermost.join("\n") });
}

/**
 * Draws the links into the files of a file system, or says that Glance does not read them.
 * @param {Disk} disk
 * @param {Disk[]} allDisks
 * @param {import("./api.js").Row[] | null} causes is null if they are unknown
 * @returns {import("./dom.js").Child[]}
 */
function renderWayDown(disk, allDisks, causes) {
  const isCovered = causes === null || causes.some(({ cause, bytes }) => cause === "files" && bytes > 0);
  if (!isCovered) return [note("No root covers files on this disk that you may see, so it has no treemap.")];
  return [
    element("a", { class: "button", href: treemapUrl(disk, allDisks) }, "Open its treemap"),
    viewLink("What grew", "growth", { node: disk.node, path: disk.mount }),
  ];
}

/**
 * Draws a button that watches who writes to a file system. Watching takes seconds, so it waits for a click.
 * @param {import("./dom.js").Params} scope
 * @param {AbortSignal} signal
 * @returns {{watchButton: HTMLElement, panel: HTMLElement}}
 */
function renderWriters(scope, signal) {
  const panel = element("div", { class: "stack" });
  const load = async () => {
    const answer = await runQuery("writers", { ...scope, for: `${WRITER_WATCH_SECONDS}s` }, signal);
    const rows =
      answer.rows.length > 0
        ? renderTable(answer)
        : note(`No file was seen to grow in those ${WRITER_WATCH_SECONDS} seconds.`);
    return [renderBannerIfQualified(answer), rows];
  };
  const watchButton = button(`Watch for ${WRITER_WATCH_SECONDS} seconds`, () => {
    if (!panel.hasAttribute("aria-busy")) fillPanel(panel, "Watching…", load);
  });
  return { watchButton, panel };
}

/**
 * @param {string} title
 * @param {HTMLElement} panel
 * @param {HTMLElement} [control] is shown beside the title
 * @returns {HTMLElement}
 */
function renderSection(title, panel, control) {
  return element(
    "section",
    { class: "card disk-section" },
    element("div", { class: "top" }, element("h3", {}, title), control),
    panel,
  );
}

/**
 * Draws the details of a file system. Each part fills in when its own answer comes.
 * @param {HTMLElement} container
 * @param {Disk} disk
 * @param {Disk[]} allDisks
 * @param {AbortSignal} signal
 */
export function showDiskDetails(container, disk, allDisks, signal) {
  const scope = { node: disk.node, path: disk.mount };
  const wayDown = element("div", { class: "links way-down" });
  const source = [disk.type, disk.device].filter(Boolean).join(" on ");
  const title = element(
    "div",
    {},
    element("h2", {}, renderDiskName(disk)),
    element("small", {}, format.escaped(source)),
  );
  const causesPanel = element("div", { class: "stack" });
  const historyPanel = element("div", { class: "history" });
  const writers = renderWriters(scope, signal);
  setChildren(
    container,
    element(
      "section",
      { class: "card disk-section" },
      element("div", { class: "top" }, title, wayDown),
      renderFigures(disk),
      historyPanel,
    ),
    renderSection("Why it is used", causesPanel),
    renderSection("Who is writing to it", writers.panel, writers.watchButton),
  );

  fillPanel(causesPanel, "Looking for the causes…", async () => {
    setChildren(wayDown, ...renderWayDown(disk, allDisks, null));
    const answer = await runQuery("df", { ...scope, why: "true" }, signal);
    const causes = namedRows(answer);
    if (causes.length > 0) setChildren(wayDown, ...renderWayDown(disk, allDisks, causes));
    return [renderBannerIfQualified(answer), renderCauses(causes)];
  });
  fillPanel(historyPanel, "Reading its history…", async () => {
    const answer = await runQuery("df", { ...scope, history: "true" }, signal);
    return [renderBannerIfQualified(answer), ...renderHistory(disk, namedRows(answer), signal)];
  });
}
