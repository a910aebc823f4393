// The object browser.
import { ask } from './api.js';
import { address, card, el, link, notice, objectLink, pager, searchBox, table, whole } from './dom.js';

const ROOT = '1';

// The objects that led to this one, as far as the reader came by links.
let trail = [];

function sizeOf({ type, size, text }) {
  const unit = type === 'object' ? 'slot' : 'element';
  return type === 'counter' ? `= ${text}` : size === undefined ? '' : `${whole(size)} ${unit}${size === 1 ? '' : 's'}`;
}

function glimpse({ slots, size }) {
  const parts = slots.map(({ key, value }, i) => [i > 0 && ', ', el('bdi', key.text), ': ', showValue(value, true)]);
  return [parts, size > slots.length && ', …'];
}

export function showValue(value, briefly) {
  if (value.id)
    return [objectLink(value.id, value.class), !briefly && el('span.glimpse', value.slots ? glimpse(value) : sizeOf(value))];
  return [el(`bdi.value.${value.type}`, value.text),
    value.whole && el('span.dim', briefly ? '…' : ` … ${whole(value.whole)} bytes in all`)];
}

function follow(object) {
  const known = trail.findIndex(step => step.id === object.id);
  const row = trail.at(-1)?.rows.find(({ value }) => value.id === object.id);
  const key = row?.key.type === 'nil' ? undefined : row?.key.text?.slice(0, 40);
  const name = object.id === ROOT ? 'Root' : trail[known]?.name ?? key ?? object.class;
  trail = [...known >= 0 ? trail.slice(0, known) : row ? trail : [], { ...object, name }];
  return el('nav.trail', { 'aria-label': 'Path' },
    trail[0].id !== ROOT && [link('objects', {}, 'Root'), el('span', '…')],
    trail.map(step => objectLink(step.id, step.name)));
}

function rowsOf(object) {
  const value = ['Value', row => showValue(row.value), 'wide'];
  const type = ['Type', row => el('span.dim', row.value.type)];
  const key = [object.type === 'object' ? 'Slot' : 'Key', ({ key }) => object.type === 'object' ? el('bdi.name', key.text) : showValue(key), 'key'];
  if (object.type === 'counter')
    return notice(`Its value is ${object.text}.`);
  return table({ bag: [['Times', row => whole(row.times), 'number'], value, type], queue: [value, type] }[object.type] ?? [key, value, type],
    object.rows, 'There is nothing here.');
}

export const objects = {
  title: 'Objects',
  tools: () => searchBox('id', 'Go to an object id', '', id => address(`objects/${encodeURIComponent(id.replace('#', '') || ROOT)}`)),
  load: ({ rest, query }) => ask(`objects/${encodeURIComponent(rest || ROOT)}`, query),
  render: (object, route) => [follow(object), card(
    [el('bdi', object.class), el('span.dim', sizeOf(object)), ['dict', 'array'].includes(object.type) &&
      searchBox('from', 'Start from a key', route.query.from, from => address(route.path, { from }))],
    rowsOf(object), pager(route, object.next))],
};
