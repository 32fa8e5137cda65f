export interface Setting {
  name: string;
  value: string;
}

const LINE =
  /^\s*([A-Za-z_\u0080-\uffff][\w.$\u0080-\uffff]*)\s*(?:=\s*)?(?:'((?:[^'\\]|\\.|'')*)'|([^\s'#=]+))\s*(?:#.*)?$/s;
const LONGEST_LINE = 65_536;
const ESCAPES: Record<string, string | undefined> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t' };

function unescape(quoted: string): string {
  return quoted.replace(/''|\\([0-7]{1,3})|\\(.)/gs, (_, octal?: string, letter?: string) => {
    if (octal !== undefined) return String.fromCharCode(parseInt(octal, 8));
    return letter === undefined ? "'" : (ESCAPES[letter] ?? letter);
  });
}

/** Reads the syntax of postgresql.conf. Names come back in lower case, since Postgres ignores their case. */
export function parseConfText(text: string): Setting[] {
  return text.split('\n').flatMap((line, index) => {
    if (/^\s*(#|$)/.test(line)) return [];
    const [, name, quoted, bare] = (line.length <= LONGEST_LINE && LINE.exec(line)) || [];
    if (name === undefined || line.includes('\0')) throw new Error(`line ${index + 1} is not of the form name = value`);
    return { name: name.toLowerCase(), value: bare ?? unescape(quoted ?? '') };
  });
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
