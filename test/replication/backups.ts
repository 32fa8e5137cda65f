import { execFileSync } from 'node:child_process';
import { mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { parseConnstring } from '../../src/spec/connstring.ts';
import { Source } from '../../src/storage/replication/source.ts';
import { unpackTar } from '../../src/storage/unpack/unpack.ts';
import { scratchDirectory, testPostgres } from '../support/machine.ts';
import { urlOf } from './source.ts';

/**
 * What `pg_basebackup -Ft` writes: with `stream` base.tar and pg_wal.tar, with `fetch` one base.tar. The embedded
 * Postgres lacks that program, so there the same layout is made with tar.
 */
export async function takeBackup(port: number, walMethod: 'stream' | 'fetch') {
  const directory = scratchDirectory();
  const program = testPostgres.program('pg_basebackup');
  if (program) {
    execFileSync(program, ['-d', urlOf(port), '-D', directory, '-Ft', '-X', walMethod, '-c', 'fast', '--no-sync']);
    return directory;
  }
  const into = join(directory, 'files');
  mkdirSync(into);
  const source = await Source.connect(parseConnstring(urlOf(port)), 60_000, new AbortController().signal);
  await unpackTar(source.baseBackup({ onStart: () => undefined, onEnd: () => undefined }), { into });
  source.close();
  const pack = (name: string, ...args: string[]) => execFileSync('tar', ['-cf', join(directory, name), ...args, '.']);
  pack('base.tar', '-C', into, ...(walMethod === 'stream' ? ['--exclude=./pg_wal/0*'] : []));
  if (walMethod === 'stream') pack('pg_wal.tar', '-C', join(into, 'pg_wal'));
  return directory;
}
