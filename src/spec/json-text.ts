import { printParseErrorCode, visit } from 'jsonc-parser';
import { position, scanJson, type Span } from './json-scan.ts';
import { refuse } from './problems.ts';
import { decodeText } from './text-encoding.ts';

/** Reads JSON as people save it: UTF-8 or UTF-16, with or without a byte-order mark, comments and trailing commas. */
export function parseJsonText(input: string | Uint8Array): unknown {
  return parseJson(decodeText(input));
}

export function parseJson(text: string): unknown {
  const strictText = blankOut(text, scanJson(text));
  try {
    return JSON.parse(strictText);
  } catch {
    // V8's own message quotes the text, which may hold a secret.
    return refuseSyntax(text);
  }
}

function blankOut(text: string, spans: Span[]): string {
  let result = '';
  let kept = 0;
  for (const [start, end] of spans.sort((a, b) => a[0] - b[0])) {
    result += `${text.slice(kept, start)} `;
    kept = end;
  }
  return result + text.slice(kept);
}

const ESCAPE = /\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})/y;

/** The visitor builds a string piece by piece, so millions of escapes would fill the heap. Positions stay the same. */
function withoutEscapes(text: string): string {
  const units = Buffer.from(text, 'utf16le');
  for (let at = text.indexOf('\\'); at !== -1; at = text.indexOf('\\', at + 2)) {
    ESCAPE.lastIndex = at;
    if (ESCAPE.test(text)) units[2 * at] = units[2 * at + 2] = '_'.charCodeAt(0);
  }
  return units.toString('utf16le');
}

const HINTS: [RegExp, string][] = [
  [/^['‘’“”„]/, 'text goes in straight double quotes'],
  [/^`/, 'remove the Markdown fence'],
  [/^#/, 'a comment starts with //'],
  [/^[\s\p{C}]/u, 'remove the invisible character'],
  [/^\w/, 'only numbers, true, false and null go without quotes'],
];

/** Names the usual slips without quoting the text, which may be a secret. */
function hintAt(text: string, offset: number): string {
  const [, hint] = HINTS.find(([pattern]) => pattern.test(text.charAt(offset))) ?? [];
  return hint ? `; ${hint}` : '';
}

function refuseSyntax(text: string): never {
  if (text.trim() === '') refuse('', 'the document is empty');
  const onError = (code: Parameters<typeof printParseErrorCode>[0], offset: number): never => {
    const reason = printParseErrorCode(code)
      .replace(/\B[A-Z]/g, ' $&')
      .toLowerCase();
    return refuse(
      '',
      `${position(text, offset)}: not valid JSON: ${reason}${reason === 'invalid symbol' ? hintAt(text, offset) : ''}`,
    );
  };
  visit(withoutEscapes(text), { onError }, { allowTrailingComma: true });
  return refuse('', 'not valid JSON');
}
