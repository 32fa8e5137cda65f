import { closest, distance } from 'fastest-levenshtein';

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
  const part = (key: unknown): string =>
    typeof key === 'string' && /^[\w$]+$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`;
  return keys.map(part).join('').replace(/^\./, '');
}

/** Quotes a value for a message, cut short if it is long. */
export function shown(value: string): string {
  return JSON.stringify(value.length > 80 ? `${value.slice(0, 77)}…` : value);
}

/** ` (did you mean "x"?)` if one of the candidates is close to `word`, else nothing. */
export function didYouMean(word: string, candidates: readonly string[]): string {
  if (candidates.length === 0 || word.length > 100) return '';
  const best = closest(word, candidates);
  const isClose = distance(word.toLowerCase(), best.toLowerCase()) <= Math.max(1, Math.floor(word.length / 3));
  return isClose ? ` (did you mean ${shown(best)}?)` : '';
}
