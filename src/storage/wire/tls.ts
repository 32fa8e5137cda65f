import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { isIP, type Socket } from 'node:net';
import { join } from 'node:path';
import * as tls from 'node:tls';
import type { Connstring } from '../../spec/connstring.ts';
import { messageOf, PermanentError } from '../../system/errors.ts';
import { describePeer, HandshakeError, sslModeOf } from './peer.ts';

/** libpq's keywords for files, and the names that it looks for in ~/.postgresql without them. */
const USUAL_FILES = {
  sslrootcert: 'root.crt',
  sslcrl: 'root.crl',
  sslcert: 'postgresql.crt',
  sslkey: 'postgresql.key',
};

/** As in libpq, a root certificate is checked in every mode if there is one, and the host name only in verify-full. */
export async function startTls(socket: Socket, connstring: Connstring, signal: AbortSignal): Promise<tls.TLSSocket> {
  const mode = sslModeOf(connstring);
  const host = connstring.get('host') ?? connstring.get('hostaddr') ?? 'localhost';
  const trustsSystem = connstring.get('sslrootcert') === 'system';
  const ca = trustsSystem ? undefined : readTlsFile(connstring, 'sslrootcert');
  if (trustsSystem && mode !== 'verify-full') throw new PermanentError('sslrootcert=system needs sslmode=verify-full');
  if (mode.startsWith('verify-') && !ca && !trustsSystem) {
    throw new PermanentError(`sslmode=${mode} needs a root certificate; give sslrootcert=FILE or sslrootcert=system`);
  }
  const secure = tls.connect({
    socket,
    host,
    servername: isIP(host) || connstring.get('sslsni') === '0' ? undefined : host,
    ALPNProtocols: connstring.get('sslnegotiation') === 'direct' ? ['postgresql'] : undefined,
    secureContext: createContext(connstring, ca),
    rejectUnauthorized: trustsSystem || ca !== undefined,
    checkServerIdentity: (_, certificate) =>
      mode === 'verify-full' ? tls.checkServerIdentity(host, certificate) : undefined,
  });
  secure.on('error', () => undefined);
  try {
    await once(secure, 'secureConnect', { signal });
    return secure;
  } catch (error) {
    secure.destroy();
    const reason = `TLS with ${describePeer(connstring)} failed (sslmode=${mode}): ${messageOf(error).trim()}`;
    // Null unless the certificate was turned down, whatever its declared type says.
    const isUntrusted = Boolean(secure.authorizationError);
    const mayGoWithout = mode === 'prefer';
    throw new (isUntrusted && !mayGoWithout ? PermanentError : HandshakeError)(reason, { cause: error });
  }
}

function createContext(connstring: Connstring, ca: Buffer | undefined): tls.SecureContext {
  const cert = connstring.get('sslcertmode') === 'disable' ? undefined : readTlsFile(connstring, 'sslcert');
  const key = cert && readTlsFile(connstring, 'sslkey');
  const crl = readTlsFile(connstring, 'sslcrl');
  if (cert && !key) throw new PermanentError('a client certificate needs its key; give sslkey=FILE');
  try {
    return tls.createSecureContext({
      ca,
      crl: [...(crl ? [crl] : []), ...readRevocationDirectory(connstring.get('sslcrldir'))],
      cert,
      key,
      passphrase: connstring.get('sslpassword'),
      minVersion: connstring.get('ssl_min_protocol_version') as tls.SecureVersion | undefined,
      maxVersion: connstring.get('ssl_max_protocol_version') as tls.SecureVersion | undefined,
    });
  } catch (error) {
    throw new PermanentError(`the connstring's ssl settings cannot be used: ${messageOf(error)}`, { cause: error });
  }
}

/** `openssl rehash` names each list by a hash, with the ending ".r0". */
function readRevocationDirectory(directory: string | undefined): Buffer[] {
  if (directory === undefined) return [];
  const names = readdirSync(directory).filter((name) => /\.r\d+$/.test(name));
  if (names.length === 0) throw new Error(`sslcrldir ${directory} has no list; prepare it with openssl rehash`);
  return names.map((name) => readFileSync(join(directory, name)));
}

function readTlsFile(connstring: Connstring, keyword: keyof typeof USUAL_FILES): Buffer | undefined {
  const usual = join(process.env.HOME ?? '/', '.postgresql', USUAL_FILES[keyword]);
  const path = connstring.get(keyword) ?? (existsSync(usual) ? usual : undefined);
  try {
    return path === undefined ? undefined : readFileSync(path);
  } catch (error) {
    throw new PermanentError(`cannot read ${keyword}: ${messageOf(error)}`, { cause: error });
  }
}
