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
 * Formats a count with its noun, such as "1 file" or "3,000 files".
 * @param {number} amount
 * @param {string} noun in the singular
 * @returns {string}
 */
export function count(amount, noun) {
  const plural = Math.abs(amount) === 1 ? "" : "s";
  return `${number(Math.round(amount))} ${noun}${plural}`;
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
 * Formats an instant in the browser's time zone, to the minute.
 * @param {string | number} instant
 * @returns {string}
 */
export function time(instant) {
  const date = new Date(instant);
  if (isNaN(date.getTime())) return String(instant);
  // The Swedish locale writes "2026-03-01 14:30:00". The slice drops the seconds.
  return date.toLocaleString("sv").slice(0, -3);
}

/**
 * Replaces the characters that would hide or reorder text with the `\xNN` escape that the API uses.
 * @param {string} text
 * @returns {string}
 */
export function escaped(text) {
  return text.replace(/[\p{Cc}\u2028-\u202e\u2066-\u2069]/gu, (character) => {
    const utf8 = [...new TextEncoder().encode(character)];
    return utf8.map((byte) => `\\x${byte.toString(16).padStart(2, "0")}`).join("");
  });
}

/**
 * Formats one cell of an answer according to the type of its column.
 * @param {import("./api.js").Cell} value
 * @param {string} type
 * @returns {string}
 */
export function cell(value, type) {
  if (value === null) return "–";
  if (typeof value !== "number") return type === "time" ? time(String(value)) : escaped(String(value));
  if (type === "mode") return value.toString(8).padStart(4, "0");
  if (type === "bytes") return bytes(value);
  if (type === "duration") return duration(value);
  return number(value);
}
