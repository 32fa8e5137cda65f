import * as fs from 'node:fs';
import { dirname, join } from 'node:path';
import type { Installation } from '../../../src/postgres/installation.ts';
import { EXTENSION_FILES } from './extension.ts';

/** `hang` never ends, as the real program does without a majority. `garbage` prints something that is no LSN. */
export type SyncFault = 'fail' | 'hang' | 'garbage';

export interface SyncCall {
  args: string;
  pgdata: string;
  token: string;
  /** `neon.safekeepers`, as the postgresql.conf in PGDATA had it. */
  safekeepers: string;
  pid: number;
}

const wrapper = (postgres: string, control: string) => `#!/bin/sh
[ "$1" = --sync-safekeepers ] || exec '${postgres}' "$@"
safekeepers=$(sed -n "s/^neon.safekeepers *= *'\\(.*\\)'$/\\1/p" "$PGDATA/postgresql.conf" | tail -n 1)
echo "$*|$PGDATA|$NEON_AUTH_TOKEN|$safekeepers|$$" >> '${control}/calls'
case $(sed -n "$(wc -l < '${control}/calls')p" '${control}/faults') in
  fail) echo 'FATAL:  [WP] lost the election' >&2; exit 1 ;;
  hang) exec sleep 600 ;;
  garbage) echo 'no idea'; exit 0 ;;
esac
[ -n "$safekeepers" ] || { echo 'FATAL:  neon.safekeepers is not set' >&2; exit 1; }
echo 'LOG:  [WP] synced' >&2
cat '${control}/lsn'
`;

/** A stock Postgres dressed as a Neon build: links to the real one's files, in directories that a test may add to. */
export class DressedBuild {
  readonly pgbin: string;
  readonly extensionDirectory: string;
  readonly libraryDirectory: string;
  readonly #control: string;

  private constructor(root: string, bin: string, extensions: string, libraries: string) {
    // Postgres finds its files relative to the program, so the copy keeps the original's paths.
    this.pgbin = join(root, bin, 'postgres');
    this.extensionDirectory = join(root, extensions);
    this.libraryDirectory = join(root, libraries);
    this.#control = join(root, 'sync');
  }

  static async create(root: string, stock: Installation): Promise<DressedBuild> {
    const bin = dirname(fs.realpathSync(stock.postgres));
    const extensions = fs.realpathSync(await stock.extensionDirectory());
    const libraries = fs.realpathSync(await stock.libraryDirectory());
    const build = new DressedBuild(root, bin, extensions, libraries);

    const mirrored = new Set([bin, extensions, dirname(extensions), libraries, join(bin, '../lib')]);
    for (const directory of mirrored) makeOpenDirectory(join(root, directory));
    for (const directory of mirrored) {
      for (const name of fs.readdirSync(directory)) {
        const original = join(directory, name);
        if (!mirrored.has(original) && original !== join(bin, 'postgres'))
          fs.symlinkSync(original, join(root, original));
      }
    }
    // A link would lead Postgres back to the original's files.
    fs.copyFileSync(stock.postgres, `${build.pgbin}.stock`, fs.constants.COPYFILE_FICLONE);
    writeWithMode(build.pgbin, wrapper(`${build.pgbin}.stock`, build.#control), 0o755);
    for (const [name, content] of Object.entries(EXTENSION_FILES)) {
      writeWithMode(join(build.extensionDirectory, name), content, 0o644);
    }
    makeOpenDirectory(build.#control);
    for (const name of ['calls', 'faults', 'lsn']) writeWithMode(join(build.#control, name), '', 0o666);
    return build;
  }

  /** What `--sync-safekeepers` prints from now on. */
  setSyncLsn(lsn: string): void {
    fs.writeFileSync(join(this.#control, 'lsn'), `${lsn}\n`);
  }

  /** Each strikes one of the next runs of `--sync-safekeepers`. */
  failNextSyncs(...faults: SyncFault[]): void {
    fs.writeFileSync(join(this.#control, 'faults'), `${'\n'.repeat(this.syncs().length)}${faults.join('\n')}\n`);
  }

  syncs(): SyncCall[] {
    const lines = fs.readFileSync(join(this.#control, 'calls'), 'utf8').split('\n').slice(0, -1);
    return lines.map((line) => {
      const [args = '', pgdata = '', token = '', safekeepers = '', pid] = line.split('|');
      return { args, pgdata, token, safekeepers, pid: Number(pid) };
    });
  }
}

/** Postgres's user must get in, whatever the umask. */
function makeOpenDirectory(path: string): void {
  if (fs.existsSync(path)) return;
  makeOpenDirectory(dirname(path));
  fs.mkdirSync(path);
  fs.chmodSync(path, 0o755);
}

function writeWithMode(path: string, content: string, mode: number): void {
  fs.writeFileSync(path, content, { flag: 'wx' });
  fs.chmodSync(path, mode);
}
