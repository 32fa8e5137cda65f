export const TAR_BLOCK = 512;

/** The bytes are not a whole, well-formed archive. */
export class DamagedArchiveError extends Error {}

export interface TarHeader {
  /** The type flag: `0` a file, `5` a directory, and so on. */
  flag: string;
  path: string;
  linkTarget: string;
  mode: number;
  size: number;
}

/** What a pax or GNU long-name record says of the entry after it. */
export type TarOverrides = Partial<Pick<TarHeader, 'path' | 'linkTarget' | 'size'>>;

const CHECKSUM_AT = 148;
const CHECKSUM_LENGTH = 8;
const SPACE = 0x20;

export function textUpToNul(bytes: Buffer, start = 0, length = bytes.length): string {
  let end = start;
  while (end < start + length && bytes[end] !== 0) end++;
  return bytes.toString('utf8', start, end);
}

/** Octal, or base 256 with the top bit set, which is how a size of 8 GB or more is written. NaN if it is neither. */
function readNumber(block: Buffer, start: number, length: number): number {
  if (block[start] === 0x80) {
    return block.subarray(start + 1, start + length).reduce((value, byte) => value * 256 + byte, 0);
  }
  const digits = textUpToNul(block, start, length).trim();
  return /^[0-7]*$/.test(digits) ? parseInt(digits || '0', 8) : NaN;
}

function checksumOf(block: Buffer): number {
  let sum = SPACE * CHECKSUM_LENGTH;
  for (let at = 0; at < CHECKSUM_AT; at++) sum += block[at] ?? 0;
  for (let at = CHECKSUM_AT + CHECKSUM_LENGTH; at < TAR_BLOCK; at++) sum += block[at] ?? 0;
  return sum;
}

/** Undefined unless the block is a header. */
export function parseTarHeader(block: Buffer): TarHeader | undefined {
  const size = readNumber(block, 124, 12);
  if (readNumber(block, CHECKSUM_AT, CHECKSUM_LENGTH) !== checksumOf(block) || !Number.isSafeInteger(size)) {
    return undefined;
  }
  const name = textUpToNul(block, 0, 100);
  // GNU's own format keeps other things where ustar has the prefix.
  const prefix = textUpToNul(block, 257, 6) === 'ustar' ? textUpToNul(block, 345, 155) : '';
  return {
    flag: textUpToNul(block, 156, 1) || '0',
    path: prefix ? `${prefix}/${name}` : name,
    linkTarget: textUpToNul(block, 157, 100),
    mode: readNumber(block, 100, 8) & 0o777,
    size,
  };
}

/** Records of the form `LENGTH key=value\n`, where LENGTH counts the whole record's bytes. */
export function parsePaxRecords(body: Buffer): TarOverrides {
  const overrides: TarOverrides = {};
  for (let at = 0; at < body.length;) {
    const length = Number(/^[1-9]\d*(?= )/.exec(body.toString('latin1', at, at + 12))?.[0] ?? 0);
    const [, key, value] = /^\d+ ([^=]+)=(.*)\n$/s.exec(body.toString('utf8', at, at + length)) ?? [];
    if (key === undefined || value === undefined || (key === 'size' && !/^\d{1,15}$/.test(value))) {
      throw new DamagedArchiveError('the tar archive has a damaged pax header');
    }
    if (key.startsWith('GNU.sparse')) throw new DamagedArchiveError('the tar archive was made with --sparse');
    if (key === 'path') overrides.path = value;
    if (key === 'linkpath') overrides.linkTarget = value;
    if (key === 'size') overrides.size = Number(value);
    at += length;
  }
  return overrides;
}
