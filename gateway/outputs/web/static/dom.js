// Text reaches the document through textContent alone. Elements are updated in place, so that
// a selection, the focus and the scroll position all outlive a refresh.

export const byId = (id) => document.getElementById(id);

export function setText(element, text) {
  const wanted = String(text ?? "");
  if (element.textContent !== wanted) element.textContent = wanted;
}

/** Sets the texts of `root`'s parts, given by selector. */
export function fill(root, texts) {
  for (const [selector, text] of Object.entries(texts)) setText(root.querySelector(selector), text);
}

/** `level` is good, warn, bad or waiting. */
export function setState(element, [level, text]) {
  element.dataset.level = level;
  setText(element, text);
}

export const fromTemplate = (name) => () =>
  byId(`${name}-template`).content.firstElementChild.cloneNode(true);

/** Gives `parent` one child for each item, in order. A child with the same key is reused. */
export function showList(parent, items, { key, create, update }) {
  const wanted = new Map(items.map((item) => [key(item), item]));
  const kept = new Map();
  for (const child of [...parent.children]) {
    if (wanted.has(child.dataset.key)) kept.set(child.dataset.key, child);
    else child.remove();
  }
  let next = parent.firstElementChild;
  for (const [itsKey, item] of wanted) {
    const child = kept.get(itsKey) ?? create();
    child.dataset.key = itsKey;
    update(child, item);
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
}
