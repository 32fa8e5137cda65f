import type { LogRecord } from '../../postgres/log-records.ts';
import { listItems, settingValue } from '../../spec/conf-text.ts';
import { formatHostAndPort, type HostAndPort } from '../../spec/connstring.ts';
import type { ComputeConfig } from '../../spec/spec.ts';
import { explain, PermanentError } from '../../system/errors.ts';
import { settlesWithin } from '../../system/time.ts';
import { count } from '../../telemetry/counters.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import type { Companion } from '../companion.ts';
import { keepTrying } from '../failures.ts';
import { SyslogConnection } from './connection.ts';
import { formatSyslog, type SyslogMessage } from './message.ts';

const MOST_QUEUED_CHARACTERS = 4 << 20;
const LINES_PER_WRITE = 200;
const FLUSH_MS = 1000;

/** The same steps as Postgres takes when it writes to syslog itself. */
const SEVERITY_OF: Record<string, SyslogMessage['severity'] | undefined> = {
  DEBUG: 'debug',
  NOTICE: 'notice',
  WARNING: 'notice',
  ERROR: 'warning',
  FATAL: 'error',
  PANIC: 'critical',
};

/** Sends the Postgres log to `logs_export_host`. */
export class LogExport implements Companion {
  #queue: LogQueue | undefined;

  /** Already now, so that the lines of the start are sent. */
  prepare({ spec }: ComputeConfig): void {
    if (!this.#queue) this.#aimAt(spec.logsExportHost);
  }

  apply({ spec }: ComputeConfig): void {
    this.#aimAt(spec.logsExportHost);
    const settings = [...spec.baseSettings, ...spec.settings];
    const isCollected = /^(on|t|true|y|yes|1)$/i.test(settingValue(settings, 'logging_collector') ?? '');
    const destinations = listItems(settingValue(settings, 'log_destination')?.toLowerCase() ?? 'stderr');
    if (this.#queue && (isCollected || !destinations.includes('stderr'))) {
      throw new PermanentError('the agent sees no log to export: turn logging_collector off, and log to stderr');
    }
  }

  onPostgresLog({ severity, text }: LogRecord): void {
    const level = SEVERITY_OF[severity ?? ''] ?? 'info';
    this.#queue?.add(
      formatSyslog({ facility: 'local0', severity: level, application: 'postgres', text: maskSecrets(text) }),
    );
  }

  async stop(): Promise<void> {
    await this.#queue?.flush();
    this.#aimAt(undefined);
  }

  #aimAt(target: HostAndPort | undefined): void {
    if (target && this.#queue?.address === formatHostAndPort(target)) return;
    this.#queue?.close();
    this.#queue = target && new LogQueue(target);
  }
}

/** Holds lines while the collector is slow or away, up to a bound. Adding never waits. */
class LogQueue {
  readonly address: string;
  readonly #target: HostAndPort;
  readonly #closed = new AbortController();
  readonly #lines: string[] = [];
  #characters = 0;
  #connection: SyslogConnection | undefined;
  #draining: Promise<void> | undefined;

  constructor(target: HostAndPort) {
    this.#target = target;
    this.address = formatHostAndPort(target);
  }

  add(line: string): void {
    if (this.#characters + line.length > MOST_QUEUED_CHARACTERS) {
      count('compute_agent_log_export_dropped_total', {});
      return;
    }
    this.#lines.push(line);
    this.#characters += line.length;
    this.#draining ??= this.#drain();
  }

  async flush(): Promise<void> {
    if (this.#draining) await settlesWithin(FLUSH_MS, this.#draining);
  }

  close(): void {
    this.#closed.abort(new Error('the export has ended'));
    this.#connection?.destroy();
  }

  async #drain(): Promise<void> {
    const { signal } = this.#closed;
    do await keepTrying('log_export', signal, () => this.#sendSome(signal));
    while (this.#lines.length > 0 && !signal.aborted);
    this.#draining = undefined;
  }

  async #sendSome(signal: AbortSignal): Promise<void> {
    try {
      if (!this.#connection?.isOpen) {
        this.#connection = await SyslogConnection.open({ ...this.#target, tls: false }, signal);
      }
      const lines = this.#lines.slice(0, LINES_PER_WRITE);
      const text = lines.join('');
      await this.#connection.send(text, signal);
      this.#lines.splice(0, lines.length);
      this.#characters -= text.length;
    } catch (error) {
      throw explain(`cannot send the log to ${this.address} (logs_export_host)`, error);
    }
  }
}
