import { isUtf8 } from 'node:buffer';
import { messageOf } from '../system/errors.ts';

export interface Setting {
  name: string;
  value: string;
}

const NAME = /^[ \t\r]*([A-Za-z_\u0080-\uffff][\w.\u0080-\uffff]*)[ \t\r]*(?:=[ \t\r]*)?/;
const VALUE = /^(?:'((?:[^'\\]|\\.|'')*)'|([^ \t\r'"#=]+))[ \t\r]*(?:#.*)?$/s;
const ESCAPES: Record<string, string | undefined> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' };

/** Reads the syntax of postgresql.conf. Names come back in lower case, since Postgres ignores their case. */
export function parseConfText(text: string): Setting[] {
  return text.split('\n').flatMap((line, index) => {
    try {
      return /^[ \t\r]*(#|$)/.test(line) ? [] : readLine(line);
    } catch (error) {
      throw new Error(`line ${index + 1} ${messageOf(error)}`, { cause: error });
    }
  });
}

function readLine(line: string): Setting {
  const [start = '', name] = NAME.exec(line) ?? [];
  const [, quoted, bare] = VALUE.exec(line.slice(start.length)) ?? [];
  const value = quoted === undefined ? bare : unescape(quoted);
  if (name === undefined || value === undefined) throw new Error("is not of the form name = value or name = 'text'");
  if (value.includes('\0')) throw new Error('has a NUL character');
  return { name: name.toLowerCase(), value };
}

function unescape(quoted: string): string {
  return quoted.replace(/''|((?:\\[0-7]{1,3})+)|\\(.)/gs, (_, octals?: string, letter?: string) => {
    if (octals !== undefined) return decodeOctals(octals);
    return letter === undefined ? "'" : (ESCAPES[letter] ?? letter);
  });
}

/** To Postgres each escape is a byte, and not a character. */
function decodeOctals(octals: string): string {
  const bytes = Buffer.from(
    octals
      .slice(1)
      .split('\\')
      .map((octal) => parseInt(octal, 8)),
  );
  if (!isUtf8(bytes)) throw new Error('has octal escapes that are not UTF-8');
  return bytes.toString();
}

/** Always one line, whatever the value holds. */
export function formatSetting({ name, value }: Setting): string {
  const escaped = value.replaceAll('\\', '\\\\').replaceAll("'", "''").replaceAll('\n', '\\n').replaceAll('\r', '\\r');
  return `${name} = '${escaped}'`;
}

/** Settings from an object, in its order, leaving out those without a value. */
export function settingsOf(values: Record<string, string | number | undefined>): Setting[] {
  return Object.entries(values).flatMap(([name, value]) => (value === undefined ? [] : { name, value: String(value) }));
}

/** The value in force: the last one wins. */
export function settingValue(settings: readonly Setting[], name: string): string | undefined {
  return settings.findLast((setting) => setting.name === name)?.value;
}

/** The items of a comma-separated setting, such as `shared_preload_libraries`. */
export function listItems(value: string | undefined): string[] {
  const items = (value ?? '').match(/\s*"(?:[^"]|"")*"|[^,]+/g) ?? [];
  return items
    .map((item) =>
      item
        .trim()
        .replace(/^"(.*)"$/s, '$1')
        .replaceAll('""', '"'),
    )
    .filter(Boolean);
}

/** For Postgres's command line, where they outrank every file. */
export function settingArguments(values: Record<string, string | number | undefined>): string[] {
  return settingsOf(values).flatMap(({ name, value }) => ['-c', `${name}=${value}`]);
}
