import { execFileSync } from 'node:child_process';
import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { scratchDirectory } from '../../support/machine.ts';

const KEY_KINDS = { rsa: ['rsa:2048'], ec: ['ec', '-pkeyopt', 'ec_paramgen_curve:P-256'] };
const SSL_REQUEST = Buffer.from('0000000804d2162f', 'hex');

/** Self-signed, for 127.0.0.1. */
export function makePair(name: string, kind: keyof typeof KEY_KINDS = 'ec') {
  const directory = scratchDirectory();
  const [keyPath, certPath] = [join(directory, 'tls.key'), join(directory, 'tls.crt')];
  const subject = ['-subj', `/CN=${name}`, '-addext', 'subjectAltName=IP:127.0.0.1'];
  const files = ['-keyout', keyPath, '-out', certPath];
  execFileSync('openssl', ['req', '-x509', '-nodes', '-newkey', ...KEY_KINDS[kind], ...subject, ...files], {
    stdio: 'pipe',
  });
  chmodSync(keyPath, 0o644);
  const [key, cert] = [readFileSync(keyPath, 'utf8'), readFileSync(certPath, 'utf8')];
  return { directory, keyPath, certPath, key, cert, expiresAt: Date.parse(new X509Certificate(cert).validTo) };
}

export function writePair(directory: string, { key, cert }: { key: string; cert: string }) {
  writeFileSync(join(directory, 'tls.key'), key);
  writeFileSync(join(directory, 'tls.crt'), cert);
}

export const tlsConfig = (directory: string) => ({
  tls: { key_path: join(directory, 'tls.key'), cert_path: join(directory, 'tls.crt') },
});

/** The name in the certificate that a new Postgres client is shown, or null if TLS is declined. */
export async function nameShownAt(port: number) {
  const socket = connect(port, '127.0.0.1');
  try {
    socket.write(SSL_REQUEST);
    if (String((await once(socket, 'data'))[0]) !== 'S') return null;
    const secured = connectTls({ socket, rejectUnauthorized: false });
    await once(secured, 'secureConnect');
    return secured.getPeerCertificate().subject.CN;
  } finally {
    socket.destroy();
  }
}
