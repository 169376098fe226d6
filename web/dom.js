// Builds DOM elements and the page's own links. A string is always inserted as text and never
// parsed as markup, so a hostile file name cannot inject HTML.

/** @typedef {Node | string | false | null | undefined} Child A falsy child is left out. */
/**
 * URL parameters. An empty one is left out, and one with a list of values is repeated.
 * @typedef {Record<string, string | string[] | null | undefined>} Params
 */

/**
 * Creates an element. An attribute that is `false` or `undefined` is left out.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Record<string, string | boolean | undefined>} [attributes]
 * @param {...Child} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, attributes = {}, ...children) {
  const created = document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (value === undefined || value === false) continue;
    created.setAttribute(name, value === true ? "" : value);
  }
  setChildren(created, ...children);
  return created;
}

/**
 * Replaces the children of an element.
 * @param {Element} parent
 * @param {...Child} children
 */
export function setChildren(parent, ...children) {
  const present = children.flatMap((child) => (child ? [child] : []));
  parent.replaceChildren(...present);
}

/**
 * Encodes the parameters that have a value as a query string, without the leading `?`.
 * @param {Params} params
 * @returns {string}
 */
export function toQueryString(params) {
  const query = new URLSearchParams();
  for (const [name, value] of Object.entries(params)) {
    for (const item of [value].flat()) {
      if (item) query.append(name, item);
    }
  }
  return query.toString();
}

/**
 * Returns the URL fragment that opens a view, such as `#/usage?by=owner`.
 * @param {string} view
 * @param {Params} [params]
 * @returns {string}
 */
export function viewUrl(view, params = {}) {
  const query = toQueryString(params);
  return query ? `#/${view}?${query}` : `#/${view}`;
}

/** Draws the current view again, and so runs its queries again. */
export function reloadView() {
  dispatchEvent(new HashChangeEvent("hashchange"));
}

/**
 * Creates a button for an action other than submitting a form.
 * @param {string} label
 * @param {() => void} onClick
 * @returns {HTMLButtonElement}
 */
export function button(label, onClick) {
  const created = element("button", { class: "quiet", type: "button" }, label);
  created.addEventListener("click", () => onClick());
  return created;
}

/**
 * Creates a list. The items past a limit are folded away under "and 5 more", which opens.
 * @param {Child[]} items
 * @param {number} maxShown
 * @returns {HTMLElement}
 */
export function foldedList(items, maxShown) {
  const listItems = items.map((item) => element("li", {}, item));
  const list = element("ul", {}, ...listItems.slice(0, maxShown));
  const rest = listItems.slice(maxShown);
  if (rest.length > 0) {
    const summary = element("summary", {}, `and ${rest.length} more`);
    list.append(element("li", {}, element("details", {}, summary, element("ul", {}, ...rest))));
  }
  return list;
}

/**
 * Creates a link to a view.
 * @param {string} label
 * @param {string} view
 * @param {Params} [params]
 * @returns {HTMLElement}
 */
export function viewLink(label, view, params) {
  return element("a", { href: viewUrl(view, params) }, label);
}

/**
 * Creates a row of links that works like a set of tabs, with the selected one highlighted.
 * @param {string} groupLabel what a screen reader calls the row
 * @param {string} selected
 * @param {Record<string, string>} labels the label of each value
 * @param {(value: string) => string} urlOf
 * @returns {HTMLElement}
 */
export function tabLinks(groupLabel, selected, labels, urlOf) {
  const links = Object.entries(labels).map(([value, label]) =>
    element("a", { href: urlOf(value), "aria-current": value === selected && "true" }, label),
  );
  return element("div", { class: "choices", role: "group", "aria-label": groupLabel }, ...links);
}

/**
 * Creates a text input with a label.
 * @param {string} name
 * @param {string} label
 * @param {string | undefined} value
 * @param {string} placeholder
 * @returns {HTMLElement}
 */
export function textField(name, label, value, placeholder) {
  const input = element("input", {
    name,
    value,
    placeholder,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
  });
  return element("label", {}, element("span", {}, label), input);
}

/**
 * Creates a form that, when it is submitted, opens a view with its fields as the URL's parameters.
 * @param {string} view
 * @param {string} buttonLabel
 * @param {...Child} fields
 * @returns {HTMLFormElement}
 */
export function viewForm(view, buttonLabel, ...fields) {
  const form = element("form", { class: "card" }, ...fields, element("button", {}, buttonLabel));
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    const entries = [...new FormData(form)].map(([name, value]) => [name, String(value)]);
    const url = viewUrl(view, Object.fromEntries(entries));
    if (location.hash === url) {
      // The browser raises no event for an unchanged URL, but the user wants the query to run again.
      reloadView();
    } else {
      location.hash = url;
    }
  });
  return form;
}

/**
 * Creates a paragraph of grey explanatory text.
 * @param {string} text
 * @returns {HTMLElement}
 */
export function note(text) {
  return element("p", { class: "note" }, text);
}
