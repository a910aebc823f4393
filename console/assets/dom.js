// Builds elements, and spells figures. Text only ever becomes text nodes.

// Controls and changes of direction are shown as escapes, so that stored text cannot pass for other text.
const visible = text => text.replace(/[\0-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069]/g,
  found => `\\u${found.charCodeAt(0).toString(16).padStart(4, '0')}`);

// `name` is a tag with its classes, such as 'td.number'. A plain object among the parts holds attributes.
function build(create, name, parts) {
  const [tag, ...classes] = name.split('.');
  const element = create(tag);
  if (classes.length > 0)
    element.classList.add(...classes);
  for (const part of parts.flat(Infinity)) {
    if (part instanceof Node)
      element.append(part);
    else if (typeof part === 'string' || typeof part === 'number')
      element.append(visible(String(part)));
    else if (part)
      Object.entries(part).forEach(([key, value]) => element.setAttribute(key, value));
  }
  return element;
}

export const el = (name, ...parts) => build(tag => document.createElement(tag), name, parts);
export const svg = (name, ...parts) =>
  build(tag => document.createElementNS('http://www.w3.org/2000/svg', tag), name, parts);

export function address(path, query = {}) {
  const search = String(new URLSearchParams(query));
  return `#/${path}${search && '?'}${search}`;
}

export const link = (path, query, ...parts) => el('a', { href: address(path, query) }, parts);
export const objectLink = (id, name) => link(`objects/${id}`, {}, name && [el('bdi', name), ' '], el('span.id', `#${id}`));
export const badge = (text, tone = 'plain') => el(`span.badge.${tone}`, text);
export const card = (title, ...parts) => el('section.card', title && el('h2', title), parts);
export const notice = text => el('p.notice', text);

// A column is [heading, cell of a row, class].
export function table(columns, rows, whenEmpty) {
  if (rows.length === 0)
    return notice(whenEmpty);
  const cell = (tag, style, content) => el(style ? `${tag}.${style}` : tag, content);
  return el('div.scroll', el('table',
    el('thead', el('tr', columns.map(([heading, , style]) => cell('th', style, heading)))),
    el('tbody', rows.map(row => el('tr', columns.map(([, of, style]) => cell('td', style, of(row))))))));
}

export const facts = pairs => el('dl', pairs.map(([name, value]) => el('div', el('dt', name), el('dd', value))));

export function pager({ path, query }, next) {
  const { after, ...first } = query;
  return (after || next) && el('div.pager', after && link(path, first, 'First page'),
    next && el('a', { href: address(path, { ...first, after: next }), rel: 'next' }, 'Next page'));
}

export const choices = ({ path, query }, name, chosen, options) => el('div.choices', options.map(([value, text]) => {
  const { after, ...others } = query;
  return el('a', { href: address(path, { ...others, [name]: value }), 'aria-current': value === chosen }, text);
}));

// A box that goes to the address made of what is typed in it.
export function searchBox(name, hint, value, addressOf) {
  const input = el('input', { type: 'search', name, placeholder: hint, 'aria-label': hint, value: value ?? '' });
  const form = el('form', input);
  form.onsubmit = event => {
    event.preventDefault();
    location.hash = addressOf(input.value.trim());
  };
  return form;
}

export function meter(share) {
  const filled = el('i');
  filled.style.width = `${Math.min(100, 100 * share)}%`;
  return el('span.meter', filled);
}

const known = spell => value => Number.isFinite(value) ? spell(value) : '–';
const round = value => value.toLocaleString('en', value < 100 ? { maximumSignificantDigits: value < 10 ? 2 : 3 } : { maximumFractionDigits: 0 });

export const whole = known(value => value.toLocaleString('en'));
export const amount = known(round);
export const percent = known(share => `${round(100 * share)}%`);
export const micros = known(us => us < 1e6 ? `${round(us / 1e3)} ms` : `${round(us / 1e6)} s`);
export const bytes = known(size => size < 2 ** 30 ? `${round(size / 2 ** 20)} MB` : `${round(size / 2 ** 30)} GB`);
export const age = known(ms => {
  const [size, unit] = [[864e5, 'd'], [36e5, 'h'], [6e4, 'min']].find(([each]) => ms >= 2 * each) ?? [1e3, 's'];
  return `${Math.floor(ms / size)} ${unit}`;
});
export const moment = time => new Date(time).toISOString().slice(0, 19).replace('T', ' ');
