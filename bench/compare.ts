/** Does one round, and gives its figure. Whatever it does before and after that is not counted. */
export type Trial = () => Promise<number>;

export async function timed(work: () => unknown): Promise<number> {
  const began = performance.now();
  await work();
  return performance.now() - began;
}

/** Runs the trials in turn, round after round, so that the machine's moods fall on all alike. */
export async function alternate<Name extends string>(
  rounds: number,
  trials: Record<Name, Trial>,
  { warmUps = 1 } = {},
) {
  const entries = Object.entries<Trial>(trials);
  const samples = Object.fromEntries(entries.map(([name]) => [name, []]));
  for (let round = -warmUps; round < rounds; round++) {
    for (const [name, trial] of round % 2 === 0 ? entries : entries.toReversed()) {
      const figure = await trial();
      if (round >= 0) samples[name].push(figure);
    }
  }
  return samples as Record<Name, number[]>;
}

function quantile(samples: number[], share: number): number {
  const sorted = samples.toSorted((a, b) => a - b);
  const position = (sorted.length - 1) * share;
  const [below, above] = [sorted[Math.floor(position)], sorted[Math.ceil(position)]];
  return below + (above - below) * (position % 1);
}

export const median = (samples: number[]) => quantile(samples, 0.5);

const figure = (value: number) => (value >= 100 ? value.toFixed(0) : value.toPrecision(3));

/** The median, and the range of the middle half. */
export function summary(samples: number[], unit: string): string {
  return `${figure(median(samples))} ${unit} (${figure(quantile(samples, 0.25))}–${figure(quantile(samples, 0.75))})`;
}

export interface Target {
  atMost?: number;
  atLeast?: number;
  /** Shows baseline over agent. */
  faster?: number;
}

export const TABLE_HEAD = '| Work | Agent | Baseline | Ratio | Target |\n| --- | --- | --- | --- | --- |';

export const PAIRED_HEAD = '| Work | Agent | Release | Ratio | |\n| --- | --- | --- | --- | --- |';

export function printRatio(work: string, ours: number[], baseline: number[], unit: string, target: Target = {}) {
  const { atMost, atLeast, faster } = target;
  const ratio = faster ? median(baseline) / median(ours) : median(ours) / median(baseline);
  const isMet = ratio <= (atMost ?? Infinity) && ratio >= (atLeast ?? faster ?? 0);
  const wanted = atMost ? `≤ ${atMost}x` : (atLeast ?? faster) && `≥ ${atLeast ?? faster}x`;
  const cells = [work, summary(ours, unit), summary(baseline, unit), `${figure(ratio)}x${faster ? ' faster' : ''}`];
  console.log(`| ${cells.join(' | ')} | ${wanted ? `${wanted}: ${isMet ? 'met' : 'missed'}` : ''} |`);
}

/** For figures that were taken in pairs. The ratio is the median of the pairs', with a 95 % interval from their ranks. */
export function printPaired(work: string, ours: number[], released: number[], unit: string) {
  const ratios = ours.map((value, round) => value / released[round]).sort((a, b) => a - b);
  const rank = Math.max(0, Math.floor(ratios.length / 2 - 0.98 * Math.sqrt(ratios.length)));
  const [low, high] = [ratios[rank], ratios.at(-1 - rank)];
  const moreIsBetter = unit === '/s';
  const verdict = low <= 1 && high >= 1 ? 'level' : low > 1 === moreIsBetter ? 'better' : 'worse';
  const ratio = `${median(ratios).toFixed(2)}x (${low.toFixed(2)}–${high.toFixed(2)})`;
  console.log(`| ${[work, summary(ours, unit), summary(released, unit), ratio, verdict].join(' | ')} |`);
}

export function printFigure(work: string, value: number, unit: string, { under = undefined, over = undefined }) {
  const isMet = value < (under ?? Infinity) && value >= (over ?? 0);
  const wanted = under ? `< ${under}` : `≥ ${over}`;
  console.log(`| ${work} | ${figure(value)} ${unit} | | | ${wanted} ${unit}: ${isMet ? 'met' : 'missed'} |`);
}

export function printLeftOut(work: string, missing: string) {
  console.log(`| ${work} | not run: this machine has no ${missing} | | | |`);
}
