// Keeps a page fresh. An event only says that something changed, and the page is then fetched again.

import { pageIn, patchFrom } from './patch.js';

const SPACING_MS = 700;
const SILENCE_MS = 25_000;
const RETRY_MS = 3000;
const EVENTS = [
  'session_created',
  'session_status_changed',
  'session_activity',
  'session_completed',
  'session_health_updated',
  'heartbeat',
];

// Empty for the whole workspace, or a session's id without its prefix, which differs between APIs.
const follows = document.querySelector('main')?.dataset.follows?.split('_').pop();
const connection = document.getElementById('connection');
let wanted = false;
let refreshing = false;
/** @type {EventSource | undefined} */
let source;
/** @type {ReturnType<typeof setTimeout> | undefined} */
let watchdog;

async function fetchPage() {
  const reply = await fetch(location.href);
  if (reply.status === 401 || reply.status === 404) location.reload();
  if (reply.ok) patchFrom(await pageIn(reply));
}

async function refresh() {
  wanted = true;
  if (refreshing) return;
  refreshing = true;
  while (wanted && !document.hidden) {
    wanted = false;
    // A failure is left to the next heartbeat.
    await fetchPage().catch(() => undefined);
    // No event tells of a delivery, so a page that shows one under way keeps looking.
    wanted ||= document.querySelector('[data-busy]') !== null;
    await new Promise((resolve) => setTimeout(resolve, SPACING_MS));
  }
  refreshing = false;
}

/** @param {'Live' | 'Reconnecting'} state */
function show(state) {
  if (!connection || connection.textContent === state) return;
  connection.textContent = state;
  connection.className = state === 'Live' ? 'health green' : 'health yellow';
}

/** @param {number} delay */
function reconnectAfter(delay) {
  clearTimeout(watchdog);
  watchdog = setTimeout(() => {
    show('Reconnecting');
    void refresh();
    connect();
  }, delay);
}

// A hidden tab holds no connection: on AWS each one keeps a function running.
function connect() {
  source?.close();
  clearTimeout(watchdog);
  if (document.hidden) return;
  reconnectAfter(SILENCE_MS);
  source = new EventSource('/api/sessions/stream');
  // A buffered stream "fails" after every answer and comes back by itself. A refused one does not.
  source.addEventListener('error', () => {
    if (source?.readyState === EventSource.CLOSED) reconnectAfter(RETRY_MS);
  });
  for (const type of EVENTS) {
    source.addEventListener(type, (event) => {
      show('Live');
      reconnectAfter(SILENCE_MS);
      if (!follows || type === 'heartbeat' || JSON.parse(event.data).sessionId.endsWith(follows)) void refresh();
    });
  }
}

if (follows !== undefined) {
  document.addEventListener('visibilitychange', connect);
  connect();
}
