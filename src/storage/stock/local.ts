import { readdirSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { postgresEnvironment } from '../../postgres/environment.ts';
import type { Spec } from '../../spec/spec.ts';
import { syncDirectory, TEMPORARY_SUFFIX } from '../../system/files.ts';
import { runProgram } from '../../system/programs.ts';
import { log } from '../../telemetry/log.ts';
import { emptyDirectory } from '../directory.ts';
import type { KeptMark } from '../mark.ts';
import { STANDBY_SIGNAL, StockStorage } from './stock-storage.ts';

const INITDB_TIMEOUT_MS = 600_000;
/** initdb wants an empty directory, and the mark must be there before it begins. */
const STAGE = `initdb${TEMPORARY_SUFFIX}`;
const PASSWORD_FILE = `password${TEMPORARY_SUFFIX}`;

/** A cluster that the agent creates on the first start. */
export class LocalStorage extends StockStorage {
  protected checkKeptData(_spec: Spec, kept: KeptMark): void {
    const { dataDir } = this.context;
    if (kept.role === 'primary' || !dataDir.has(STANDBY_SIGNAL)) return;
    const advice = kept.role === 'promoted' ? 'as a Primary, to finish its promotion' : 'and promote it first';
    throw new Error(`${dataDir.path} holds a standby of ${kept.origin} storage; start it with that storage, ${advice}`);
  }

  async prepare(_spec: Spec, signal: AbortSignal): Promise<void> {
    if (!this.kept) await this.context.metrics.phase('initdb_ms', () => this.#createCluster(signal));
  }

  async #createCluster(signal: AbortSignal): Promise<void> {
    const { dataDir } = this.context;
    log.info({ pgdata: dataDir.path }, 'creating a new cluster');
    await emptyDirectory(dataDir, { state: 'unfinished', origin: 'local' });
    await this.#runInitdb(signal);

    const stage = dataDir.file(STAGE);
    for (const name of readdirSync(stage)) renameSync(join(stage, name), dataDir.file(name));
    rmSync(stage, { recursive: true });
    syncDirectory(dataDir.path);
    const { randomUUID } = await import('node:crypto');
    this.keep({ state: 'kept', origin: 'local', role: 'primary', admin: this.adminName, id: randomUUID() });
  }

  async #runInitdb(signal: AbortSignal): Promise<void> {
    const { dataDir, installation, options } = this.context;
    const program = installation.program('initdb');
    if (!program) throw new Error(`there is no initdb beside ${installation.postgres}`);

    const args = [
      '-D',
      dataDir.file(STAGE),
      '-U',
      this.adminName,
      '--encoding=UTF8',
      '--locale=C.UTF-8',
      '--data-checksums',
    ];
    const password = options.connstr?.get('password');
    if (password !== undefined) {
      dataDir.write(PASSWORD_FILE, password);
      args.push(`--pwfile=${dataDir.file(PASSWORD_FILE)}`);
    }
    try {
      const launch = { program, args: [...args, '--auth=trust'], user: dataDir.owner, env: postgresEnvironment() };
      const { code, stderr } = await runProgram(launch, INITDB_TIMEOUT_MS, signal);
      if (code !== 0) throw new Error(`initdb failed: ${stderr.trim().replaceAll('\n', '; ') || 'it was killed'}`);
    } finally {
      dataDir.remove(PASSWORD_FILE);
    }
  }
}
