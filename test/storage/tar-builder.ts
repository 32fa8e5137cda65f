export interface Member {
  path: string;
  flag?: string;
  content?: Uint8Array | string;
  linkTarget?: string;
}

export const END_MARKER = Buffer.alloc(1024);

/** A ustar header. A size of 8 GB or more is in base 256, as Postgres and GNU tar write it. */
export function header({ path, flag = '0', linkTarget = '' }: Member, size: number): Buffer {
  const block = Buffer.alloc(512);
  block.write(path, 0, 100);
  block.write('0000644', 100);
  if (size < 8 * 2 ** 30) block.write(size.toString(8).padStart(11, '0'), 124);
  else block.fill(0x80, 124, 125).writeBigUInt64BE(BigInt(size), 128);
  block.write(flag, 156);
  block.write(linkTarget, 157, 100);
  block.write('ustar\x0000', 257);
  const sum = block.fill(' ', 148, 156).reduce((total, byte) => total + byte, 0);
  block.write(`${sum.toString(8).padStart(6, '0')}\0`, 148);
  return block;
}

export function paxRecord(key: string, value: string): string {
  const rest = Buffer.byteLength(` ${key}=${value}\n`);
  return `${rest + String(rest + String(rest).length).length} ${key}=${value}\n`;
}

export function member(entry: Member): Buffer {
  const content = Buffer.from(entry.content ?? '');
  const needsPax = Buffer.byteLength(entry.path) > 100;
  return Buffer.concat([
    needsPax ? member({ path: 'pax', flag: 'x', content: paxRecord('path', entry.path) }) : Buffer.alloc(0),
    header(entry, content.length),
    content,
    Buffer.alloc((512 - (content.length % 512)) % 512),
  ]);
}

export function tarOf(...members: Member[]): Buffer {
  return Buffer.concat([...members.map(member), END_MARKER]);
}

/** The bytes in pieces of the given sizes, used in rotation. */
export async function* inPieces(bytes: Buffer, sizes = [65_536]): AsyncGenerator<Buffer> {
  for (let at = 0, turn = 0; at < bytes.length; turn++) yield bytes.subarray(at, (at += sizes[turn % sizes.length]));
}
