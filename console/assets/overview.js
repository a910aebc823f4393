// The first page: live charts, the gems and the stone.
import { chart, sparkline } from './chart.js';
import { age, amount, badge, bytes, card, choices, el, facts, micros, percent, table, whole } from './dom.js';
import { gemsOf, points, report } from './history.js';

const spreadOf = (name, tone) => [{ of: point => point[name].p50, tone }, { of: point => point[name].p99, tone: 'faint', label: 'p99' }];
const lineOf = (name, tone) => [{ of: point => point[name], tone }];

const CHARTS = [
  { name: 'requests', title: 'Requests', suffix: 'a second', spell: amount, lines: lineOf('requests', 'teal') },
  { name: 'latency', title: 'Latency', suffix: 'median', spell: micros, unit: 1000, logarithmic: true,
    lines: spreadOf('latency', 'blue') },
  { name: 'reruns', title: 'Reruns', suffix: 'a second', spell: amount, lines: lineOf('reruns', 'amber') },
  { name: 'errors', title: 'Errors', suffix: 'a second', spell: amount, lines: lineOf('errors', 'red') },
  { name: 'commits', title: 'Commits', suffix: 'a second', spell: amount, lines: lineOf('commits', 'violet') },
  { name: 'flush', title: 'Flush time', suffix: 'median', spell: micros, unit: 1000, logarithmic: true,
    lines: spreadOf('flush', 'blue') },
  { name: 'batch', title: 'Batch size', suffix: 'commits a flush', spell: amount, lines: lineOf('batch', 'violet') },
  { name: 'memory', title: 'Memory', suffix: 'gems', spell: bytes, unit: 2 ** 20,
    lines: [...lineOf('memory', 'teal'), { of: point => point.stoneMemory, tone: 'faint', label: 'stone' }] },
];

const TONES = { running: 'good', starting: 'warning', stopping: 'warning' };

function gemTable(period) {
  const now = gem => period.points.at(-1)?.gems.get(gem.label);
  const isWeb = gem => /^\d/.test(gem.port);
  const work = gem => point => point.gems.get(gem.label)?.[isWeb(gem) ? 'requests' : 'tasks'];
  return table([
    ['Gem', gem => el('span.name', { title: `pid ${gem.pid}` }, gem.label)],
    ['State', gem => badge(gem.state, TONES[gem.state] ?? 'bad')],
    ['Activity', gem => sparkline({ of: work(gem), tone: 'teal' }, period)],
    ['Requests', gem => isWeb(gem) ? whole(gem.requests) : el('span.dim', `${whole(gem.tasks_done)} tasks`), 'number'],
    ['Errors', gem => whole(isWeb(gem) ? gem.errors : gem.tasks_failed), 'number'],
    ['Reruns', gem => whole(gem.reruns), 'number'],
    ['p99', gem => micros(now(gem)?.latency.p99), 'number'],
    ['CPU', gem => percent(gem.pid && now(gem)?.cpu), 'number'],
    ['Memory', gem => bytes(gem.memory_bytes), 'number'],
    ['Up', gem => [age(gem.uptime_ms), gem.replacements > 0 && el('span.dim', { title: 'replacements' }, ` ↻${gem.replacements}`)], 'number'],
  ], gemsOf(report), 'No server is registered.');
}

const traced = (name, period, text) => [sparkline({ of: point => point[name], tone: 'violet' }, period), el('span', text)];

const stoneFacts = ({ stone }, period) => facts([
  ['Role', stone.running ? `${stone.role}, up ${age(stone.uptime_ms)}` : 'not answering'],
  ['Newest commit', whole(stone.newest)],
  ['Conflicts', whole(stone.conflicts)],
  ['Backlog', traced('backlog', period, whole(stone.backlog))],
  ['History', `${bytes(stone.history_bytes)} of ${bytes(stone.history_limit_bytes)}`],
  ['Page cache', `${bytes(stone.cache_bytes)} of ${bytes(stone.cache_limit_bytes)}`],
  ['CPU', traced('stoneCpu', period, percent(points.at(-1)?.stoneCpu))],
  ['Disk', traced('disk', period, bytes(stone.data_bytes))],
  ['Free', bytes(stone.free_bytes)],
]);

export const overview = {
  title: 'Overview',
  live: true,
  tools: route => choices(route, 'minutes', route.query.minutes ?? '1', ['1', '5', '15'].map(each => [each, `${each} min`])),
  load: () => report?.time_ms,
  render(end, { query }) {
    if (!report)
      return [];
    const span = 60000 * (Number(query.minutes) || 1);
    const period = { end, span, points: points.filter(point => point.time >= end - span - 1500) };
    return [el('div.charts', CHARTS.map(each => chart(each, period))),
      el('div.processes', card('Gems', gemTable(period)), card('Stone', stoneFacts(report, period)))];
  },
};
