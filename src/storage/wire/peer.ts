import { type Connstring, formatHostAndPort, hostsOf } from '../../spec/connstring.ts';

const DEFAULT_PORT = 5432;

/** The server offered TLS, and the handshake failed. */
export class HandshakeError extends Error {}

export function sslModeOf(connstring: Connstring): string {
  if (connstring.get('sslrootcert') === 'system') return connstring.get('sslmode') ?? 'verify-full';
  return connstring.get('sslmode') ?? (connstring.get('ssl') === 'true' ? 'require' : 'prefer');
}

export function addressOf(connstring: Connstring): { path: string } | { host: string; port: number } {
  const host = connstring.get('hostaddr') ?? connstring.get('host') ?? 'localhost';
  const port = Number(connstring.get('port') ?? DEFAULT_PORT);
  return host.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : { host, port };
}

/** Names the server, or each of several, without its password. */
export function describePeer(connstring: Connstring): string {
  const addresses = hostsOf(connstring).map(addressOf);
  return addresses.map((address) => ('path' in address ? address.path : formatHostAndPort(address))).join(', ');
}
