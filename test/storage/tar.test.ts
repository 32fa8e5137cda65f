import { gzipSync } from 'node:zlib';
import { Zstd } from '@hpcc-js/wasm-zstd';
import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { PermanentError } from '../../src/system/errors.ts';
import { DamagedArchiveError } from '../../src/system/tar-header.ts';
import { readTar } from '../../src/system/tar.ts';
import { END_MARKER, header, inPieces, member, paxRecord, tarOf } from './tar-builder.ts';

const RUNS = { seed: 4, numRuns: 100 };
const zstd = await Zstd.load();
const FORMATS = {
  plain: (bytes: Buffer) => bytes,
  gzip: (bytes: Buffer) => gzipSync(bytes),
  zstd: (bytes: Buffer) => Buffer.from(zstd.compress(bytes)),
};

const name = fc.string({ unit: fc.constantFrom(...'ab0 =\n-é☃'), minLength: 1, maxLength: 60, size: 'max' });
const file = fc.record({
  path: fc.array(name, { minLength: 1, maxLength: 4 }).map((parts) => parts.join('/')),
  content: fc.oneof(fc.uint8Array({ maxLength: 1500, size: 'max' }), fc.constant(new Uint8Array(1024))),
});
const files = fc.array(file, { minLength: 1, maxLength: 5 });
const pieceSizes = fc.array(fc.integer({ min: 1, max: 2000 }), { minLength: 1, maxLength: 5 }).map((s) => [...s, 300]);

async function read(source: AsyncIterable<Uint8Array>): Promise<{ path: string; content: string }[]> {
  const found: { path: string; content: string }[] = [];
  let current = { path: '', content: '' };
  for await (const event of readTar(source)) {
    if (event.kind === 'entry') current = { path: event.entry.path, content: '' };
    else if (event.kind === 'data') current.content += event.bytes.toString('hex');
    else found.push(current);
  }
  return found;
}

describe.each(Object.entries(FORMATS))('a %s tar', (format, compress) => {
  it('gives back its files however it is cut into chunks', async () => {
    const property = fc.asyncProperty(files, pieceSizes, async (members, sizes) => {
      const expected = members.map(({ path, content }) => ({ path, content: Buffer.from(content).toString('hex') }));
      expect(await read(inPieces(compress(tarOf(...members)), sizes))).toEqual(expected);
    });
    await fc.assert(property, RUNS);
  });

  it('is refused wherever it is truncated', async () => {
    const property = fc.asyncProperty(files, fc.nat(), pieceSizes, async (members, cut, sizes) => {
      const whole = compress(tarOf(...members));
      const needed = format === 'plain' ? whole.length - 512 : whole.length;
      await expect(read(inPieces(whole.subarray(0, cut % needed), sizes))).rejects.toThrow(DamagedArchiveError);
    });
    await fc.assert(property, RUNS);
  });

  it('is read or refused, and never hangs or crashes, whichever byte is changed', async () => {
    const property = fc.asyncProperty(files, fc.nat(), fc.integer({ min: 1, max: 255 }), async (members, at, bits) => {
      const bytes = compress(tarOf(...members));
      bytes[at % bytes.length] ^= bits;
      const outcome = await read(inPieces(bytes)).catch((error: unknown) => error);
      expect([Array, DamagedArchiveError, PermanentError]).toContain(outcome?.constructor);
    });
    await fc.assert(property, RUNS);
  });

  it('fails with an error that follows its last byte', async () => {
    async function* failingLate(): AsyncGenerator<Buffer> {
      yield compress(tarOf({ path: 'a' }));
      await new Promise((resolve) => setImmediate(resolve));
      throw new Error('a late failure');
    }
    await expect(read(failingLate())).rejects.toThrow('a late failure');
  });

  it('may be compressed in several parts', async () => {
    const parts = [member({ path: 'a' }), tarOf({ path: 'b' })].map(compress);
    expect(await read(inPieces(Buffer.concat(parts)))).toMatchObject([{ path: 'a' }, { path: 'b' }]);
  });
});

describe('the tar reader', () => {
  const size = 9 * 2 ** 30;
  const paxSize = member({ path: 'pax', flag: 'x', content: paxRecord('size', String(size)) });

  it.each([
    ['base 256', header({ path: 'big' }, size)],
    ['a pax record', Buffer.concat([paxSize, header({ path: 'big' }, 0)])],
  ])('reads a file over 8 GB, sized in %s', async (_, head) => {
    async function* archive(): AsyncGenerator<Buffer> {
      const chunk = Buffer.alloc(2 ** 22, 1);
      yield head;
      for (let sent = 0; sent < size; sent += chunk.length) yield chunk;
      yield tarOf({ path: 'after', content: 'x' });
    }
    const sizes: number[] = [];
    for await (const event of readTar(archive())) {
      if (event.kind === 'entry') sizes.push(0);
      if (event.kind === 'data') sizes[sizes.length - 1] += event.bytes.length;
    }
    expect(sizes).toEqual([size, 1]);
  });

  it('refuses random bytes', async () => {
    const property = fc.asyncProperty(fc.uint8Array({ maxLength: 3000, size: 'max' }), async (bytes) => {
      await expect(read(inPieces(Buffer.from(bytes)))).rejects.toThrow(DamagedArchiveError);
    });
    await fc.assert(property, RUNS);
  });

  it.each([
    ['files after a zeroed header', Buffer.concat([END_MARKER, tarOf({ path: 'a' })]), 'damaged at byte 1024'],
    ['an endless name', header({ path: 'x', flag: 'L' }, 2 ** 30), 'not a tar archive'],
    ['a device', tarOf({ path: 'null', flag: '3' }), '"null" is not a plain file'],
    ['lz4', Buffer.from('04224d186440a7', 'hex'), 'lz4; use gzip or zstd'],
  ])('refuses %s', async (_, bytes, reason) => {
    await expect(read(inPieces(bytes))).rejects.toThrow(reason);
  });
});
