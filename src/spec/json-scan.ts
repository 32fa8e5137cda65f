import { LIMITS } from './limits.ts';
import { refuse, shown } from './problems.ts';

const LIST_LIMITS = new Map<string, number>([
  ['roles', LIMITS.roles],
  ['databases', LIMITS.databases],
]);
const TOO_MANY_VALUES = `the document is over the limit of ${LIMITS.values} values`;

export type Span = [start: number, end: number];

interface Container {
  /** Absent in a list. */
  keys?: Set<string>;
  lastKey: string;
  items: number;
}

/**
 * Finds what `JSON.parse` would let through (a repeated key) or choke on (too much), before it builds anything.
 * Returns the comments and trailing commas.
 */
export function scanJson(text: string): Span[] {
  const extras: Span[] = [];
  const open: Container[] = [];
  let current: Container | undefined;
  let expectsKey = false;
  let values = 0;

  for (let at = 0, comma = -1, previous = ''; at < text.length; at++) {
    const character = text.charAt(at);
    if (character <= ' ') continue;
    if (character === '/') {
      const end = endOfComment(text, at);
      if (end === undefined) break;
      extras.push([at, end]);
      at = end - 1;
      if (++values > LIMITS.values) refuse('', TOO_MANY_VALUES);
      continue;
    }
    if (character === '"') {
      const end = endOfString(text, at);
      if (expectsKey && current) addKey(current, text, at, end);
      expectsKey = false;
      at = end;
    } else if (character === '{' || character === '[') {
      expectsKey = character === '{';
      open.push((current = { keys: expectsKey ? new Set() : undefined, lastKey: '', items: 1 }));
      if (open.length > LIMITS.nesting) refuse('', `${position(text, at)}: nesting is over the limit of 64 levels`);
      if (++values > LIMITS.values) refuse('', TOO_MANY_VALUES);
    } else if (character === '}' || character === ']') {
      if (previous === ',' && comma !== -1) extras.push([comma, comma + 1]);
      open.pop();
      current = open.at(-1);
      expectsKey = false;
    } else if (character === ',' && current) {
      comma = '[{,'.includes(previous) ? -1 : at;
      expectsKey = current.keys !== undefined;
      if (!expectsKey) checkListLength(open, current.items++);
      if (++values > LIMITS.values) refuse('', TOO_MANY_VALUES);
    }
    previous = character;
  }
  return extras;
}

/** Only a list that is certainly too long: the schema holds the exact limit. */
function checkListLength(open: Container[], commas: number): void {
  if (commas <= LIMITS.databases || open.at(-3)?.lastKey !== 'cluster') return;
  const name = open.at(-2)?.lastKey ?? '';
  const limit = LIST_LIMITS.get(name) ?? Infinity;
  if (commas > limit) refuse(`cluster.${name}`, `is over the limit of ${limit} ${name}`);
}

function addKey(container: Container, text: string, start: number, end: number): void {
  let key = text.slice(start + 1, end);
  if (key.includes('\\')) {
    try {
      key = JSON.parse(`"${key}"`) as string;
    } catch {
      // Reported as a syntax error once the scan is over.
    }
  }
  if (container.keys?.has(key)) refuse('', `${position(text, start)}: the key ${shown(key)} is repeated`);
  container.keys?.add(key);
  container.lastKey = key;
  if (container.keys && container.keys.size > LIMITS.keysInAnObject) {
    refuse('', `${position(text, start)}: an object is over the limit of ${LIMITS.keysInAnObject} keys`);
  }
}

function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); end !== -1; end = text.indexOf('"', end + 1)) {
    let backslashes = 0;
    while (text.charAt(end - 1 - backslashes) === '\\') backslashes++;
    if (backslashes % 2 === 0) return end;
  }
  return text.length;
}

const COMMENT = /\/\/[^\r\n]*|\/\*[^]*?\*\//y;

function endOfComment(text: string, start: number): number | undefined {
  COMMENT.lastIndex = start;
  return COMMENT.test(text) ? COMMENT.lastIndex : undefined;
}

export function position(text: string, offset: number): string {
  let line = 1;
  let lineStart = 0;
  for (let at = 0; at < offset; at++) {
    if (text[at] !== '\n' && (text[at] !== '\r' || text[at + 1] === '\n')) continue;
    line++;
    lineStart = at + 1;
  }
  return `line ${line}, column ${offset - lineStart + 1}`;
}
