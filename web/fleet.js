// The hierarchy, each node's health and disks, and the route of the last query.

import { list } from "./api.js";
import { fill, href, make, note } from "./dom.js";
import * as format from "./format.js";

/**
 * @typedef {Record<string, any>} Row
 * @typedef {import("./api.js").Hop} Hop
 */

/**
 * @param {Row} disk
 * @returns {HTMLElement}
 */
function disk({ path, state, stored_bytes: stored, capacity }) {
  const used = `${format.bytes(stored)} of ${format.bytes(capacity)}`;
  const meter = make("meter", {
    value: String(stored),
    max: String(capacity || 1),
    high: String(0.9 * capacity),
    "aria-label": used,
  });
  return make("li", {}, make("code", {}, format.text(path)), meter, make("small", {}, `${used} · ${state}`));
}

/**
 * @param {Row} member
 * @param {Row[]} disks
 * @param {Hop[]} hops
 * @returns {HTMLElement}
 */
function card(member, disks, hops) {
  const { node, state, weight, files, stored_bytes: stored, catalog, moving, trouble, roots, similarity } = member;
  const hop = hops.findLast((it) => it.to === node && it.from !== node) ?? hops.find((it) => it.to === node);
  const facts = {
    "Weight (1 is 1 TB)": format.number(weight),
    Files: files !== null && format.number(files),
    Stored: stored > 0 && format.bytes(stored),
    "Like its parent": similarity !== null && `${Math.round(100 * similarity)}%`,
    Catalog: catalog,
    Roots: roots,
    Moving: moving,
  };
  const pairs = Object.entries(facts).flatMap(([name, it]) =>
    it ? [make("div", {}, make("dt", {}, name), make("dd", {}, format.text(it)))] : [],
  );
  const own = disks.filter((row) => row.node === node && row.state !== "down");
  return make(
    "div",
    { class: `card member ${hop?.status ?? ""}` },
    make(
      "h3",
      {},
      make("a", { href: href("usage", { node }) }, node),
      make("span", { class: `pill ${state === "down" ? "bad" : trouble ? "unsure" : "good"}` }, state),
      hop && make("small", {}, `last query: ${hop.status}`),
    ),
    make("dl", {}, ...pairs),
    own.length > 0 && make("ul", { class: "disks" }, ...own.map(disk)),
    trouble && make("p", { class: "trouble" }, format.text(trouble)),
  );
}

/**
 * @param {Hop} hop
 * @returns {HTMLElement}
 */
function step({ from, to, status, nodes, reason }) {
  const kind = status === "asked" ? "working" : status === "failed" ? "bad" : "";
  const way = from === to ? `${from}, its own files` : `${from} → ${to}${nodes > 1 ? `, for ${nodes} nodes` : ""}`;
  return make(
    "li",
    {},
    make("span", { class: `pill ${kind}` }, status),
    way,
    reason && make("small", {}, format.text(reason)),
  );
}

/** @param {import("./api.js").Visit} visit */
export async function fleet({ main, signal }) {
  const total = make("p", { class: "total" });
  fill(main, make("div", {}, make("h1", {}, "Fleet"), total));
  const [members, disks] = await Promise.all([list("status", signal), list("disks", signal)]);
  /** @type {{what: string, hops: Hop[]}} */
  const { what, hops } = JSON.parse(sessionStorage.getItem("route") ?? '{"what": "", "hops": []}');

  const [children, drawn] = [Map.groupBy(members, (member) => member.parent), new Set()];
  /** @type {(member: Row) => HTMLElement[]} Each is drawn once, even while a move makes a loop. */
  const branch = (member) => {
    if (drawn.has(member)) return [];
    drawn.add(member);
    const below = (children.get(member.node) ?? []).flatMap(branch);
    return [make("li", {}, card(member, disks, hops), below.length > 0 && make("ul", {}, ...below))];
  };
  const hierarchy = make("ul", { class: "hierarchy" }, ...[...(children.get(null) ?? []), ...members].flatMap(branch));
  const none = note(what ? "Only operators see routes." : "Ask something, and its way through the fleet shows here.");
  const route = make(
    "aside",
    { class: "card route" },
    make("h2", {}, "The last query's route"),
    what && make("code", {}, format.text(what)),
    hops.length ? make("ol", {}, ...hops.map(step)) : none,
  );
  const up = members.filter((member) => member.state === "up").length;
  fill(
    total,
    make("b", {}, `${up} of ${format.count(members.length, "node")}`),
    children.size > 1 ? " up, each under the peer that is most like it" : " up",
  );
  main.append(make("div", { class: "fleet" }, hierarchy, route));
}
