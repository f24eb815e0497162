// Sends a form without leaving its page, so that a refusal loses nothing that was typed there or
// in any other form. With no script the forms still work, as plain posts.

import { pageIn, patchFrom } from './patch.js';

const DONE_SHOWN_MS = 4000;
/** @type {WeakSet<HTMLFormElement>} */
const sending = new WeakSet();
/** @type {ReturnType<typeof setTimeout> | undefined} */
let fading;

/** @param {string} words */
function tellDone(words) {
  const done = document.getElementById('done');
  if (!done) return;
  done.textContent = words;
  clearTimeout(fading);
  fading = setTimeout(() => (done.textContent = ''), DONE_SHOWN_MS);
}

/**
 * @param {HTMLFormElement} form
 * @param {string} cause
 */
function tellProblem(form, cause) {
  const problem = Object.assign(document.createElement('p'), { className: 'problem', role: 'alert' });
  problem.textContent = cause;
  form.append(problem);
  problem.scrollIntoView({ block: 'nearest' });
}

/**
 * @param {HTMLFormElement} form
 * @param {HTMLElement | null} button
 */
async function send(form, button) {
  const fields = [...new FormData(form, button)].map(([name, value]) => [name, String(value)]);
  // A button named `action` hides the form's property of that name.
  const reply = await fetch(form.getAttribute('action') ?? '', { method: 'POST', body: new URLSearchParams(fields) });
  const page = await pageIn(reply);
  const main = document.querySelector('main');
  if (!reply.ok && !reply.redirected) {
    tellProblem(form, page.getElementById('cause')?.textContent ?? `It was refused, with status ${reply.status}.`);
    // Something has changed under the form, so the page shows how things stand now.
    if (reply.status === 409) patchFrom(await pageIn(await fetch(location.href)));
  } else if (!reply.redirected) {
    // It shows a secret, which no later request can.
    main?.replaceChildren(...(page.querySelector('main')?.childNodes ?? []));
    main?.querySelector('input')?.focus();
  } else if (reply.ok && reply.url === location.href.split('#')[0]) {
    form.reset();
    patchFrom(page);
    tellDone(form.dataset.done ?? '');
    if (document.activeElement === document.body) main?.focus({ preventScroll: true });
  } else {
    location.assign(reply.url);
  }
}

document.addEventListener('submit', (event) => {
  const form = event.target;
  if (!(form instanceof HTMLFormElement && form.matches('main form[method=post]'))) return;
  event.preventDefault();
  const question = event.submitter?.dataset.confirm;
  if (sending.has(form) || (question && !confirm(question))) return;
  document.querySelector('.problem')?.remove();
  sending.add(form);
  void send(form, event.submitter)
    .catch(() => tellProblem(form, 'The server could not be reached. Try again.'))
    .finally(() => sending.delete(form));
});

document.addEventListener('focusin', ({ target }) => {
  if (target instanceof HTMLInputElement && target.matches('.secret')) target.select();
});
