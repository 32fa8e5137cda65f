import { existsSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { DataDir } from '../../postgres/data-dir.ts';
import { formatHostAndPort } from '../../spec/connstring.ts';
import { shortDigest } from '../../system/digest.ts';
import { stateDirectory } from '../../system/directories.ts';
import { explain } from '../../system/errors.ts';
import { withDeadline } from '../../system/time.ts';
import type { Reading } from '../../telemetry/prometheus.ts';
import type { CompanionHost } from '../companion.ts';
import { keepTrying } from '../failures.ts';
import type { Collector } from '../syslog/connection.ts';
import { AuditDirectory, type AuditFile, type AuditLabels } from './audit-directory.ts';
import { shipRecords } from './shipping.ts';

export const AUDIT_DIRECTORY = 'log';
const ROUND_SECONDS = 1;
const FLUSH_MS = 2000;

function rescueDirectoryOf(dataDir: DataDir): string {
  return join(stateDirectory(), `unsent-audit-${shortDigest(dataDir.path)}`);
}

/** For a data directory that is about to be emptied. */
export function rescueUnsentRecords(dataDir: DataDir, labels: AuditLabels): void {
  const rescueDirectory = rescueDirectoryOf(dataDir);
  try {
    new AuditDirectory(dataDir, AUDIT_DIRECTORY, labels).rescueInto(rescueDirectory);
  } catch (error) {
    throw explain(`cannot keep the unsent audit files in ${rescueDirectory} (COMPUTE_AGENT_STATE_DIR)`, error);
  }
}

/** Follows the audit files, sends their records, and deletes the files that are done with. */
export class AuditExport {
  readonly current: AuditDirectory;
  readonly #rescued: Set<AuditDirectory>;
  readonly #collector: Collector;
  readonly #unschedule: () => void;
  #round: Promise<void> | undefined;

  constructor({ dataDir, scheduler }: CompanionHost, collector: Collector, labels: AuditLabels) {
    const parent = rescueDirectoryOf(dataDir);
    const rescued = existsSync(parent) ? readdirSync(parent).sort() : [];
    this.#rescued = new Set(rescued.map((name) => new AuditDirectory(new DataDir(parent, undefined), name, labels)));
    dataDir.createDirectory(AUDIT_DIRECTORY);
    this.current = new AuditDirectory(dataDir, AUDIT_DIRECTORY, labels);
    this.#collector = collector;
    this.#unschedule = scheduler.every('audit', ROUND_SECONDS, (signal) => {
      return (this.#round = keepTrying('audit', signal, () => this.#ship(signal)));
    });
  }

  readings(): Reading[] {
    const files = [...this.#rescued, this.current].flatMap((directory) => directory.files());
    const total = (bytes: (file: AuditFile) => number): number => files.reduce((sum, file) => sum + bytes(file), 0);
    return [
      { name: 'compute_audit_log_dir_size', value: total(({ size }) => size) },
      { name: 'compute_agent_audit_unsent_bytes', value: total(({ size, sent }) => size - sent) },
    ];
  }

  async stop(): Promise<void> {
    this.#unschedule();
    await this.#round;
    await withDeadline('sending the last audit records', FLUSH_MS, undefined, (signal) => this.#ship(signal));
  }

  async #ship(signal: AbortSignal): Promise<void> {
    for (const directory of [...this.#rescued, this.current]) {
      directory.deleteFinished();
      await shipRecords(directory, this.#collector, signal).catch((error: unknown) => {
        throw explain(`cannot send records to ${formatHostAndPort(this.#collector)}, so their files are kept`, error);
      });
      if (directory !== this.current && directory.files().length === 0) {
        rmSync(directory.path, { recursive: true, force: true });
        this.#rescued.delete(directory);
      }
    }
  }
}
