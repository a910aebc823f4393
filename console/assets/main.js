// Chooses the page from the address, and keeps it and the figures fresh.
//
// A page has a title; load(route), which gives its data; render(data, route); and perhaps tools(route) and live.
import { ask, takeToken } from './api.js';
import { el, link, svg } from './dom.js';
import { record } from './history.js';
import { log } from './log.js';
import { objects } from './objects.js';
import { overview } from './overview.js';
import { conflicts, locks, sessions, tasks } from './tables.js';

const BEAT_MS = 1000;
const PAGES = new Map(Object.entries({ overview, objects, log, conflicts, tasks, sessions, locks }));
const ICONS = {
  overview: 'M2 10h3l3-6 4 12 3-6h3',
  objects: 'M10 2l7 4v8l-7 4-7-4V6zM3 6l7 4 7-4M10 10v8',
  log: 'M4 5h12M4 10h12M4 15h7',
  conflicts: 'M11 2L4 11h5l-1 7 8-10h-5z',
  tasks: 'M3 6l2 2 3-4M3 14l2 2 3-4M11 6h6M11 14h6',
  sessions: 'M3 4h14v9H3zM7 17h6M10 13v4',
  locks: 'M4 9h12v8H4zM7 9V6a3 3 0 016 0v3',
};

const find = selector => document.querySelector(selector);
const fill = (selector, ...parts) => find(selector).replaceChildren(...el('div', parts).childNodes);

let route;

async function refresh() {
  const asked = route;
  let data, content;
  try {
    data = await asked.page.load(asked);
    content = () => asked.page.render(data, asked);
  } catch (error) {
    data = error.message;
    content = () => el('p.card.notice', { role: 'alert' }, error.message);
  }
  // What has not changed is left alone, with whatever the reader has selected or opened in it.
  const shown = JSON.stringify([data]);
  if (asked === route && shown !== asked.shown) {
    asked.shown = shown;
    fill('#page', content());
    find('#page').dataset.address = asked.address;
  }
}

function navigate() {
  takeToken();
  const [, path, search] = location.hash.match(/^#?\/?([^?]*)\??(.*)/);
  const [first, rest] = path.split('/');
  const name = PAGES.has(first) ? first : 'overview';
  const page = PAGES.get(name);

  route = { page, path: path || name, rest, query: Object.fromEntries(new URLSearchParams(search)), address: location.hash };
  document.title = `${page.title} · gempool`;
  fill('h1', page.title);
  fill('#tools', page.tools?.(route));
  fill('aside nav', [...PAGES].map(([each, { title }]) => link(each, {}, { 'aria-current': each === name && 'page' },
    svg('svg', { viewBox: '0 0 20 20', 'aria-hidden': true }, svg('path', { d: ICONS[each] })), title)));
  scrollTo(0, 0);
  refresh();
}

function showHealth(word, problems) {
  find('#health').className = `pill ${problems.length === 0 ? 'good' : 'bad'}`;
  if (find('#health').textContent !== word)
    fill('#health', word);
  fill('#problems', problems.map(problem => el('li', problem)));
}

async function beat() {
  const began = performance.now();
  try {
    const [report] = await ask('status');
    const count = report.problems.length;
    record(report);
    fill('#home', report.home);
    showHealth(count === 0 ? 'Healthy' : `${count} problem${count === 1 ? '' : 's'}`, report.problems);
  } catch (error) {
    showHealth('Not connected', [error.message]);
  }
  setTimeout(beat, BEAT_MS - (performance.now() - began));
  if (route.page === overview)
    refresh();
}

// Apart from the beat, so that a slow page leaves no gap in the charts.
async function keepFresh() {
  try {
    if (route.page.live && !document.hidden)
      await refresh();
  } finally {
    setTimeout(keepFresh, 2 * BEAT_MS);
  }
}

addEventListener('hashchange', navigate);
navigate();
beat();
setTimeout(keepFresh, 2 * BEAT_MS);
