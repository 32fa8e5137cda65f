import { type Connstring, hostsOf, parseConnstring } from './connstring.ts';

export const AUTHENTICATION_METHODS = ['password', 'md5', 'gss', 'sspi', 'scram-sha-256', 'oauth', 'none'];

const TLS_VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'];

/** The values that the agent's own client keeps to. */
const CHOICES: Record<string, string[] | undefined> = {
  sslmode: ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full'],
  sslnegotiation: ['postgres', 'direct'],
  sslcertmode: ['disable', 'allow'],
  ssl_min_protocol_version: TLS_VERSIONS,
  ssl_max_protocol_version: TLS_VERSIONS,
  channel_binding: ['disable', 'prefer', 'require'],
  gssencmode: ['disable', 'prefer'],
  target_session_attrs: ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby'],
  load_balance_hosts: ['disable', 'random'],
  min_protocol_version: ['3.0'],
  max_protocol_version: ['3.0', '3.2', 'latest'],
};
const NUMBERS = /^(connect_timeout|tcp_user_timeout|keepalives(_idle|_interval|_count)?)$/;
const REFUSED: [keywords: RegExp, reason: string][] = [
  [/^service$/, 'write out the parameters of the service'],
  [/^(oauth_|scram_)/, 'give a password or a client certificate'],
  [/^sslkeylogfile$/, 'the agent writes no TLS keys to a file'],
  [/^(keepalives_retries|max_backend_message_size)$/, 'libpq does not know it'],
];

/** The connstring of a Postgres to copy or follow. Whatever the agent would not keep to is refused by name. */
export function parseSourceConnstring(text: string): Connstring {
  const connstring = parseConnstring(text, { severalHosts: true });
  if (!connstring.has('host') && !connstring.has('hostaddr')) throw new Error('must name a host');
  for (const [keyword, value] of connstring) checkParameter(keyword, value);
  const usesSocket = hostsOf(connstring).some((host) => host.get('host')?.startsWith('/'));
  if (usesSocket && connstring.has('requirepeer')) {
    throw new Error('has requirepeer, which is not supported: the agent cannot see who is behind a socket');
  }
  const sslmode = connstring.get('sslmode') ?? (connstring.get('sslrootcert') === 'system' ? 'verify-full' : 'prefer');
  if (connstring.get('sslnegotiation') === 'direct' && !/^(require|verify-)/.test(sslmode)) {
    throw new Error('has sslnegotiation=direct, which needs sslmode=require or stricter');
  }
  return connstring;
}

function checkParameter(keyword: string, value: string): void {
  const reason = REFUSED.find(([keywords]) => keywords.test(keyword))?.[1];
  if (reason) throw new Error(`has ${keyword}, which is not supported: ${reason}`);
  const choices = CHOICES[keyword];
  if (choices && !choices.includes(value)) {
    throw new Error(`has a value for ${keyword} that is not supported; give one of ${choices.join(', ')}`);
  }
  if (NUMBERS.test(keyword) && !/^-?\d+$/.test(value)) throw new Error(`has a ${keyword} that is not a whole number`);
  if (keyword === 'require_auth') allowedAuthentication(value);
}

/** The methods that `require_auth` allows. It lists either those, or with "!" the others. */
export function allowedAuthentication(requireAuth: string | undefined): string[] {
  if (requireAuth === undefined) return AUTHENTICATION_METHODS;
  const entries = requireAuth.split(',');
  const isNegated = requireAuth.startsWith('!');
  const methods = entries.map((entry) => (isNegated ? /^!(.*)/s.exec(entry)?.[1] : entry) ?? '');
  if (!methods.every((method) => AUTHENTICATION_METHODS.includes(method))) {
    throw new Error(
      `has a require_auth that is not a list of ${AUTHENTICATION_METHODS.join(', ')}, all or none with "!"`,
    );
  }
  return AUTHENTICATION_METHODS.filter((method) => methods.includes(method) !== isNegated);
}
