import { once } from 'node:events';
import { connect, type Socket } from 'node:net';
import type { Connstring } from '../../spec/connstring.ts';
import { explain, PermanentError } from '../../system/errors.ts';
import { onAbort } from '../../system/time.ts';
import { ProtocolError } from './framing.ts';
import { frontend } from './frontend-messages.ts';
import { addressOf, describePeer, sslModeOf } from './peer.ts';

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

export function encryptionAttempts(connstring: Connstring): [Encryption, Encryption?] {
  const attempts = ATTEMPTS.get(sslModeOf(connstring));
  if (!attempts) throw new PermanentError(`sslmode must be one of ${[...ATTEMPTS.keys()].join(', ')}`);
  return 'path' in addressOf(connstring) ? ['never'] : attempts;
}

/** A connected socket, in TLS if that was agreed. */
export async function dial(connstring: Connstring, encryption: Encryption, signal: AbortSignal): Promise<Socket> {
  const peer = describePeer(connstring);
  const socket = connect({
    ...addressOf(connstring),
    noDelay: true,
    keepAlive: connstring.get('keepalives') !== '0',
    keepAliveInitialDelay: Number(connstring.get('keepalives_idle')) * 1000 || KEEPALIVE_AFTER_MS,
  });
  // Each step below listens for its own errors; one that falls between two must not end the process.
  socket.on('error', () => undefined);
  const release = onAbort(signal, () => socket.destroy());
  try {
    await once(socket, 'connect', { signal }).catch((error: unknown) => {
      throw explain(`cannot connect to ${peer}`, error);
    });
    if (encryption === 'never') return socket;
    const isOffered = connstring.get('sslnegotiation') === 'direct' || (await offersTls(socket, peer));
    if (isOffered) return await (await import('./tls.ts')).startTls(socket, connstring, signal);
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
