// The Disks view, which the page opens on. It lists every file system as `glance df` does, fullest
// first, and shows the details of one of them beside the list.
//
// The URL's parameters `node` and `mount` select that one, and `all` adds tmpfs and the like.

import { renderStatusBanner } from "./answer.js";
import { namedRows, runQuery } from "./api.js";
import { showDiskDetails } from "./disk-details.js";
import { describeForecast, isInDanger, renderDiskName, renderFullnessBars } from "./disk-summary.js";
import { button, element, note, reloadView, setChildren, tabLinks, viewUrl } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./disk-summary.js").Disk} Disk */

const KIND_LABELS = { "": "Disks only", true: "Also tmpfs" };

/**
 * Draws one file system of the list, as a link to its details.
 * @param {Disk} disk
 * @param {string | undefined} all
 * @returns {HTMLAnchorElement}
 */
function renderDiskLink(disk, all) {
  const { node, mount, type, size, available } = disk;
  const forecast = describeForecast(disk);
  return element(
    "a",
    { href: viewUrl("disks", { all, node, mount }), "data-key": `${node}:${mount}` },
    element(
      "div",
      {},
      renderDiskName(disk),
      forecast && element("span", { class: `pill ${forecast.tone}` }, forecast.text),
    ),
    renderFullnessBars(disk),
    element("small", {}, `${format.bytes(available)} free of ${format.bytes(size)} · ${format.escaped(type)}`),
  );
}

/**
 * Says how many file systems there are, and how many of them need attention.
 * @param {Disk[]} disks
 * @param {boolean} isComplete
 * @returns {import("./dom.js").Child[]}
 */
function describeTotals(disks, isComplete) {
  const dangerCount = disks.filter(isInDanger).length;
  const total = element("b", {}, (isComplete ? "" : "at least ") + format.count(disks.length, "file system"));
  if (dangerCount === 0) return [total, isComplete && ", none over 90% full or forecast to fill within a week"];
  return [total, `, ${format.number(dangerCount)} over 90% full or forecast to fill within a week`];
}

/** @param {import("./api.js").ViewContext} context */
export async function showDisksView({ params, container, signal }) {
  const { node, mount, all } = params;
  const totalLine = element("p", { class: "total" });
  const header = element(
    "div",
    { class: "top" },
    element("div", {}, element("h1", {}, "Disks"), totalLine),
    tabLinks("File systems", all ?? "", KIND_LABELS, (value) => viewUrl("disks", { all: value })),
    button("Refresh", reloadView),
  );
  setChildren(container, header);

  const answer = await runQuery("df", { all }, signal);
  const disks = /** @type {Disk[]} */ (namedRows(answer));
  container.append(renderStatusBanner(answer));
  if (disks.length === 0) {
    container.append(note("No node reported a file system."));
    return;
  }
  setChildren(totalLine, ...describeTotals(disks, answer.complete));

  const links = disks.map((disk) => renderDiskLink(disk, all));
  const items = links.map((link) => element("li", {}, link));
  const list = element("ol", { class: "card disk-list", "aria-label": "File systems, fullest first" }, ...items);
  const detailsPane = element("div", { class: "disk-pane" });
  container.append(element("div", { class: "disk-layout" }, list, detailsPane));

  let selectionAbort = new AbortController();
  const select = (/** @type {number} */ index) => {
    selectionAbort.abort();
    selectionAbort = new AbortController();
    for (const link of links) link.ariaCurrent = link === links[index] ? "true" : null;
    const details = element("div", { class: "stack" });
    setChildren(detailsPane, details);
    showDiskDetails(details, disks[index], disks, AbortSignal.any([signal, selectionAbort.signal]));
  };
  // A click changes only the details. Asking for the list again would wait for every hung mount again.
  for (const [index, link] of links.entries()) {
    link.addEventListener("click", (event) => {
      if (event.ctrlKey || event.metaKey || event.shiftKey) return;
      event.preventDefault();
      history.pushState(null, "", link.href);
      container.dataset.at = location.hash;
      select(index);
      // On a narrow screen the details are below the list.
      detailsPane.querySelector("h2")?.scrollIntoView({ block: "nearest" });
    });
  }

  const selectedIndex = mount ? disks.findIndex((disk) => disk.node === node && disk.mount === mount) : 0;
  if (selectedIndex < 0) {
    const text = `${node}:${mount} is not in the list. It may be unmounted or hung, its node may be down, or another node may report it.`;
    setChildren(detailsPane, element("p", { class: "card notice" }, format.escaped(text)));
    return;
  }
  list.scrollTop = Math.max(0, items[selectedIndex].offsetTop - list.clientHeight / 2);
  select(selectedIndex);
}
