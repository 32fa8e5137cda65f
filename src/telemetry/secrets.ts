export const MASK = '********';

/** Shorter secrets would match ordinary words; the patterns below still catch them where they are labelled. */
const SHORTEST_SECRET = 6;
const MOST_SECRETS = 64;

/** How the names of secret settings and fields end. */
const SECRET_ENDING =
  '(?:password|passwd|passphrase|secrets?|token|(?:api|access|private|secret|encryption|signing)_?key)';
const SECRET_NAME = new RegExp(`${SECRET_ENDING}$`, 'i');

/** Each of the patterns needs one of these. Most lines have none, and a start then need not wait for them to compile. */
const SIGN_OF_A_SECRET = /scram|md5|@|pass|secret|token|key|sig/i;

const SECRET_PATTERNS: [RegExp, string][] = [
  [/SCRAM-SHA-256\$[\w$:+/=]+/g, MASK],
  [/\bmd5[0-9a-f]{32}\b/gi, MASK],
  [/(:\/\/[^\s:/@]*:)[^\s/@]+@/g, `$1${MASK}@`],
  [/(password\s*=\s*)(?:'(?:[^'\\]|\\.)*'|[^\s&"']+)/gi, `$1${MASK}`],
  [/(\bpassword\s+E?)'(?:[^']|'')*'/gi, `$1'${MASK}'`],
  // As Postgres reports a setting. It does not escape quotes in the value, so all up to the last one goes.
  [new RegExp(`(${SECRET_ENDING}"(?: changed to|:) ")[^]*"`, 'gi'), `$1${MASK}"`],
  // As SQL and postgresql.conf set one, and as a rule of pg_hba.conf or a signed URL holds one.
  [new RegExp(`(${SECRET_ENDING}['"]?(?:\\s*=\\s*|\\s+TO\\s+))(?:\\s*E?'(?:[^']|'')*',?)+`, 'gi'), `$1'${MASK}'`],
  [/((?:ldapbindpasswd|radiussecrets|signature|[?&]sig|[?&_-]token)=)(?:"[^"]*"|[^\s&"']+)/gi, `$1${MASK}`],
];

const knownSecrets = new Set<string>();
/** Longest first, so that a secret that holds another is masked whole. */
let secretsByLength: string[] = [];
const withheldVariables = new Set<string>();

/** From now on `maskSecrets` hides this text wherever it appears. The oldest is forgotten first. */
export function rememberSecret(secret: string | undefined): void {
  if (secret === undefined || secret.length < SHORTEST_SECRET) return;
  knownSecrets.delete(secret);
  knownSecrets.add(secret);
  for (const oldest of knownSecrets) {
    if (knownSecrets.size <= MOST_SECRETS) break;
    knownSecrets.delete(oldest);
  }
  secretsByLength = [...knownSecrets].sort((a, b) => b.length - a.length);
}

/** From now on this variable of the agent's environment is not passed on to Postgres and its programs. */
export function withholdVariable(name: string): void {
  withheldVariables.add(name);
}

export function isWithheldVariable(name: string): boolean {
  return withheldVariables.has(name);
}

export function isSecretName(name: string): boolean {
  return SECRET_NAME.test(name);
}

/** Every text that leaves the agent passes through here: logs, errors, plans and traces. */
export function maskSecrets(text: string): string {
  let masked = text;
  for (const secret of secretsByLength) masked = masked.replaceAll(secret, MASK);
  if (!SIGN_OF_A_SECRET.test(masked)) return masked;
  for (const [pattern, replacement] of SECRET_PATTERNS) masked = masked.replace(pattern, replacement);
  return masked;
}

/** For a moment when there is time: V8 compiles a pattern at its first use. */
export function compileSecretPatterns(): void {
  maskSecrets('secret');
}

/** A setting's value as it may be shown. */
export function maskSetting(name: string, value: string | null): string | null {
  return value && (isSecretName(name) ? MASK : maskSecrets(value));
}
