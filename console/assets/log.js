// The object log: its list, and one entry with its stack.
import { ask } from './api.js';
import { address, badge, card, choices, el, facts, link, moment, objectLink, pager, searchBox, table } from './dom.js';

const priorityBadge = name => badge(name, { warning: 'warning', error: 'bad', fatal: 'bad' }[name]);

function tree(value) {
  if (value === null || typeof value !== 'object' || Object.keys(value).length === 0)
    return el('bdi.value', typeof value === 'string' ? value : JSON.stringify(value));
  return el('dl.tree', Object.entries(value).map(([name, member]) => [el('dt', el('bdi', name)), el('dd', tree(member))]));
}

function showFrame(frame, number, opened) {
  const where = frame.file ? `${frame.file}:${frame.line}` : frame.module ?? '';
  const heading = [el('span.dim', `#${number}`), el('strong', frame.function ?? '?'), el('span.dim', where)];
  const variables = { ...frame.arguments, ...frame.locals };
  const hasVariables = Object.keys(variables).length > 0;
  if (!frame.source && !hasVariables)
    return el(frame.gempool ? 'div.frame.own' : 'div.frame', heading);
  return el('details', opened && { open: '' }, el('summary.frame', heading, frame.source_changed && badge('changed since', 'warning')),
    frame.source && el('pre.source', frame.source.map(({ line, text }) => el(line === frame.line ? 'mark' : 'span', el('i', line), text))),
    hasVariables && tree(variables));
}

function showEntry({ entry, attached }) {
  const stack = entry.stack ?? [];
  const opened = stack.filter(frame => frame.source).slice(0, 3);
  const sections = { exception: 'Exception', object: 'Attached value', conflict: 'Conflict', death: 'Death', request: 'Request' };
  return [
    el('nav.trail', link('log', {}, 'Log'), link(`log/${entry.id}`, {}, `Entry ${entry.id}`)),
    card([priorityBadge(entry.priority), el('bdi.label', entry.label)], el('div.across', facts([
      ['Time (UTC)', moment(entry.time)], ['Origin', entry.origin], ['Pid', entry.pid], ['Tag', entry.tag || '–'],
      ...attached ? [['Object as it is now', objectLink(attached)]] : [],
      ...entry.cut ? [['Cut', 'some of it did not fit']] : []]))),
    stack.length > 0 && card('Stack', el('div.stack', stack.map((frame, i) => showFrame(frame, i, opened.includes(frame))),
      entry.stack_cut && el('div.frame.own', 'and more frames'))),
    Object.entries(sections).map(([key, title]) => key in entry && card(title, el('div.padded', tree(entry[key])))),
  ];
}

const showList = ({ rows, next }, route) => card(null, table([
  ['Time (UTC)', row => el('span.dim', moment(row.time_ms))],
  ['Priority', row => priorityBadge(row.priority)],
  ['Origin', row => el('bdi', row.origin)],
  ['Tag', row => el('bdi.dim', row.tag)],
  ['Label', row => link(`log/${row.id}`, {}, el('bdi.label', row.label || '(none)')), 'wide'],
], rows, 'No entry matches.'), pager(route, next));

export const log = {
  title: 'Log',
  live: true,
  tools: route => !route.rest && [
    searchBox('text', 'Search the log', route.query.text, text => address('log', { priority: route.query.priority ?? 'trace', text })),
    choices(route, 'priority', route.query.priority ?? 'trace', [['trace', 'All'], ['info', 'Info'], ['warning', 'Warnings'], ['error', 'Errors']])],
  load: ({ rest, query }) => rest ? ask(`log/${encodeURIComponent(rest)}`) : ask('log', query),
  render: (data, route) => route.rest ? showEntry(data) : showList(data, route),
};
