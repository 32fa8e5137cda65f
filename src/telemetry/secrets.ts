export const MASK = '********';

/** Shorter secrets would match ordinary words; the patterns below still catch them where they are labelled. */
const SHORTEST_SECRET = 6;
const MOST_SECRETS = 64;

const SECRET_PATTERNS: [RegExp, string][] = [
  [/SCRAM-SHA-256\$[\w$:+/=]+/g, MASK],
  [/\bmd5[0-9a-f]{32}\b/gi, MASK],
  [/(:\/\/[^\s:/@]*:)[^\s/@]+@/g, `$1${MASK}@`],
  [/(password\s*=\s*)(?:'(?:[^'\\]|\\.)*'|[^\s&"']+)/gi, `$1${MASK}`],
  [/(\bpassword\s+E?)'(?:[^']|'')*'/gi, `$1'${MASK}'`],
];

const SECRET_SETTING = /(password|secret|token|passphrase)$/;

const knownSecrets = new Set<string>();

/** From now on `maskSecrets` hides this text wherever it appears. The oldest is forgotten first. */
export function rememberSecret(secret: string | undefined): void {
  if (secret === undefined || secret.length < SHORTEST_SECRET) return;
  knownSecrets.delete(secret);
  knownSecrets.add(secret);
  for (const oldest of knownSecrets) {
    if (knownSecrets.size <= MOST_SECRETS) break;
    knownSecrets.delete(oldest);
  }
}

/** Every text that leaves the agent passes through here: logs, errors, plans and traces. */
export function maskSecrets(text: string): string {
  let masked = text;
  for (const secret of knownSecrets) masked = masked.replaceAll(secret, MASK);
  for (const [pattern, replacement] of SECRET_PATTERNS) masked = masked.replace(pattern, replacement);
  return masked;
}

/** A setting's value as it may be shown. */
export function maskSetting(name: string, value: string | null): string | null {
  return value && (SECRET_SETTING.test(name) ? MASK : maskSecrets(value));
}
