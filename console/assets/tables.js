// The pages that are one table: conflicts, tasks, sessions and locks.
import { ask } from './api.js';
import { badge, card, choices, el, link, meter, objectLink, pager, percent, table, whole } from './dom.js';
import { showValue } from './objects.js';

export const conflicts = {
  title: 'Conflicts',
  live: true,
  tools: route => choices(route, 'since', route.query.since ?? '1h', [['10m', '10 min'], ['1h', 'Hour'], ['1d', 'Day'], ['7d', 'Week']]),
  load: ({ query }) => ask('conflicts', query),
  render(spots) {
    const total = spots.reduce((sum, spot) => sum + spot.reruns, 0);
    return card(['Hot spots', el('span.dim', 'the objects that made requests and tasks run again')], table([
      ['Route', spot => spot.route === null ? el('span.dim', 'all others') : el('bdi.name', spot.route)],
      ['Object', spot => spot.class !== null ? objectLink(spot.object, spot.class) : el('span.dim', spot.object ? `#${spot.object}` : '–')],
      ['Reruns', spot => whole(spot.reruns), 'number'],
      ['Share', spot => percent(spot.reruns / total), 'number'],
      ['', spot => meter(spot.reruns / total), 'wide'],
    ], spots, 'Nothing has been rerun in that time.'));
  },
};

function showQueues({ rows }) {
  const count = state => ({ application, kind, [state]: size }) => size === 0 ? el('span.dim', 0) :
    link(`tasks/${state}`, { application, kind }, state === 'failed' ? badge(whole(size), 'bad') : whole(size));
  return card(null, table([
    ['Application', row => el('bdi', row.application)],
    ['Kind', row => el('bdi.name', row.kind), 'wide'],
    ['Queued', count('queued'), 'number'], ['Running', count('running'), 'number'],
    ['Done', count('done'), 'number'], ['Failed', count('failed'), 'number'],
  ], rows, 'No application has tasks.'));
}

const showTasks = ({ rows, next }, route) => [
  el('nav.trail', link('tasks', {}, 'Tasks'), link(route.path, route.query, el('bdi', route.query.kind), `, ${route.rest}`)),
  card(null, table([
    ['Task', task => link(`objects/${task.object}`, {}, el('bdi.value', task.id))],
    ['Attempts', task => task.attempts, 'number'],
    ['Argument', task => showValue(task.argument), 'key'],
    ['Outcome', task => task.error ? [badge(task.error, 'bad'), ' ', el('bdi', task.message)] : route.rest === 'done' && showValue(task.result), 'wide'],
  ], rows, 'There are none now.'), pager(route, next))];

export const tasks = {
  title: 'Tasks',
  live: true,
  load: ({ rest, query }) => rest ? ask(`tasks/${encodeURIComponent(rest)}`, query) : ask('tasks'),
  render: (data, route) => route.rest ? showTasks(data, route) : showQueues(data),
};

export const sessions = {
  title: 'Sessions',
  live: true,
  load: () => ask('sessions'),
  render: rows => card(null, table([
    ['Label', row => el('bdi.name', row.label), 'wide'],
    ['State', row => badge(row.state, row.state === 'idle' ? 'plain' : 'good')],
    ['Session', row => row.session, 'number'],
    ['Pid', row => row.pid, 'number'],
    ['Commits behind', row => whole(row.behind), 'number'],
    ['Locks', row => row.locks > 0 ? link('locks', {}, whole(row.locks)) : 0, 'number'],
  ], rows, 'No session is logged in.')),
};

const LOCKS_SHOWN = 1000;

export const locks = {
  title: 'Locks',
  live: true,
  load: () => ask('locks'),
  render: rows => card(rows.length > LOCKS_SHOWN && `The first ${whole(LOCKS_SHOWN)} of ${whole(rows.length)}`, table([
    ['Object', row => row.class ? objectLink(row.object, row.class) : el('span.dim', `#${row.object}, which is no object`), 'wide'],
    ['Kind', row => row.kind],
    ['State', row => badge(row.state, row.state === 'held' ? 'good' : 'warning')],
    ['By', row => el('bdi.name', row.label)],
    ['Session', row => row.session, 'number'],
    ['Pid', row => row.pid, 'number'],
  ], rows.slice(0, LOCKS_SHOWN), 'No lock is held or waited for.')),
};
