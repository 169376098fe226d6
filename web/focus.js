// Keeps the keyboard focus in place while a view is drawn again, as it is for every query.

const FOCUSABLE = "a[href], button, input, textarea, summary";

/**
 * Returns what identifies a control from one drawing of a view to the next.
 * @param {Element} control
 * @returns {string}
 */
function identify(control) {
  const label = control.getAttribute("name") ?? control.getAttribute("data-key") ?? control.textContent;
  return `${control.tagName} ${label}`;
}

/**
 * Notes which control in `root` has the focus.
 * @param {HTMLElement} root
 * @returns {() => void} a function that focuses the same control in what `root` holds by then
 */
export function rememberFocus(root) {
  const focused = document.activeElement;
  if (!focused || focused === root || !root.contains(focused)) return () => {};
  const identity = identify(focused);
  const isField = focused instanceof HTMLInputElement || focused instanceof HTMLTextAreaElement;
  const selectionStart = isField ? focused.selectionStart : null;
  const selectionEnd = isField ? focused.selectionEnd : null;

  return () => {
    const hasUserMovedOn = document.activeElement !== root && document.activeElement !== document.body;
    if (hasUserMovedOn) return;
    const control = [...root.querySelectorAll(FOCUSABLE)].find((candidate) => identify(candidate) === identity);
    if (!(control instanceof HTMLElement)) return;
    control.focus({ preventScroll: true });
    if (selectionStart !== null && (control instanceof HTMLInputElement || control instanceof HTMLTextAreaElement)) {
      control.setSelectionRange(selectionStart, selectionEnd);
    }
  };
}
