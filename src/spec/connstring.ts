import { didYouMean } from './problems.ts';

/** A libpq connection string taken apart: `host`, `port`, `user`, `password`, `dbname`, `sslmode` and so on. */
export type Connstring = ReadonlyMap<string, string>;

const URL_FORM = /^postgres(?:ql)?:\/\/(?:([^:@/]*)(?::([^/]*))?@)?([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s;
const URL_HOST = /^(?:\[([^\]]*)\]|([^:]*))(?::(.*))?$/s;
const KEYWORD = /(\w+)[\t-\r ]*=[\t-\r ]*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\t-\r \\]|\\.)+|$))[\t-\r ]*/sy;
/** Those of libpq 18, and the two more that Neon's own client takes. */
const PARAMETERS = `application_name channel_binding client_encoding connect_timeout dbname fallback_application_name
  gssdelegation gssencmode gsslib host hostaddr keepalives keepalives_count keepalives_idle keepalives_interval
  keepalives_retries krbsrvname load_balance_hosts max_backend_message_size max_protocol_version min_protocol_version
  oauth_client_id oauth_client_secret oauth_issuer oauth_scope options passfile password port replication require_auth
  requirepeer scram_client_key scram_server_key service ssl_max_protocol_version ssl_min_protocol_version sslcert
  sslcertmode sslcompression sslcrl sslcrldir sslkey sslkeylogfile sslmode sslnegotiation sslpassword sslrootcert sslsni
  target_session_attrs tcp_user_timeout user`.split(/\s+/);
const LONGEST_CONNSTRING = 16_384;

/** Reads either of libpq's forms. Errors never quote the text, which may hold a password. */
export function parseConnstring(text: string, { severalHosts = false } = {}): Connstring {
  if (text.length > LONGEST_CONNSTRING) throw new Error(`is longer than ${LONGEST_CONNSTRING} characters`);
  const trimmed = text.trimStart();
  const pairs = /^[a-z]+:\/\//i.test(trimmed) ? readUrl(trimmed.trimEnd()) : readKeywords(trimmed);
  const connstring = new Map([...new Map(pairs)].filter(([, value]) => value !== ''));

  // Ignoring a misspelt sslmode would send the password in the clear.
  const unknown = pairs.find(([key]) => !PARAMETERS.includes(key));
  if (unknown) throw new Error(`has a parameter that libpq does not know${didYouMean(unknown[0], PARAMETERS)}`);
  if (pairs.some(([, value]) => value.includes('\0'))) throw new Error('has a NUL character');
  const hosts = hostsOf(connstring);
  if (!severalHosts && hosts.length > 1) throw new Error('names several hosts; give one');
  if (!hosts.every((host) => isPort(host.get('port') ?? '5432'))) {
    throw new Error('has a port that is not a number from 1 to 65535');
  }
  return connstring;
}

/** One connstring for each host, in the order given. A single port counts for all of them. */
export function hostsOf(connstring: Connstring): Connstring[] {
  const listOf = (keyword: string): string[] => connstring.get(keyword)?.split(',') ?? [];
  const [names, addresses, ports] = [listOf('host'), listOf('hostaddr'), listOf('port')];
  const count = Math.max(names.length, addresses.length, 1);
  if (names.length > 0 && addresses.length > 0 && names.length !== addresses.length) {
    throw new Error(`has ${names.length} names in host for ${addresses.length} addresses in hostaddr`);
  }
  if (ports.length > 1 && ports.length !== count) throw new Error(`has ${ports.length} ports for ${count} host(s)`);
  if (count === 1) return [connstring];
  return Array.from({ length: count }, (_, at) => {
    const own = { host: names[at], hostaddr: addresses[at], port: ports[at] ?? ports[0] };
    if (!own.host && !own.hostaddr) throw new Error('has an empty entry in its list of hosts');
    const host = new Map(connstring);
    for (const [keyword, value] of Object.entries(own)) {
      if (value) host.set(keyword, value);
      else host.delete(keyword);
    }
    return host;
  });
}

function readUrl(text: string): [string, string][] {
  const match = URL_FORM.exec(text);
  if (!match) throw new Error('is not a URL of the form postgresql://user:password@host:port/database');
  const [, user = '', password = '', authority = '', dbname = '', query = ''] = match;
  const addresses = authority.split(',').map((address) => URL_HOST.exec(address) ?? []);
  const host = addresses.map(([, bracketed, plain]) => bracketed ?? plain).join(',');
  const port = addresses.map((address) => address[3]).join(',');
  const pairs = Object.entries({ user, password, host, port, dbname });
  for (const parameter of query.split('&').filter(Boolean)) {
    const [, key, value] = /^(\w+)=(.*)$/s.exec(parameter) ?? [];
    if (key === undefined || value === undefined) throw new Error('has a query parameter that is not name=value');
    pairs.push(key === 'ssl' && value === 'true' ? ['sslmode', 'require'] : [key, value]);
  }
  try {
    return pairs.map(([key, value]) => [key, decodeURIComponent(value)]);
  } catch {
    throw new Error('has a "%" that starts no valid escape; write a percent sign as %25');
  }
}

function readKeywords(text: string): [string, string][] {
  const pairs: [string, string][] = [];
  KEYWORD.lastIndex = 0;
  do {
    const [, key, quoted, bare] = KEYWORD.exec(text) ?? [];
    if (key === undefined) throw new Error('is neither a postgresql:// URL nor a list such as "host=db port=5432"');
    pairs.push([key, (quoted ?? bare ?? '').replace(/\\(.)/gs, '$1')]);
  } while (KEYWORD.lastIndex < text.length);
  return pairs;
}

export function formatConnstring(connstring: Iterable<readonly [string, string]>): string {
  return [...connstring].map(([key, value]) => `${key}='${value.replace(/['\\]/g, '\\$&')}'`).join(' ');
}

export function isPort(text: string): boolean {
  return /^\d{1,5}$/.test(text) && Number(text) >= 1 && Number(text) <= 65535;
}

export interface HostAndPort {
  host: string;
  port: number;
}

export function parseHostAndPort(text: string): HostAndPort {
  const [, bracketed, plain, port = ''] = /^(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d+)$/.exec(text) ?? [];
  const host = bracketed ?? plain;
  if (host === undefined || !isPort(port)) throw new Error('must be host:port');
  return { host, port: Number(port) };
}

export function formatHostAndPort({ host, port }: HostAndPort): string {
  return host.includes(':') ? `[${host}]:${port}` : `${host}:${port}`;
}
