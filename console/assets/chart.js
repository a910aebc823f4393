// Line charts, in SVG that stretches to its box.
import { el, svg } from './dom.js';

const SIZE = 100;
const DECADES = 4; // of a logarithmic scale, on which a median stays in sight beside its tail

// Where the pointer is, from 0 to 1 across any chart; all of them show the values of that moment.
let pointer = null;

function ceilingOf(highest, unit) {
  const step = unit * 10 ** Math.floor(Math.log10(highest / unit));
  return highest > 0 ? step * [1, 2, 3, 4, 6, 8, 10].find(times => times * step >= highest * 0.999999) : unit;
}

// The stretches that have values, each as a list of [x, y].
function runsOf(points, of, x, y) {
  const runs = [[]];
  for (const point of points) {
    if (Number.isFinite(of(point)))
      runs.at(-1).push([x(point.time).toFixed(2), y(of(point)).toFixed(2)]);
    else
      runs.push([]);
  }
  return runs.filter(run => run.length > 0);
}

function plot(lines, { points, end, span }, top, logarithmic) {
  const x = time => SIZE * (1 - (end - time) / span);
  const y = value => SIZE * (logarithmic ? Math.min(1, Math.log10(top / value) / DECADES) : 1 - value / top);
  return svg('svg', { viewBox: `0 0 ${SIZE} ${SIZE}`, preserveAspectRatio: 'none', 'aria-hidden': true },
    lines.toReversed().map(({ of, tone }) => runsOf(points, of, x, y).map(run => svg(`g.${tone}`,
      svg('path.area', { d: `M${run[0][0]},${SIZE}L${run.join('L')}V${SIZE}z` }),
      svg('path.line', { d: `M${run[0]}L${run.join('L')}` })))));
}

const highestOf = (lines, points) => Math.max(0, ...lines.flatMap(({ of }) => points.map(of).filter(Number.isFinite)));

export const sparkline = (line, period) =>
  el('span.sparkline', plot([line], period, 1.1 * highestOf([line], period.points) || 1));

function pointShown({ points, end, span }) {
  const time = end - span * (1 - (pointer ?? 1));
  return points.reduce((best, each) => Math.abs(each.time - time) < Math.abs(best.time - time) ? each : best, points[0]);
}

// The first line's value is the large one. `unit` is the smallest scale, and what round scales are multiples of.
export function chart({ name, title, suffix, spell, lines, unit = 1, logarithmic }, period) {
  const highest = highestOf(lines, period.points);
  const top = logarithmic ? 10 ** Math.ceil(Math.log10(Math.max(highest, unit))) : ceilingOf(highest, unit);
  const reading = el('div.reading');
  const cursor = el('i.cursor');
  const area = el('div.plot', el('span.scale', logarithmic && 'log scale, ', spell(top)),
    plot(lines, period, top, logarithmic), cursor);
  const figure = el('figure.card.chart', { id: name }, el('figcaption', title), reading, area);

  figure.showPointer = () => {
    const point = pointShown(period);
    const [first, ...others] = lines.map(line => ({ ...line, text: spell(point && line.of(point)) }));
    reading.replaceChildren(el('strong', first.text), el('span', suffix),
      ...others.map(({ tone, label, text }) => el(`span.legend.${tone}`, `${label} ${text}`)));
    cursor.hidden = pointer === null;
    cursor.style.left = `${100 * pointer}%`;
  };
  figure.showPointer();
  return figure;
}

document.addEventListener('pointermove', ({ target, clientX }) => {
  const box = target.closest?.('.plot')?.getBoundingClientRect();
  if (box || pointer !== null) {
    pointer = box ? (clientX - box.left) / box.width : null;
    document.querySelectorAll('.chart').forEach(figure => figure.showPointer());
  }
});
