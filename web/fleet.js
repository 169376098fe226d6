// The Fleet view: the hierarchy of nodes, each node's health and disks, and the route of the last query.

import { fetchRows, lastQueryRoute } from "./api.js";
import { element, note, setChildren, viewLink } from "./dom.js";
import * as format from "./format.js";

/**
 * @typedef {import("./api.js").Row} Row A row of `/v1/status` or `/v1/disks`.
 * @typedef {import("./api.js").Hop} Hop
 */

/** A disk's meter changes colour once this share of its capacity is used. */
const NEARLY_FULL_SHARE = 0.9;
/** @type {Record<string, string | undefined>} The CSS class that colours a hop, by the hop's status. */
const HOP_TONES = { asked: "working", failed: "bad" };

/**
 * Draws one disk of the object store, with a meter that shows how full it is.
 * @param {Row} disk
 * @returns {HTMLElement}
 */
function renderDisk({ path, state, stored_bytes: storedBytes, capacity }) {
  const usage = `${format.bytes(storedBytes)} of ${format.bytes(capacity)}`;
  const meter = element("meter", {
    value: String(storedBytes),
    max: String(capacity || 1),
    high: String(NEARLY_FULL_SHARE * capacity),
    "aria-label": usage,
  });
  const caption = element("small", {}, `${usage} · ${state}`);
  return element("li", {}, element("code", {}, format.escaped(path)), meter, caption);
}

/**
 * Draws a member's weight, file count and other properties. Those that have no value are left out.
 * @param {Row} member
 * @returns {HTMLElement}
 */
function renderProperties({ weight, files, stored_bytes: storedBytes, similarity, catalog, roots, moving }) {
  const properties = {
    "Weight (1 is 1 TB)": format.number(weight),
    Files: files !== null && format.number(files),
    Stored: storedBytes > 0 && format.bytes(storedBytes),
    "Like its parent": similarity !== null && `${Math.round(100 * similarity)}%`,
    Catalog: catalog,
    Roots: roots,
    Moving: moving,
  };
  const list = element("dl");
  for (const [label, value] of Object.entries(properties)) {
    if (value) list.append(element("div", {}, element("dt", {}, label), element("dd", {}, format.escaped(value))));
  }
  return list;
}

/**
 * Returns the CSS class that colours a member's state: red if it is down, amber if it has a warning.
 * @param {Row} member
 * @returns {string}
 */
function healthTone({ state, trouble: warning }) {
  if (state === "down") return "bad";
  return warning ? "unsure" : "good";
}

/**
 * Draws the card of one member.
 * @param {Row} member
 * @param {Row[]} allDisks the disks of all members
 * @param {Hop[]} hops the route of the last query
 * @returns {HTMLElement}
 */
function renderMemberCard(member, allDisks, hops) {
  const { node, state, trouble: warning } = member;
  // A hop from another node says best how the query reached this one. The node that was asked has none.
  const hopsToNode = hops.filter((hop) => hop.to === node);
  const lastHop = hopsToNode.findLast((hop) => hop.from !== node) ?? hopsToNode.at(0);
  const disks = allDisks.filter((disk) => disk.node === node && disk.state !== "down");
  const heading = element(
    "h2",
    {},
    viewLink(node, "usage", { node }),
    element("span", { class: `pill ${healthTone(member)}` }, state),
    lastHop && element("small", {}, `last query: ${lastHop.status}`),
  );
  return element(
    "div",
    { class: `card member ${state === "down" ? "failed" : (lastHop?.status ?? "")}` },
    heading,
    renderProperties(member),
    disks.length > 0 && element("ul", { class: "disks" }, ...disks.map(renderDisk)),
    warning && element("p", { class: "trouble" }, format.escaped(warning)),
  );
}

/**
 * Draws the members as nested lists, each member under its parent. Those that are down come first.
 * @param {Row[]} members
 * @param {Row[]} disks
 * @param {Hop[]} hops
 * @returns {HTMLElement}
 */
function renderHierarchy(members, disks, hops) {
  const down = members.filter((member) => member.state === "down");
  const up = members.filter((member) => member.state !== "down");
  const childrenByParent = Map.groupBy(up, (member) => member.parent);
  // While nodes change parents, their reports can form a cycle. This set draws each member only once.
  const drawn = new Set();
  /** @type {(member: Row) => HTMLElement[]} */
  const renderBranch = (member) => {
    if (drawn.has(member)) return [];
    drawn.add(member);
    const childMembers = member.state === "down" ? [] : (childrenByParent.get(member.node) ?? []);
    const children = childMembers.flatMap(renderBranch);
    const card = renderMemberCard(member, disks, hops);
    return [element("li", {}, card, children.length > 0 && element("ul", {}, ...children))];
  };
  const topLevel = childrenByParent.get(null) ?? [];
  const branches = [...down, ...topLevel, ...up].flatMap(renderBranch);
  return element("ul", { class: "hierarchy" }, ...branches);
}

/**
 * Draws one hop of a query's route.
 * @param {Hop} hop
 * @returns {HTMLElement}
 */
function renderHop({ from, to, status, nodes, reason }) {
  const branchSize = nodes > 1 ? `, for ${nodes} nodes` : "";
  const description = from === to ? `${from}, its own files` : `${from} → ${to}${branchSize}`;
  return element(
    "li",
    {},
    element("span", { class: `pill ${HOP_TONES[status] ?? ""}` }, status),
    description,
    reason && element("small", {}, format.escaped(reason)),
  );
}

/**
 * Draws the side panel with the route of the last query.
 * @param {string} description is empty if this tab has not run a query yet
 * @param {Hop[]} hops
 * @returns {HTMLElement}
 */
function renderRoute(description, hops) {
  const whyEmpty = description
    ? "Only operators see routes."
    : "Ask something, and its way through the fleet shows here.";
  return element(
    "aside",
    { class: "card route" },
    element("h2", {}, "The last query's route"),
    description && element("code", {}, format.escaped(description)),
    hops.length > 0 ? element("ol", {}, ...hops.map(renderHop)) : note(whyEmpty),
  );
}

/** @param {import("./api.js").ViewContext} context */
export async function showFleetView({ container, signal }) {
  const totalLine = element("p", { class: "total" });
  setChildren(container, element("div", {}, element("h1", {}, "Fleet"), totalLine));
  const [members, disks] = await Promise.all([fetchRows("status", signal), fetchRows("disks", signal)]);
  const { description, hops } = lastQueryRoute();

  const upCount = members.filter((member) => member.state === "up").length;
  const distinctParents = new Set(members.map((member) => member.parent));
  setChildren(
    totalLine,
    element("b", {}, `${upCount} of ${format.count(members.length, "node")}`),
    distinctParents.size > 1 ? " up, each under the peer that is most like it" : " up",
  );
  const hierarchy = renderHierarchy(members, disks, hops);
  container.append(element("div", { class: "fleet" }, hierarchy, renderRoute(description, hops)));
}
