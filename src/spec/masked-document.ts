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
