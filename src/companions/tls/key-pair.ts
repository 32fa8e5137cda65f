import { createPrivateKey, X509Certificate } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import type { TlsFiles } from '../../spec/spec.ts';
import { explain } from '../../system/errors.ts';

const LARGEST_FILE = 1 << 20;

export interface KeyPair {
  key: string;
  /** The server's certificate, then its issuers. */
  chain: string;
  expiresAt: Date;
}

/** Throws unless both files are whole and belong together. They are replaced one after the other, so that may pass. */
export function readKeyPair({ keyPath, certPath }: TlsFiles): KeyPair {
  const [key, privateKey] = readPem('key', keyPath, createPrivateKey);
  const [chain, certificate] = readPem('certificate', certPath, firstOfChain);
  if (!certificate.checkPrivateKey(privateKey)) {
    throw new Error(`the key ${keyPath} does not match the certificate ${certPath}`);
  }
  return { key, chain, expiresAt: new Date(certificate.validTo) };
}

function readPem<T>(what: string, path: string, parse: (text: string) => T): [string, T] {
  try {
    const stats = statSync(path);
    if (!stats.isFile() || stats.size > LARGEST_FILE) throw new Error('it is not a file of at most 1 MiB');
    const text = readFileSync(path, 'utf8');
    if (!/-----END [A-Z ]+-----/.test(text)) throw new Error('it is not in PEM form, or is cut short');
    if (text.includes('ENCRYPTED')) throw new Error('it needs a passphrase; give one that does not');
    return [text, parse(text)];
  } catch (error) {
    throw explain(`cannot read the ${what} ${path}`, error);
  }
}

/** Parses every certificate, since a file that is cut short may still have a whole first one. */
function firstOfChain(text: string): X509Certificate {
  const blocks = text.split(/(?=-----BEGIN)/).filter((block) => block.startsWith('-----BEGIN'));
  const [first] = blocks.filter((block) => !block.includes('KEY-----')).map((block) => new X509Certificate(block));
  if (!first) throw new Error('it holds no certificate');
  return first;
}
