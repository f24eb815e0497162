// Brings the parts of a page that are marked `data-live` up to date with one that the server has
// rendered. So no user's text becomes markup here.

/**
 * Nodes with one key are the same thing. A button's value is part of it, so that a focused
 * "Cancel" never turns into "Retry".
 * @param {Node} node
 */
function keyOf(node) {
  if (!(node instanceof Element)) return node.nodeName;
  const action = node instanceof HTMLButtonElement ? node.value : '';
  return node.id || `${node.nodeName} ${node.getAttribute('class')} ${action}`;
}

/**
 * What the server does not know of: typed text, and why a form was refused.
 * @param {Node} node
 */
function isOurs(node) {
  if (!(node instanceof Element)) return false;
  return node.matches('.problem') || [...node.querySelectorAll('textarea')].some((it) => it.value !== it.defaultValue);
}

/**
 * Changes only what differs, which keeps focus, selection, scrolling, open folds and typed text.
 * @param {Node} old
 * @param {Node} fresh
 */
function patch(old, fresh) {
  if (!(old instanceof Element && fresh instanceof Element)) {
    if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
    return;
  }
  if (old.isEqualNode(fresh)) return;
  for (const name of old.getAttributeNames()) {
    if (name !== 'open' && !fresh.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of fresh.attributes) {
    if (name !== 'open' && old.getAttribute(name) !== value) old.setAttribute(name, value);
  }
  const spare = Map.groupBy(old.childNodes, keyOf);
  const children = [...fresh.childNodes].map((child) => {
    const kept = spare.get(keyOf(child))?.shift();
    if (kept) patch(kept, child);
    return kept ?? child;
  });
  for (const node of [...spare.values()].flat()) if (!isOurs(node)) node.remove();
  let next = old.firstChild;
  for (const child of children) {
    if (child === next) next = child.nextSibling;
    else old.insertBefore(child, next);
  }
}

/** @param {Response} reply */
export async function pageIn(reply) {
  return new DOMParser().parseFromString(await reply.text(), 'text/html');
}

/** @param {Document} page */
export function patchFrom(page) {
  for (const old of document.querySelectorAll('[data-live]')) {
    const fresh = page.getElementById(old.id);
    if (fresh) patch(old, fresh);
  }
}
