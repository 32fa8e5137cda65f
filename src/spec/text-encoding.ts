import { position } from './json-scan.ts';
import { LIMITS } from './limits.ts';
import { refuse } from './problems.ts';

/** The text of a file as people save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(input: string | Uint8Array): string {
  if (Buffer.byteLength(input) > LIMITS.documentBytes) refuse('', 'the document is over the limit of 16 MiB');
  return (typeof input === 'string' ? input : decode(input)).replace(/^\uFEFF+/, '');
}

function decode(bytes: Uint8Array): string {
  const [first, second, third, fourth] = bytes;
  if ((first === 0 && second === 0) || (third === 0 && fourth === 0)) {
    refuse('', 'the document is not valid text: it is binary or UTF-32; save it as UTF-8');
  }
  const isBigEndian = (first === 0xfe && second === 0xff) || first === 0;
  const isLittleEndian = (first === 0xff && second === 0xfe) || second === 0;
  const encoding = isBigEndian ? 'utf-16be' : isLittleEndian ? 'utf-16le' : 'utf-8';
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    const lenient = new TextDecoder(encoding).decode(bytes);
    const where = position(lenient, lenient.indexOf('\uFFFD'));
    return refuse('', `${where}: the bytes are not valid ${encoding.toUpperCase()} text; save the file as UTF-8`);
  }
}
