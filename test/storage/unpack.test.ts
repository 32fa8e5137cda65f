import { execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, it } from 'vitest';
import { unpackTar } from '../../src/storage/unpack/unpack.ts';
import { PermanentError } from '../../src/system/errors.ts';
import { postgresUser, scratchDirectory } from '../support/machine.ts';
import { END_MARKER, header, inPieces, type Member, tarOf } from './tar-builder.ts';

const link = (path: string, linkTarget: string, flag = '2'): Member => ({ path, linkTarget, flag });

describe('the unpacker', () => {
  it.each(['gnu', 'pax', 'ustar'])('restores what tar writes in %s format', async (format) => {
    const [original, into] = [scratchDirectory(), scratchDirectory()];
    const deep = join('d'.repeat(70), 'é'.repeat(30));
    const longName = join(deep, 'n'.repeat(format === 'ustar' ? 90 : 200));
    const large = randomBytes(3 * 2 ** 20 + 17);
    fs.mkdirSync(join(original, deep), { recursive: true });
    fs.mkdirSync(join(original, 'empty'));
    fs.writeFileSync(join(original, longName), 'far down');
    fs.writeFileSync(join(original, 'large'), large, { mode: 0o777 });
    fs.linkSync(join(original, 'large'), join(original, 'twin'));
    fs.symlinkSync('../../large', join(original, deep, 'up'));
    const archive = execFileSync('tar', [`--format=${format}`, '-cf', '-', '-C', original, '.'], { maxBuffer: 1e7 });

    await unpackTar(inPieces(archive, [70_001]), { into, owner: postgresUser, durable: true });

    expect(fs.readFileSync(join(into, longName), 'utf8')).toBe('far down');
    for (const name of ['large', 'twin', join(deep, 'up')]) {
      expect(fs.readFileSync(join(into, name)).equals(large)).toBe(true);
    }
    const uid = postgresUser?.uid ?? process.getuid?.();
    expect(fs.statSync(join(into, 'large'))).toMatchObject({ uid, mode: 0o100600 });
    expect(fs.statSync(join(into, 'empty'))).toMatchObject({ uid, mode: 0o40700 });
  });

  it.each<[string, (outside: string) => Member[]]>([
    ['a path that climbs', () => [{ path: 'a/../../victim' }]],
    ['an absolute path', (outside) => [{ path: join(outside, 'victim') }]],
    ['an absolute link', (outside) => [link('a', outside)]],
    ['a link that climbs', () => [link('d/a', '../../victim')]],
    ['a link that climbs through another', () => [link('d/top', '..'), link('a', 'd/top/..')]],
    ['a link placed through another', () => [link('here', '.'), link('here/a', '..')]],
    ['a hard link that climbs', () => [link('a', '../victim', '1')]],
    ['a hard link that moves a link up', () => [link('d/a', '../victim'), link('a', 'd/a', '1')]],
  ])('refuses %s', async (_, members) => {
    const outside = scratchDirectory();
    const into = join(outside, 'into');
    fs.mkdirSync(into);
    fs.writeFileSync(join(outside, 'victim'), 'untouched');
    await expect(unpackTar(inPieces(tarOf(...members(outside))), { into })).rejects.toThrow(PermanentError);
    expect(fs.readdirSync(outside).sort()).toEqual(['into', 'victim']);
    expect(fs.readFileSync(join(outside, 'victim'), 'utf8')).toBe('untouched');
    expect(fs.readdirSync(into)).not.toContain('a');
  });

  it('replaces a link with a later file instead of writing through it, and leaves out what it is told to', async () => {
    const into = scratchDirectory();
    const members = [{ path: 'a', content: 'a' }, link('b', 'a'), { path: 'b', content: 'b' }, { path: './c' }];
    await unpackTar(inPieces(tarOf(...members)), { into, skip: (path) => path === 'c' });
    expect(fs.readdirSync(into).map((name) => fs.readFileSync(join(into, name), 'utf8'))).toEqual(['a', 'b']);
  });

  it.each([
    ['plain', (bytes: Buffer) => bytes],
    ['gzip', (bytes: Buffer) => gzipSync(bytes, { level: 1 })],
  ])('reads a %s source only a little ahead of the disk', async (_, compress) => {
    const into = scratchDirectory();
    const [megabytes, chunk] = [64, compress(randomBytes(2 ** 20))];
    let furthestAhead = 0;
    async function* source(): AsyncGenerator<Buffer> {
      yield compress(header({ path: 'big' }, megabytes * 2 ** 20));
      for (let sent = 0; sent < megabytes; sent++) {
        const written = fs.statSync(join(into, 'big'), { throwIfNoEntry: false })?.size ?? 0;
        furthestAhead = Math.max(furthestAhead, sent - written / 2 ** 20);
        yield chunk;
      }
      yield compress(END_MARKER);
    }
    await unpackTar(source(), { into });
    expect(fs.statSync(join(into, 'big')).size).toBe(megabytes * 2 ** 20);
    expect(furthestAhead).toBeLessThan(16);
  });

  it('gives up on a stalled source when it is aborted, and closes the file', async () => {
    const into = scratchDirectory();
    const controller = new AbortController();
    async function* stalling(): AsyncGenerator<Buffer> {
      yield Buffer.concat([header({ path: 'big' }, 2 ** 30), Buffer.alloc(2 ** 21)]);
      controller.abort(new Error('stopping'));
      await new Promise(() => undefined);
    }
    await expect(unpackTar(stalling(), { into, signal: controller.signal })).rejects.toThrow('stopping');
    const descriptors = fs.readdirSync('/proc/self/fd').map((fd) => `/proc/self/fd/${fd}`);
    expect(descriptors.filter(fs.existsSync).map((fd) => fs.readlinkSync(fd))).not.toContain(join(into, 'big'));
  });
});

describe('a sparse unpacking', () => {
  const files = {
    'ends in zeros': Buffer.concat([randomBytes(700), Buffer.alloc(1 << 20)]),
    'has a hole': Buffer.concat([randomBytes(300_000), Buffer.alloc(900_001), randomBytes(5)]),
    ...Object.fromEntries(Array.from({ length: 40 }, (_, size) => [`small ${size}`, randomBytes(size * 37)])),
  };
  const archive = gzipSync(tarOf(...Object.entries(files).map(([path, content]) => ({ path, content }))));
  const unpack = async (bytes: Buffer, pieceBytes: number) => {
    const into = scratchDirectory();
    await unpackTar(inPieces(bytes, [pieceBytes]), { into, sparse: true });
    return into;
  };

  it.each([97, 8192, 1 << 30])('restores every byte from pieces of %i, and stores no zeros', async (pieceBytes) => {
    const into = await unpack(archive, pieceBytes);
    const differing = Object.keys(files).filter((name) => !fs.readFileSync(join(into, name)).equals(files[name]));
    expect(differing).toEqual([]);
    expect(fs.statSync(join(into, 'ends in zeros')).blocks * 512).toBeLessThan(1 << 18);
  });

  it('notices gzip data that lacks its end, or whose checksum is wrong', async () => {
    await expect(unpack(archive.subarray(0, -3), 8192)).rejects.toThrow('the gzip data is truncated');
    const damaged = Buffer.from(archive);
    damaged[damaged.length - 6] ^= 1;
    await expect(unpack(damaged, 8192)).rejects.toThrow('the gzip data is damaged');
  });
});
