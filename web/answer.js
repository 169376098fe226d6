// An answer's rows, and how far to trust them.

import { href, make, note } from "./dom.js";
import * as format from "./format.js";

/** @typedef {import("./api.js").Answer} Answer */

const MOST_ROWS = 1000;

/**
 * @param {Answer} answer
 * @returns {string[]} a line for each thing that is missing
 */
function gaps({ nodes, route }) {
  return nodes.flatMap(({ name, status, reason, unreadable, problems }) => {
    if (status === "timed-out" && !route?.length) return [`${name} is not counted: ${reason}`];
    if (status === "unreachable") return [`${name} is unreachable: ${reason}`];
    if (status === "timed-out") return [`${name} timed out: ${reason}`];
    const first = problems?.[0] ? `, such as ${problems[0].path} (${problems[0].reason})` : "";
    return unreadable ? [`${name} could not read ${unreadable} of its directories${first}`] : [];
  });
}

/**
 * @param {Answer} answer
 * @returns {HTMLElement | false} the mounts and snapshots that were left out, each a link to its usage
 */
function notEntered({ nodes }) {
  const places = nodes.flatMap((node) => (node.not_entered ?? []).map((place) => ({ node: node.name, ...place })));
  const count = nodes.reduce((total, node) => total + (node.not_entered_unnamed ?? 0), places.length);
  if (count === 0) return false;
  const lines = places.slice(0, MOST_ROWS).map(({ node, path, reason }) => {
    const link = make("a", { href: href("usage", { node, path }) }, format.text(`${node}:${path}`));
    return make("li", {}, link, format.text(`: ${reason}`));
  });
  if (count > lines.length) lines.push(make("li", {}, `and ${format.number(count - lines.length)} more`));
  const what = count === 1 ? "1 mount or snapshot" : `${format.number(count)} mounts or snapshots`;
  return make(
    "details",
    { open: count <= 3 },
    make("summary", {}, `Not entered: ${what}`),
    make("ul", {}, ...lines),
    "To include one, follow its link, add it as a root, or for a local disk start its node with --cross-mounts.",
  );
}

/**
 * @param {Answer} answer
 * @param {string} [inexact] what to call it if it is not exact, and has no estimate in it
 * @returns {HTMLElement}
 */
export function trust(answer, inexact = "Not everything was read") {
  const having = (/** @type {string} */ status) => answer.nodes.filter((node) => node.status === status);
  const [answered, skipped, missing] = [having("answered"), having("skipped"), gaps(answer)];
  const ages = answered.flatMap((node) => (node.source === "catalog" ? [node.age_seconds ?? 0] : []));
  const hasEstimates = answer.intervals?.some((row) => row.some(Boolean));
  const [kind, verdict] = !answer.route
    ? ["working", "Estimating"]
    : !answer.complete
      ? ["bad", "Partial answer"]
      : answer.exact
        ? ["good", "Exact"]
        : ["unsure", hasEstimates ? "Estimate, with 95% confidence" : inexact];
  const facts = [
    `${answered.length} of ${format.count(answer.nodes.length, "node")} answered`,
    skipped.length && `${skipped.length} not needed`,
    ages.length && `from catalogs at most ${format.duration(Math.max(...ages))} old`,
    answer.cost.dirs_read && `${format.number(answer.cost.dirs_read)} directories read live`,
    format.duration(answer.cost.millis / 1000),
  ];
  const lines = missing.slice(0, 8).map((line) => make("li", {}, format.text(line)));
  if (missing.length > lines.length) lines.push(make("li", {}, `and ${missing.length - lines.length} more`));
  for (const warning of new Set(answer.nodes.flatMap((node) => node.warnings ?? []))) {
    lines.push(make("li", {}, format.text(`Warning: ${warning}`)));
  }
  for (const hint of answer.hints ?? []) lines.push(make("li", {}, format.text(`Hint: ${hint}`)));
  return make(
    "div",
    { class: `trust ${kind}`, role: kind === "bad" ? "alert" : "status" },
    make("span", { class: `pill ${kind}` }, verdict),
    make("span", {}, facts.filter(Boolean).join(" · ")),
    make("a", { href: href("fleet") }, "Route"),
    lines.length > 0 && make("ul", {}, ...lines),
    notEntered(answer),
  );
}

/**
 * @param {Answer} answer
 * @param {number} row
 * @param {number} column
 * @returns {HTMLElement}
 */
function cell({ rows, types, columns, intervals }, row, column) {
  const [type, interval] = [types[column], intervals?.[row][column]];
  const show = (/** @type {import("./api.js").Cell} */ it) =>
    format.value(interval && typeof it === "number" && Math.abs(it) > 100 ? Math.round(it) : it, type);
  const [shown, kind] = [
    columns[column] === "distance" && type === "number"
      ? Number(rows[row][column]).toFixed(2)
      : columns[column] === "ext" && rows[row][column] === ""
        ? "(none)"
        : show(rows[row][column]),
    type === "text" ? `text ${columns[column] === "path" ? "path" : ""}` : "figure",
  ];
  if (!interval) return make("td", { class: kind }, shown);
  const [low, high] = interval;
  const range =
    high === null ? `at least ${show(low)}` : low === null ? `at most ${show(high)}` : `${show(low)} to ${show(high)}`;
  return make("td", { class: kind }, `≈ ${shown}`, make("small", {}, range));
}

/**
 * @param {Answer} answer
 * @param {(row: import("./api.js").Cell[]) => import("./dom.js").Child} [last] makes a last cell
 * @returns {HTMLElement}
 */
export function table(answer, last) {
  const { columns, types, rows } = answer;
  if (rows.length === 0) return note("There are no rows.");
  const heads = columns.map((name, at) => make("th", { class: types[at] === "text" ? "text" : "figure" }, name));
  const lines = rows
    .slice(0, MOST_ROWS)
    .map((cells, row) =>
      make(
        "tr",
        {},
        ...columns.map((_, column) => cell(answer, row, column)),
        last && make("td", { class: "figure" }, last(cells)),
      ),
    );
  return make(
    "div",
    { class: "card rows" },
    make("table", {}, make("thead", {}, make("tr", {}, ...heads, last && make("td"))), make("tbody", {}, ...lines)),
    rows.length > MOST_ROWS &&
      note(`These are the first ${format.number(MOST_ROWS)} of ${format.number(rows.length)} rows.`),
  );
}

/**
 * For a row that starts with a node and a path.
 * @param {import("./api.js").Cell[]} row
 * @returns {HTMLElement}
 */
export function similarLink([node, path]) {
  return make("a", { href: href("similar", { file: String(path), on: String(node) }) }, "Similar");
}
