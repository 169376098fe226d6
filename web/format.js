// Formats sizes, numbers, times and file names for display.

const BYTE_UNITS = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
/** From this value on, one decimal place would round to "1024.0", so the next unit is used. */
const NEXT_UNIT_THRESHOLD = 1023.95;

const SECONDS_PER_MINUTE = 60;
export const SECONDS_PER_HOUR = 3600;
export const SECONDS_PER_DAY = 86400;

/**
 * Formats a size in binary units, such as "1.5 MiB".
 * @param {number} amount
 * @returns {string}
 */
export function bytes(amount) {
  let scaled = amount;
  let unit = 0;
  while (Math.abs(scaled) >= NEXT_UNIT_THRESHOLD && unit < BYTE_UNITS.length - 1) {
    scaled /= 1024;
    unit++;
  }
  const decimals = unit === 0 ? 0 : 1;
  return `${scaled.toFixed(decimals)} ${BYTE_UNITS[unit]}`;
}

/**
 * Formats a number with thousands separators.
 * @param {number} amount
 * @returns {string}
 */
export function number(amount) {
  const digits = Math.abs(amount) < 1 ? { maximumSignificantDigits: 4 } : { maximumFractionDigits: 2 };
  return amount.toLocaleString("en", digits);
}

/**
 * Formats a number in a few characters, such as "1.5M".
 * @param {number} amount
 * @returns {string}
 */
export function compactNumber(amount) {
  return amount.toLocaleString("en", { notation: "compact", maximumFractionDigits: 1 });
}

/**
 * Formats a count with its noun, such as "1 file" or "3,000 files".
 * @param {number} amount
 * @param {string} noun in the singular
 * @returns {string}
 */
export function count(amount, noun) {
  const rounded = Math.round(amount);
  const plural = Math.abs(rounded) === 1 ? "" : "s";
  return `${number(rounded)} ${noun}${plural}`;
}

/**
 * Formats a duration in the unit that suits its length.
 * @param {number} seconds
 * @returns {string}
 */
export function duration(seconds) {
  const magnitude = Math.abs(seconds);
  if (magnitude < 1) return `${Math.round(seconds * 1000)} ms`;
  if (magnitude < 2 * SECONDS_PER_MINUTE) return `${seconds.toFixed(1)} s`;
  if (magnitude < 2 * SECONDS_PER_HOUR) return `${Math.round(seconds / SECONDS_PER_MINUTE)} min`;
  if (magnitude < 2 * SECONDS_PER_DAY) return `${Math.round(seconds / SECONDS_PER_HOUR)} h`;
  return `${Math.round(seconds / SECONDS_PER_DAY)} days`;
}

/**
 * Formats an instant to the minute.
 * @param {string | number} instant
 * @param {string} [timeZone] is the browser's by default
 * @returns {string}
 */
export function time(instant, timeZone) {
  const date = new Date(instant);
  if (isNaN(date.getTime())) return String(instant);
  try {
    // The Swedish locale writes "2026-03-01 14:30:00". The slice drops the seconds.
    return date.toLocaleString("sv", { timeZone }).slice(0, -3);
  } catch {
    // The node knows the zone but the browser does not, so the instant is shown in UTC.
    return date.toISOString();
  }
}

/**
 * @param {string} text
 * @returns {string}
 */
export function capitalised(text) {
  return text.charAt(0).toUpperCase() + text.slice(1);
}

/**
 * Writes each byte of the text as the `\xNN` escape that the API uses.
 * @param {string} text
 * @returns {string}
 */
export function asByteEscapes(text) {
  const utf8 = [...new TextEncoder().encode(text)];
  return utf8.map((byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
}

/**
 * Escapes the characters that would hide or reorder text.
 * @param {string} text
 * @returns {string}
 */
export function escaped(text) {
  return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, asByteEscapes);
}

/**
 * Formats one cell of an answer according to the type of its column.
 * @param {import("./api.js").Cell} value
 * @param {string} type
 * @param {string} [timeZone]
 * @returns {string}
 */
export function cell(value, type, timeZone) {
  if (value === null) return "–";
  if (typeof value !== "number") return type === "time" ? time(String(value), timeZone) : escaped(String(value));
  if (type === "mode") return value.toString(8).padStart(4, "0");
  if (type === "bytes") return bytes(value);
  if (type === "duration") return duration(value);
  return number(value);
}
