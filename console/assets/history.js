// Turns successive reports, whose figures count from each process's start, into rates and percentiles.

const KEPT_MS = 15 * 60 * 1000;

export const points = [];
export let report = null;

export const gemsOf = ({ servers }) =>
  servers.flatMap(server => server.gems.map(gem => ({ ...gem, label: `${server.name}-${gem.port}` })));

const sum = values => values.reduce((total, value) => total + (value ?? 0), 0);

function percentile(counts, bounds, share) {
  let rank = sum(counts) * share;
  for (const [i, here] of counts.entries()) {
    const floor = bounds[i - 1] ?? 0;
    if (here > 0 && rank <= here)
      return floor + ((bounds[i] ?? floor) - floor) * rank / here;
    rank -= here;
  }
  return NaN;
}

// What a process has added to a figure. A new one began at 0.
const growthOf = (now, before) => read =>
  read(now) === undefined ? 0 : read(now) - (before?.pid === now.pid ? read(before) ?? 0 : 0);

function pointBetween(before, now) {
  const elapsed = now.time_ms - before.time_ms;
  const earlier = new Map(gemsOf(before).map(gem => [gem.label, gem]));
  const gems = gemsOf(now).map(gem => [gem.label, growthOf(gem, earlier.get(gem.label))]);
  const ofGems = read => sum(gems.map(([, growth]) => growth(read)));
  const ofStone = growthOf(now.stone, before.stone);
  const rate = (growth, name) => growth(process => process[name]) * 1000 / elapsed;
  const spread = (growth, name) => {
    const counts = [...now.bounds, Infinity].map((_, i) => growth(process => process[name]?.counts[i]));
    return { p50: percentile(counts, now.bounds, 0.5), p99: percentile(counts, now.bounds, 0.99) };
  };
  const ratesOf = growth => ({
    requests: rate(growth, 'requests'), errors: rate(growth, 'errors'), reruns: rate(growth, 'reruns'),
    tasks: rate(growth, 'tasks_done'), cpu: rate(growth, 'cpu_ms') / 1000, latency: spread(growth, 'latency_us'),
  });
  return {
    time: now.time_ms,
    ...ratesOf(ofGems),
    gems: new Map(gems.map(([label, growth]) => [label, ratesOf(growth)])),
    memory: sum(gemsOf(now).map(gem => gem.memory_bytes)),
    commits: rate(ofStone, 'commits'),
    batch: ofStone(stone => stone.commits) / ofStone(stone => stone.batch_commits?.count),
    flush: spread(ofStone, 'flush_us'),
    backlog: now.stone.backlog,
    disk: now.stone.data_bytes,
    stoneCpu: rate(ofStone, 'cpu_ms') / 1000,
    stoneMemory: now.stone.memory_bytes,
  };
}

export function record(now) {
  if (report && now.time_ms > report.time_ms)
    points.push(pointBetween(report, now));
  while (points[0]?.time < now.time_ms - KEPT_MS)
    points.shift();
  report = now;
}
