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

/** @param {Element} element */
function holdsDraft(element) {
  const fields = [...element.querySelectorAll('textarea'), ...element.querySelectorAll('input')];
  return fields.some((field) => field.type !== 'checkbox' && field.value !== field.defaultValue);
}

/**
 * A pinned field says what its form showed when typing began. It moves on once the person has been
 * told that this has changed.
 * @param {Element} element
 */
function isPinned(element) {
  if (!(element instanceof HTMLInputElement && element.form && element.matches('[data-pinned][value]'))) return false;
  return holdsDraft(element.form) && !element.form.querySelector('.problem');
}

/**
 * What the server no longer shows goes, unless it has typed text or says why a form was refused.
 * @param {ChildNode} node
 */
function retire(node) {
  if (!(node instanceof Element) || !(holdsDraft(node) || node.matches('.problem'))) return node.remove();
  if (node.matches('.problem') || node.querySelector(':scope > .outdated')) return;
  for (const button of node.querySelectorAll('button')) button.disabled = true;
  const note = Object.assign(document.createElement('p'), { className: 'outdated' });
  note.textContent = 'This is out of date, and stays only for what you typed.';
  node.append(note);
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
  if (old.isEqualNode(fresh) || isPinned(old)) return;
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
  const retired = new Set([...spare.values()].flat());
  retired.forEach(retire);
  let next = old.firstChild;
  for (const child of children) {
    // To move a node would take the focus from it.
    while (next && retired.has(next)) next = next.nextSibling;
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
