// What grew and what shrank: over time, and where.

import { table, trust } from "./answer.js";
import { ask } from "./api.js";
import { choices, field, fill, form, href, make, note } from "./dom.js";
import * as format from "./format.js";

/** @type {Record<string, number>} in seconds */
const PERIODS = { "1h": 3600, "1d": 86400, "7d": 604800, "30d": 2592000, "365d": 31536000 };
/** History is kept to an eighth of its age, so more would show nothing more. */
const STEPS = 8;
const MOST_STARTS = 8;

/**
 * @param {import("./api.js").Answer} answer
 * @param {number} asked the time from which growth was asked for
 * @returns {string[]} words for each node or root that counts from a later time
 */
function lateStarts({ nodes }, asked) {
  const starts = nodes.flatMap(({ name, since, roots_since }) =>
    roots_since
      ? roots_since.map((root) => ({ place: `${name}:${root.path}`, since: root.since }))
      : since
        ? [{ place: name, since }]
        : [],
  );
  return starts
    .filter(({ since }) => Date.parse(since) > asked)
    .map(({ place, since }) => `${format.text(place)} counts from ${format.time(since)}`);
}

/**
 * @param {{from: number, bytes: number, isKnown: boolean}[]} steps
 * @returns {HTMLElement}
 */
function chart(steps) {
  const [high, low] = [Math.max(0, ...steps.map((it) => it.bytes)), Math.min(0, ...steps.map((it) => it.bytes))];
  const share = (/** @type {number} */ bytes) => `${(100 * bytes) / (high - low || 1)}%`;
  const columns = steps.map(({ from, bytes, isKnown }) => {
    const label = !isKnown ? "no history" : `${bytes > 0 ? "+" : ""}${format.bytes(bytes)}`;
    const bar = make(
      "i",
      { class: bytes < 0 ? "shrank" : bytes ? "grew" : "" },
      make("b", { class: !isKnown && "unknown" }, label),
    );
    Object.assign(bar.style, { height: share(Math.abs(bytes)), bottom: share(Math.min(bytes, 0) - low) });
    return make("li", {}, make("div", {}, bar), make("small", {}, format.time(from)));
  });
  return make("ol", { class: "card chart", "aria-label": "The change in each part of the period" }, ...columns);
}

/** @param {import("./api.js").Visit} visit */
export async function growth({ settings, main, signal }) {
  const { path, by, since = "7d" } = settings;
  const periods = { "1h": "Hour", "1d": "Day", "7d": "Week", "30d": "Month", "365d": "Year" };
  const keys = { "": "Directory", owner: "Owner", ext: "Type", node: "Node" };
  const total = make("p", { class: "total" });
  const kept = Object.entries({ since, by }).map(([name, value]) => make("input", { type: "hidden", name, value }));
  fill(
    main,
    make(
      "div",
      { class: "top" },
      make("div", {}, make("h1", {}, "Growth"), total),
      choices("Group by", by ?? "", keys, (it) => href("growth", { ...settings, by: it })),
      choices("Period", since, periods, (it) => href("growth", { ...settings, since: it })),
    ),
    form("growth", "Show", field("path", "Under", path, "all roots"), ...kept),
  );
  if (!(since in PERIODS)) throw new Error("Choose one of the periods.");

  const [now, step] = [Date.now(), PERIODS[since] / STEPS];
  const ages = Array.from({ length: STEPS }, (_, at) => (STEPS - at) * step);
  const sums = await Promise.all(ages.map((age) => ask("growth", { path, since: `${age}s`, by: "node" }, signal)));
  const answer = await ask("growth", { path, since, by }, signal);
  const [bytes, files] = [1, 2].map((column) =>
    sums.map(({ rows }) => rows.reduce((sum, row) => sum + Number(row[column]), 0)),
  );
  const starts = answer.nodes.flatMap((node) => (node.since ? [Date.parse(node.since)] : []));
  const steps = ages.map((age, at) => {
    const change = bytes[at] - (bytes[at + 1] ?? 0);
    return {
      from: now - 1000 * age,
      bytes: change,
      isKnown: change !== 0 || now - 1000 * (age - step) >= Math.min(...starts),
    };
  });
  const signed = (/** @type {number} */ amount) => (amount > 0 ? "+" : "");
  fill(
    total,
    make("b", {}, signed(bytes[0]) + format.bytes(bytes[0])),
    ` and ${signed(files[0])}${format.count(files[0], "file")}`,
  );
  const hasChanged = sums.some(({ rows }) => rows.some((row) => row[1] || row[2])) || answer.rows.some((row) => row[1]);
  main.append(trust([answer, ...sums].find((it) => !it.complete) ?? answer));
  if (hasChanged) main.append(chart(steps));
  const late = lateStarts(answer, now - 990 * PERIODS[since]);
  if (late.length > 0) {
    const more = late.length > MOST_STARTS ? ` ${late.length - MOST_STARTS} more begin late too.` : "";
    main.append(note(`Some history is shorter than that: ${late.slice(0, MOST_STARTS).join("; ")}.${more}`));
  }
  const open = (/** @type {import("./api.js").Cell[]} */ [it]) =>
    make("a", { href: href("usage", { path: String(it) }) }, "Usage");
  main.append(hasChanged ? table(answer, by ? undefined : open) : note("Nothing has changed."));
}
