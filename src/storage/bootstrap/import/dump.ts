import { createReadStream } from 'node:fs';
import { opendir, rm, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Connstring } from '../../../spec/connstring.ts';
import type { ClientPrograms } from './client-programs.ts';

const DIRECTORY = 'dumpdir';
const CONTENTS_FILE = 'contents.list';
const SELECTION_FILE = 'selection.list';
const SCRIPT_FILE = 'script.sql';

/** One line of a dump's table of contents. */
export interface DumpEntry {
  id: number;
  /** The object's OID at the source, or 0 for a comment or a list of grants. */
  oid: number;
  /** Its kind, schema, name and owner, as in `TABLE public notes app`. */
  label: string;
  /** The first entry that it depends on: for a comment or a list of grants, their object. */
  parent: number | undefined;
}

/** One database as `pg_dump` leaves it, in the directory format: the only one that is written in parallel. */
export class Dump {
  readonly #programs: ClientPrograms;
  readonly #jobs: number;

  constructor(programs: ClientPrograms, jobs: number) {
    this.#programs = programs;
    this.#jobs = jobs;
  }

  /** It is read once and at once, so it is neither compressed nor synced. */
  take(source: Connstring, flags: string[], signal: AbortSignal): Promise<void> {
    const format = ['--format=directory', '--compress=0', '--no-sync', `--jobs=${this.#jobs}`, `--file=${DIRECTORY}`];
    return this.#programs.run('pg_dump', [...format, ...flags], source, signal);
  }

  /** The size of the tables' rows so far. */
  async bytes(): Promise<number> {
    const path = this.#programs.directory.file(DIRECTORY);
    let bytes = 0;
    for await (const { name } of await opendir(path)) {
      if (/^\d+\.dat$/.test(name)) bytes += (await stat(join(path, name))).size;
    }
    return bytes;
  }

  /** In the order of a restore, so an object comes before its comment and its grants. */
  async *entries(signal: AbortSignal): AsyncGenerator<DumpEntry> {
    await this.#programs.run('pg_restore', ['--list', '-v', `--file=${CONTENTS_FILE}`, DIRECTORY], undefined, signal);
    let entry: DumpEntry | undefined;
    for await (const line of createInterface({ input: this.#read(CONTENTS_FILE, 'utf8'), crlfDelay: Infinity })) {
      const parent = /^;\tdepends on: (\d+)/.exec(line)?.[1];
      if (entry && parent) entry.parent = Number(parent);
      const [, id, oid, label] = /^(\d+); \d+ (\d+) (.*)$/s.exec(line) ?? [];
      if (label === undefined) continue;
      if (entry) yield entry;
      entry = { id: Number(id), oid: Number(oid), label, parent: undefined };
    }
    if (entry) yield entry;
  }

  /** Stops at the first error: a restore that went on would end with a part of the data. */
  restore(target: Connstring, ids: number[], flags: string[], signal: AbortSignal): Promise<void> {
    const args = ['--exit-on-error', `--jobs=${this.#jobs}`, ...flags, this.#select(ids), DIRECTORY];
    return this.#programs.run('pg_restore', args, target, signal);
  }

  /** The SQL of these entries. Each character stands for one byte, in the dump's own encoding. */
  async *script(ids: number[], flags: string[], signal: AbortSignal): AsyncGenerator<string> {
    const args = [...flags, this.#select(ids), `--file=${SCRIPT_FILE}`, DIRECTORY];
    await this.#programs.run('pg_restore', args, undefined, signal);
    yield* this.#read(SCRIPT_FILE, 'latin1');
  }

  async remove(): Promise<void> {
    for (const name of [DIRECTORY, CONTENTS_FILE, SELECTION_FILE, SCRIPT_FILE]) {
      await rm(this.#programs.directory.file(name), { recursive: true, force: true });
    }
  }

  #select(ids: number[]): string {
    this.#programs.directory.write(SELECTION_FILE, `${ids.join('\n')}\n`);
    return `--use-list=${SELECTION_FILE}`;
  }

  #read(name: string, encoding: BufferEncoding): NodeJS.ReadableStream & AsyncIterable<string> {
    return createReadStream(this.#programs.directory.file(name), encoding);
  }
}
