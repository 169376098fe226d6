// Sends one request to the node's HTTP API, and reads the reply line by line.
//
// The node is asked for a heartbeat each second. A long silence therefore means that the node is
// frozen or the connection is dead, however slow the query is.

import { toQueryString } from "./dom.js";
import { UnauthorizedError, currentToken, discardRejectedToken } from "./token.js";

const SILENCE_TIMEOUT_SECONDS = 10;
/** The page gives up on a line with more characters than this, because it would freeze the browser. */
const MAX_LINE_LENGTH = 32 << 20;
/** The node refuses a request whose URL and headers together exceed 64 KiB. */
const MAX_URL_LENGTH = 60_000;

export const JSON_MEDIA_TYPE = "application/json";
export const JSON_LINES_MEDIA_TYPE = "application/x-ndjson";

/** The error for a node that cannot be reached, or whose reply stops before its end. */
export class ConnectionError extends Error {}

/** The error for an answer that is too large for the page to hold. */
export class TooLargeError extends Error {}

/**
 * Throws the error that a response with an error status stands for.
 * @param {Response} response
 * @param {string} token the token that the request had
 * @returns {Promise<never>}
 */
async function throwForStatus(response, token) {
  if (response.status === 401) {
    discardRejectedToken(token);
    throw new UnauthorizedError();
  }
  const body = await response.json().catch(() => null);
  if (body?.error) throw new Error(body.error);
  // The node always gives a reason, so this reply comes from a proxy in front of it.
  throw new ConnectionError(`The node does not answer: the reply was ${response.status} ${response.statusText}.`);
}

/**
 * Sends a GET request with the auth token, and yields the text of the reply as it arrives.
 * @param {string} url
 * @param {string} accept
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<string>}
 */
async function* readText(url, accept, signal) {
  const token = currentToken();
  if (!token) throw new UnauthorizedError();
  const requestAbort = new AbortController();

  /** @type {<T>(step: Promise<T>, failureMessage: string) => Promise<T>} */
  const waitForNode = async (step, failureMessage) => {
    const timer = setTimeout(() => requestAbort.abort(), 1000 * SILENCE_TIMEOUT_SECONDS);
    try {
      return await step;
    } catch (cause) {
      signal.throwIfAborted();
      const silence = `The node has sent nothing for ${SILENCE_TIMEOUT_SECONDS} seconds. It may be frozen, or the connection may be dead.`;
      throw new ConnectionError(requestAbort.signal.aborted ? silence : failureMessage, { cause });
    } finally {
      clearTimeout(timer);
    }
  };

  const headers = { accept, authorization: `Bearer ${token}` };
  const request = fetch(url, { headers, signal: AbortSignal.any([signal, requestAbort.signal]) });
  const response = await waitForNode(request, "The node does not answer. Is glanced running?");
  if (!response.ok) await throwForStatus(response, token);
  const body = /** @type {ReadableStream} */ (response.body);
  const reader = body.pipeThrough(new TextDecoderStream()).getReader();
  try {
    for (;;) {
      const chunk = await waitForNode(reader.read(), "The connection to the node was lost before the answer ended.");
      if (chunk.done) return;
      yield chunk.value;
    }
  } finally {
    // If the caller has stopped reading early, this ends the query on the node.
    requestAbort.abort();
  }
}

/**
 * Sends a request, and yields the lines of the reply in batches, as they arrive.
 * @param {string} endpoint
 * @param {import("./dom.js").Params} params
 * @param {string} accept
 * @param {AbortSignal} signal
 * @returns {AsyncGenerator<string[]>}
 */
export async function* readLines(endpoint, params, accept, signal) {
  const url = `v1/${endpoint}?${toQueryString({ ...params, heartbeat: "true" })}`;
  if (url.length > MAX_URL_LENGTH) throw new Error("The query is too long for this page. Use the command line.");
  let unfinishedLine = "";
  for await (const text of readText(url, accept, signal)) {
    const lines = text.split("\n");
    lines[0] = unfinishedLine + lines[0];
    unfinishedLine = lines.pop() ?? "";
    if (unfinishedLine.length > MAX_LINE_LENGTH) throw new TooLargeError("The answer is too large for this page.");
    // An error that comes after the first byte of the reply is its last line.
    const errorLine = lines.find((line) => line.startsWith('{"error":'));
    if (errorLine) throw new Error(JSON.parse(errorLine).error);
    yield lines;
  }
}

/**
 * Parses a whole reply. The node only sends valid JSON, so anything else has been cut short.
 * @param {string} text
 * @returns {any}
 */
export function parseReply(text) {
  try {
    return JSON.parse(text);
  } catch (cause) {
    throw new ConnectionError("The answer was cut short.", { cause });
  }
}
