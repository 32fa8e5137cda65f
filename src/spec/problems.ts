import { distance } from 'fastest-levenshtein';

export interface Problem {
  /** Where in the spec, such as `cluster.roles[2].name`. Empty for the document as a whole. */
  path: string;
  message: string;
}

/** More would bury the first ones, and a hostile body could make millions. */
export const MOST_PROBLEMS = 100;

export function formatProblem({ path, message }: Problem): string {
  return path ? `${path}: ${message}` : message;
}

/** The input was refused, and nothing was changed. */
export class SpecError extends Error {
  readonly problems: Problem[];

  constructor(problems: Problem[]) {
    const shown = problems.slice(0, MOST_PROBLEMS);
    const rest = problems.length > shown.length ? ['… and more'] : [];
    super([...shown.map(formatProblem), ...rest].join('\n'));
    this.name = 'SpecError';
    this.problems = shown;
  }
}

export function refuse(path: string, message: string): never {
  throw new SpecError([{ path, message }]);
}

export function refuseIfAny(problems: Problem[]): void {
  if (problems.length > 0) throw new SpecError(problems);
}

export function formatPath(keys: readonly unknown[]): string {
  const part = (key: unknown): string => {
    if (typeof key !== 'string') return `[${String(key)}]`;
    return /^[\w$]{1,80}$/.test(key) ? `.${key}` : `[${shown(key)}]`;
  };
  return keys.map(part).join('').replace(/^\./, '');
}

/** Quotes a value for a message, cut short if it is long. */
export function shown(value: string): string {
  return JSON.stringify(value.length > 80 ? `${value.slice(0, 77)}…` : value);
}

/** ` (did you mean "x"?)` if one of the candidates is close to `word`, else nothing. */
export function didYouMean(word: string, candidates: readonly string[]): string {
  if (word.length > 100) return '';
  const typed = word.toLowerCase();
  let best: string | undefined;
  let fewestSlips = Math.max(1, Math.floor(word.length / 3)) + 1;
  for (const candidate of candidates) {
    const slips = slipsBetween(typed, candidate.toLowerCase());
    if (slips < fewestSlips) [best, fewestSlips] = [candidate, slips];
  }
  return best === undefined ? '' : ` (did you mean ${shown(best)}?)`;
}

/** Two letters that changed places are one slip, though they take two edits. */
function slipsBetween(typed: string, meant: string): number {
  const edits = distance(typed, meant);
  const letters = (word: string): string => word.split('').sort().join('');
  return edits === 2 && letters(typed) === letters(meant) ? 1 : edits;
}
