// Saves all the rows of a query as the same CSV that `glance --csv` prints.
//
// The CSV is made here, from JSON, because only JSON says whether a node is missing from the answer.
// The node's plain JSON has each row on a line of its own, so rows are converted as they arrive.

import { renderStatusBanner } from "./answer.js";
import { button, element, note, setChildren } from "./dom.js";
import { fillPanel } from "./failure.js";
import * as format from "./format.js";
import { JSON_MEDIA_TYPE, TooLargeError, parseReply, readLines } from "./request.js";

/** @typedef {import("./api.js").Answer} Answer */

/** The browser holds the whole file until it is saved. */
const MAX_DOWNLOAD_BYTES = 1 << 30;
/** Matches each string, number or keyword in a JSON array. */
const JSON_SCALAR = /"[^"\\]*(?:\\.[^"\\]*)*"|[^\s,[\]]+/g;

/**
 * Escapes and quotes text for CSV. A spreadsheet would run a field that starts with `=`, `+`, `-` or `@`.
 * @param {string} text
 * @returns {string}
 */
function toTextField(text) {
  const inert = format.escaped(text).replace(/(?<=^ *)[=+\-@]/, format.asByteEscapes);
  return /[",]/.test(inert) ? `"${inert.replaceAll('"', '""')}"` : inert;
}

/**
 * Converts a JSON array to a CSV record. Numbers are copied as text, because JavaScript would round large ones.
 * @param {string} jsonArray
 * @returns {string}
 */
function toRecord(jsonArray) {
  const fields = (jsonArray.match(JSON_SCALAR) ?? []).map((scalar) => {
    if (scalar === "null") return "";
    return scalar.startsWith('"') ? toTextField(JSON.parse(scalar)) : scalar;
  });
  // Readers skip an empty line, so a record with one empty field needs quotes.
  return `${fields.join(",") || '""'}\n`;
}

/**
 * Runs a query, and returns its rows as CSV, with the rest of its answer.
 * @param {string} endpoint
 * @param {import("./dom.js").Params} params
 * @param {AbortSignal} signal
 * @param {(rowCount: number) => void} onProgress
 * @returns {Promise<{csv: Blob, rowCount: number, answer: Answer}>}
 */
async function fetchCsv(endpoint, params, signal, onProgress) {
  const parts = [];
  let byteCount = 0;
  let rowCount = 0;
  let answerWithoutRows = "";
  let isInRows = false;
  for await (const lines of readLines(endpoint, { ...params, explain: "true" }, JSON_MEDIA_TYPE, signal)) {
    const records = [];
    for (const line of lines.map((padded) => padded.trim())) {
      if (isInRows && line.startsWith("[")) {
        records.push(toRecord(line));
      } else {
        isInRows = line === '"rows": [';
        answerWithoutRows += line;
      }
    }
    const part = new Blob(records);
    parts.push(part);
    rowCount += records.length;
    byteCount += part.size;
    if (byteCount > MAX_DOWNLOAD_BYTES) {
      const limit = format.bytes(MAX_DOWNLOAD_BYTES);
      throw new TooLargeError(`A download may have at most ${limit}. Use the command line, with --csv.`);
    }
    onProgress(rowCount);
  }
  /** @type {Answer} */
  const answer = parseReply(answerWithoutRows);
  const header = toRecord(JSON.stringify(answer.columns));
  return { csv: new Blob([header, ...parts], { type: "text/csv" }), rowCount, answer };
}

/**
 * Draws a button that runs a query again with no limit on its rows, and saves them.
 * @param {string} endpoint
 * @param {import("./dom.js").Params} params
 * @param {AbortSignal} signal
 * @param {string | false} remark is shown before the button
 * @returns {HTMLElement}
 */
export function renderDownload(endpoint, params, signal, remark) {
  const outcome = element("div", { class: "stack outcome" });
  const download = async () => {
    const showProgress = (/** @type {number} */ rows) =>
      setChildren(outcome, note(`${format.count(rows, "row")} so far…`));
    const { csv, rowCount, answer } = await fetchCsv(endpoint, params, signal, showProgress);
    const url = URL.createObjectURL(csv);
    signal.addEventListener("abort", () => URL.revokeObjectURL(url));
    // The file itself cannot say that it is not the whole truth, so its name does.
    const isWholeTruth = answer.complete && answer.exact;
    const fileName = isWholeTruth ? "glance.csv" : "glance-partial.csv";
    element("a", { href: url, download: fileName }).click();
    return [
      note(`Saved ${format.count(rowCount, "row")} as ${fileName}.`),
      !isWholeTruth && renderStatusBanner(answer),
    ];
  };
  const downloadButton = button("Download all as CSV", () => {
    if (!outcome.hasAttribute("aria-busy")) fillPanel(outcome, "Downloading…", download);
  });
  return element("div", { class: "download" }, remark && note(remark), downloadButton, outcome);
}
