import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Zstd } from '@hpcc-js/wasm-zstd';
import { scratchDirectory } from '../../support/machine.ts';

export interface Member {
  path: string;
  content?: string | Buffer;
  symlink?: string;
  hardlink?: string;
  /** What the header claims, if not the truth. */
  size?: number;
}

const zstd = await Zstd.load();

export const compress = (bytes: Buffer) => Buffer.from(zstd.compress(bytes, 1));

export function packedByTar({ path, content }: Member) {
  const directory = scratchDirectory();
  mkdirSync(dirname(join(directory, path)), { recursive: true });
  writeFileSync(join(directory, path), content);
  return compress(execFileSync('tar', ['-cf', '-', '-C', directory, '.']));
}

/** By hand, because `tar` will not make the malformed ones. */
export function tarZst(members: Member[]) {
  const blocks = members.flatMap(({ path, content = '', symlink, hardlink, size = Buffer.byteLength(content) }) => {
    const header = Buffer.alloc(512);
    header.write(path, 0);
    header.write('0000644', 100);
    header.write(size.toString(8).padStart(11, '0'), 124);
    header.write(`${' '.repeat(8)}${symlink ? 2 : hardlink ? 1 : 0}${symlink ?? hardlink ?? ''}`, 148);
    header.write('ustar\x0000', 257);
    const checksum = header.reduce((sum, byte) => sum + byte, 0);
    header.write(`${checksum.toString(8).padStart(6, '0')}\0`, 148);
    return [header, Buffer.from(content), Buffer.alloc(-Buffer.byteLength(content) & 511)];
  });
  return compress(Buffer.concat([...blocks, Buffer.alloc(1024)]));
}
