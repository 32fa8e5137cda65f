import { isSecretName, MASK, maskSecrets } from '../telemetry/secrets.ts';
import { isRecord } from './schema/building-blocks.ts';

/** A spec as it was written, but fit to be shown. */
export function maskDocument(value: unknown): unknown {
  if (typeof value === 'string') return maskSecrets(value);
  if (Array.isArray(value)) return value.map(maskDocument);
  if (!isRecord(value)) return value;
  const holdsSecretSetting = typeof value.name === 'string' && isSecretName(value.name);
  return Object.fromEntries(
    Object.entries(value).map(([key, inner]) => {
      if (inner !== null && (isSecretName(key) || (key === 'value' && holdsSecretSetting))) return [key, MASK];
      return [key, key === 'postgresql_conf' && typeof inner === 'string' ? maskConfText(inner) : maskDocument(inner)];
    }),
  );
}

/** Also a line that is commented out. */
function maskConfText(text: string): string {
  return text.replace(/^([ \t#]*([\w.]+)[ \t=]+).*/gm, (line, start: string, name: string) =>
    isSecretName(name) ? `${start}'${MASK}'` : maskSecrets(line),
  );
}

/** Puts back each secret that `value` has only as `maskDocument` shows it in `inForce`, so that a shown spec can be sent again. */
export function unmaskDocument(value: unknown, inForce: unknown, shown = maskDocument(inForce)): unknown {
  if (typeof value === 'string') return value.includes(MASK) && value === shown ? inForce : value;
  if (Array.isArray(value) && Array.isArray(inForce) && Array.isArray(shown)) {
    const nameOf = (item: unknown, index: number): unknown => (isRecord(item) ? (item.name ?? index) : item);
    const places = new Map(shown.map((item, index) => [nameOf(item, index), index]));
    return value.map((item: unknown, index) => {
      const place = places.get(nameOf(item, index)) ?? -1;
      return unmaskDocument(item, inForce[place], shown[place] ?? null);
    });
  }
  if (!isRecord(value) || !isRecord(inForce) || !isRecord(shown)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, inner]) => [key, unmaskDocument(inner, inForce[key], shown[key] ?? null)]),
  );
}
