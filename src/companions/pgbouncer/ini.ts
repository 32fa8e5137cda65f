const SECTION = /^\s*\[([^\]]*)\]/;
const KEY = /^\s*(\w+)\s*=/;

export type Changes = ReadonlyMap<string, string | undefined>;

/**
 * Sets keys in the `[pgbouncer]` section, or removes those whose value is undefined. Every other line stays as it is,
 * which an INI library would not ensure: it drops comments and `%include` lines.
 */
export function mergeIntoIni(text: string, changes: Changes): string {
  const lineFor = (key: string): string[] => {
    const value = changes.get(key);
    return value === undefined ? [] : [`${key} = ${value}`];
  };
  const lines: string[] = [];
  const missing = new Set(changes.keys());
  let isInside = false;
  let endOfSection: number | undefined;

  for (const line of text === '' ? [] : text.replace(/\n$/, '').split('\n')) {
    const section = SECTION.exec(line)?.[1];
    if (section !== undefined) isInside = section.trim() === 'pgbouncer';
    const key = isInside ? KEY.exec(line)?.[1] : undefined;
    if (key !== undefined && changes.has(key)) {
      lines.push(...lineFor(key));
      missing.delete(key);
    } else {
      lines.push(line);
    }
    if (isInside && (section ?? key) !== undefined) endOfSection = lines.length;
  }
  endOfSection ??= lines.push('[pgbouncer]');
  lines.splice(endOfSection, 0, ...[...missing].flatMap(lineFor));
  return `${lines.join('\n')}\n`;
}

/** A refused key keeps the line that it has, unless that is the refused one, written while pgbouncer was away. */
export function withoutRefused(text: string, changes: Changes, refused: string[]): Changes {
  const kept = new Map(changes);
  for (const key of refused) {
    const isWritten = mergeIntoIni(text, new Map([[key, changes.get(key)]])) === text;
    if (isWritten) kept.set(key, undefined);
    else kept.delete(key);
  }
  return kept;
}
