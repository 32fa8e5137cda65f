import { existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { listItems, settingsOf } from '../../spec/conf-text.ts';
import { parseHostAndPort } from '../../spec/connstring.ts';
import { refuse } from '../../spec/problems.ts';
import type { AuditLevel, ComputeConfig, Spec } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import type { Reading } from '../../telemetry/prometheus.ts';
import { adminIfRunning, type Companion, type CompanionHost, type CompanionNeeds } from '../companion.ts';
import { reportFailure } from '../failures.ts';
import type { Collector } from '../syslog/connection.ts';
import type { AuditLabels } from './audit-directory.ts';
import { AUDIT_DIRECTORY, AuditExport, rescueUnsentRecords } from './audit-export.ts';

const TO_FILES = {
  'pgaudit.log_directory': AUDIT_DIRECTORY,
  'pgaudit.log_filename': 'audit-%Y%m%d_%H%M.log',
  'pgaudit.log_rotation_age': '5',
};

const LEVELS: Record<AuditLevel, { libraries: string[]; settings: Record<string, string> }> = {
  disabled: { libraries: [], settings: {} },
  base: { libraries: ['pgaudit'], settings: { 'pgaudit.log': 'ddl,role' } },
  extended: {
    libraries: ['pgaudit', 'pgauditlogtofile'],
    settings: { 'pgaudit.log': 'all, -misc', 'pgaudit.log_parameter': 'off', ...TO_FILES },
  },
  full: {
    libraries: ['pgaudit', 'pgauditlogtofile'],
    settings: { 'pgaudit.log': 'all', 'pgaudit.log_parameter': 'on', ...TO_FILES },
  },
};

/** Sets up pgaudit for `audit_log_level`, and from Extended up exports its records. */
export class Audit implements Companion {
  readonly #host: CompanionHost;
  /** What the running Postgres has loaded. Undefined before the start, when it is still ours to choose. */
  #preloaded: string[] | undefined;
  #export: AuditExport | undefined;

  constructor(host: CompanionHost) {
    this.#host = host;
  }

  async inspect(): Promise<void> {
    const row = await adminIfRunning(this.#host)?.observe(undefined, (session) =>
      session.one<{ libraries: string }>("SELECT current_setting('shared_preload_libraries') AS libraries"),
    );
    this.#preloaded = row && listItems(row.libraries).map((library) => basename(library, '.so'));
  }

  needs({ spec }: ComputeConfig): Partial<CompanionNeeds> {
    if (spec.auditLevel === 'disabled') return {};
    if (isExported(spec)) collectorFromEnvironment();
    const { libraries, settings } = LEVELS[spec.auditLevel];
    return {
      overrides: settingsOf({ ...settings, 'pgaudit.log_catalog': 'off' }),
      libraries,
      // Creating one fails unless its library was preloaded, which after a reconfiguration takes a restart.
      maintenanceDbExtensions: libraries.filter((library) => this.#preloaded?.includes(library) ?? true),
      maintenanceDbSettings: { 'pgaudit.log': 'none' },
    };
  }

  prepareMachine({ spec }: ComputeConfig): void {
    // Better to fail now than after a long download.
    if (isExported(spec)) collectorFromEnvironment();
    if (spec.storage.kind === 'neon') rescueUnsentRecords(this.#host.dataDir, labelsOf(spec));
  }

  async beforeEmptying({ spec }: ComputeConfig): Promise<void> {
    await this.#export?.stop().catch((error: unknown) => reportFailure('audit', error));
    this.#export = undefined;
    rescueUnsentRecords(this.#host.dataDir, labelsOf(spec));
  }

  /** The export goes on after the level is lowered: files that were written are still to be sent. */
  async prepare({ spec }: ComputeConfig): Promise<void> {
    if (spec.auditLevel === 'disabled') return;
    const directory = await this.#host.installation.libraryDirectory();
    const missing = LEVELS[spec.auditLevel].libraries.filter((name) => !existsSync(join(directory, `${name}.so`)));
    if (missing.length > 0) {
      refuse('audit_log_level', `needs ${missing.join(' and ')} in ${directory}; install what is missing`);
    }
    if (!isExported(spec)) return;
    this.#export ??= new AuditExport(this.#host, collectorFromEnvironment(), labelsOf(spec));
    this.#export.current.relabel(labelsOf(spec));
  }

  readings(): Reading[] {
    return this.#export?.readings() ?? [];
  }

  async stop(): Promise<void> {
    await this.#export?.stop();
  }
}

function isExported({ auditLevel }: Spec): boolean {
  return auditLevel === 'extended' || auditLevel === 'full';
}

function labelsOf({ endpointId = '', projectId = '' }: Spec): AuditLabels {
  return { endpoint_id: endpointId, project_id: projectId };
}

function collectorFromEnvironment(): Collector {
  const tls = Boolean(process.env.AUDIT_LOGGING_TLS_ENDPOINT);
  const variable = tls ? 'AUDIT_LOGGING_TLS_ENDPOINT' : 'AUDIT_LOGGING_ENDPOINT';
  const address = process.env[variable];
  if (!address) {
    refuse(
      'audit_log_level',
      'this level exports its records: set AUDIT_LOGGING_TLS_ENDPOINT or AUDIT_LOGGING_ENDPOINT to host:port',
    );
  }
  try {
    return { ...parseHostAndPort(address), tls };
  } catch (error) {
    refuse('audit_log_level', `${variable} ${messageOf(error)}`);
  }
}
