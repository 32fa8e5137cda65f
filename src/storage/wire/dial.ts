import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import { type Connstring, formatHostAndPort } from '../../spec/connstring.ts';
import { explain, PermanentError } from '../../system/errors.ts';
import { onAbort } from '../../system/time.ts';
import { ProtocolError } from './framing.ts';
import { frontend } from './frontend-messages.ts';

const DEFAULT_PORT = 5432;
const KEEPALIVE_AFTER_MS = 15_000;

export type Encryption = 'never' | 'if-offered' | 'always';

/** libpq's sslmodes: what to try first, and what next if that is turned down. */
const ATTEMPTS = new Map<string, [Encryption, Encryption?]>([
  ['disable', ['never']],
  ['allow', ['never', 'always']],
  ['prefer', ['if-offered', 'never']],
  ['require', ['always']],
  ['verify-ca', ['always']],
  ['verify-full', ['always']],
]);

/** The server offered TLS, and the handshake failed. */
export class HandshakeError extends Error {}

export function sslModeOf(connstring: Connstring): string {
  if (connstring.get('sslrootcert') === 'system') return connstring.get('sslmode') ?? 'verify-full';
  return connstring.get('sslmode') ?? (connstring.get('ssl') === 'true' ? 'require' : 'prefer');
}

export function encryptionAttempts(connstring: Connstring): [Encryption, Encryption?] {
  const attempts = ATTEMPTS.get(sslModeOf(connstring));
  if (!attempts) throw new PermanentError(`sslmode must be one of ${[...ATTEMPTS.keys()].join(', ')}`);
  return 'path' in addressOf(connstring) ? ['never'] : attempts;
}

function addressOf(connstring: Connstring): { path: string } | { host: string; port: number } {
  const host = connstring.get('hostaddr') ?? connstring.get('host') ?? 'localhost';
  const port = Number(connstring.get('port') ?? DEFAULT_PORT);
  return host.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : { host, port };
}

/** Names the server without its password. */
export function describePeer(connstring: Connstring): string {
  const address = addressOf(connstring);
  return 'path' in address ? address.path : formatHostAndPort(address);
}

/** A connected socket, in TLS if that was agreed. */
export async function dial(connstring: Connstring, encryption: Encryption, signal: AbortSignal): Promise<Socket> {
  const peer = describePeer(connstring);
  const socket = connect({
    ...addressOf(connstring),
    noDelay: true,
    keepAlive: true,
    keepAliveInitialDelay: KEEPALIVE_AFTER_MS,
  });
  // Each step below listens for its own errors; one that falls between two must not end the process.
  socket.on('error', () => undefined);
  const release = onAbort(signal, () => socket.destroy());
  try {
    await once(socket, 'connect', { signal }).catch((error: unknown) => {
      throw explain(`cannot connect to ${peer}`, error);
    });
    if (encryption === 'never') return socket;
    if (await offersTls(socket, peer)) return await (await import('./tls.ts')).startTls(socket, connstring, signal);
    if (encryption === 'if-offered') return socket;
    throw new PermanentError(`${peer} does not offer TLS, which sslmode=${sslModeOf(connstring)} asks for`);
  } catch (error) {
    socket.destroy();
    signal.throwIfAborted();
    throw error;
  } finally {
    release();
  }
}

async function offersTls(socket: Socket, peer: string): Promise<boolean> {
  socket.write(frontend.tlsRequest());
  const answer = await new Promise<string>((resolve, reject) => {
    socket.once('data', (bytes: Buffer) => resolve(bytes.toString('latin1')));
    socket.once('close', () => reject(new Error(`${peer} closed the connection`)));
  });
  // Anything after the one byte would be unencrypted text posing as the server's.
  if (answer === 'S' || answer === 'N') return answer === 'S';
  if (answer.startsWith('E')) throw new Error(`${peer} turned the connection away before TLS began`);
  throw new ProtocolError(`${peer} does not speak the Postgres protocol: it did not answer the request for TLS`);
}
