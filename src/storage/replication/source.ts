import { randomBytes } from 'node:crypto';
import { quoteName } from '../../postgres/quoting.ts';
import type { Connstring } from '../../spec/connstring.ts';
import { formatLsn, type Lsn, parseLsn } from '../../spec/lsn.ts';
import { codeOf, messageOf, PermanentError } from '../../system/errors.ts';
import { retry, withDeadline } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { type BackupObserver, baseBackupCommand, tarOfBaseBackup } from '../bootstrap/server/base-backup.ts';
import { ServerError } from '../wire/backend-messages.ts';
import { WireConnection } from '../wire/connection.ts';

const SQLSTATE = { exists: '42710', missing: '42704', inUse: '55006', noFreeSlot: '53400', slotsAreOff: '55000' };
/** Lost connections, rollbacks, lack of resources, shutdowns, and WAL that was removed. */
const PASSING_CLASSES = /^(08|40|53|57|58)/;
/** By SQLSTATE. During a backup the same codes have other causes, such as a file that the source may not read. */
const LOGIN_ADVICE: Record<string, string | undefined> = {
  '28P01': 'check the user and password in storage.connstring',
  '28000': 'the user in storage.connstring needs LOGIN, and a "replication" rule in the pg_hba.conf of the source',
  '42501': 'give the user in storage.connstring the REPLICATION right',
};
/** The source says nothing during its checkpoint, which may take far longer than any other pause. */
const CHECKPOINT_PATIENCE_FACTOR = 10;
const [WAL_DATA] = Buffer.from('w');

/** Makes final what the source refused for good. */
export function judgeSourceError(error: unknown, advice?: string): unknown {
  if (!(error instanceof ServerError) || PASSING_CLASSES.test(error.code)) return error;
  return new PermanentError([error.message, advice].filter(Boolean).join('; '), { cause: error });
}

/** Another cluster answers at the source's address. */
export class ForeignClusterError extends PermanentError {}

export interface SourceIdentity {
  timeline: number;
  /** The end of the WAL that it can send. */
  flushLsn: Lsn;
}

/** A replication connection to the Postgres that is being copied. */
export class Source {
  readonly #connection: WireConnection;
  readonly #patienceMs: number;

  private constructor(connection: WireConnection, patienceMs: number) {
    this.#connection = connection;
    this.#patienceMs = patienceMs;
  }

  /** `patienceMs` is how long the source may stay silent. The signal cuts the connection, however much later. */
  static async connect(connstring: Connstring, patienceMs: number, signal: AbortSignal): Promise<Source> {
    const connection = await WireConnection.open(connstring, {
      // Not the standby's own name, which the source may be waiting for as a synchronous standby.
      parameters: { replication: 'true', application_name: 'compute_agent_backup' },
      signal,
      idleTimeoutMs: patienceMs,
      onNotice: (severity, text) => log[severity === 'WARNING' ? 'warn' : 'debug'](`the source says: ${text}`),
    }).catch((error: unknown) => {
      throw judgeSourceError(error, LOGIN_ADVICE[codeOf(error) ?? '']);
    });
    return new Source(connection, patienceMs);
  }

  /** Lends a connection for at most `timeoutMs`. */
  static during<T>(
    connstring: Connstring,
    timeoutMs: number,
    signal: AbortSignal,
    work: (source: Source, signal: AbortSignal) => Promise<T>,
  ): Promise<T> {
    return withDeadline('the source', timeoutMs, signal, async (limit) => {
      const source = await Source.connect(connstring, timeoutMs, limit);
      return work(source, limit).finally(() => source.close());
    });
  }

  /** The address of the host that was chosen. */
  get peer(): string {
    return this.#connection.peer;
  }

  get isStandby(): boolean {
    return this.#connection.serverParameters.get('in_hot_standby') === 'on';
  }

  get majorVersion(): number {
    const version = parseInt(this.#connection.serverParameters.get('server_version') ?? '');
    if (Number.isNaN(version)) throw new Error(`${this.#connection.peer} does not say which Postgres it is`);
    return version;
  }

  /** Throws unless it is the cluster with this system identifier. */
  async identifyAs(systemIdentifier: string): Promise<SourceIdentity> {
    const [row] = await this.#connection.query('IDENTIFY_SYSTEM');
    if (row?.systemid === systemIdentifier)
      return { timeline: Number(row.timeline), flushLsn: parseLsn(row.xlogpos ?? '') };
    throw new ForeignClusterError(
      `${this.peer} is another cluster: its system identifier is ${row?.systemid ?? 'unknown'}, and that of this data is ` +
        `${systemIdentifier}; check storage.connstring`,
    );
  }

  /** The text of that timeline's history file. The first timeline has none. */
  async timelineHistory(timeline: number): Promise<string> {
    if (timeline === 1) return '';
    const [row] = await this.#connection.query(`TIMELINE_HISTORY ${timeline}`);
    return row?.content ?? '';
  }

  /** Throws the source's reason if it will not send the WAL at `from`, which it must have written. Ends the connection. */
  async tryStreaming(from: Lsn, timeline: number, slot: string | undefined): Promise<void> {
    const through = slot === undefined ? '' : `SLOT ${quoteName(slot)} `;
    const command = `START_REPLICATION ${through}PHYSICAL ${formatLsn(from)} TIMELINE ${timeline}`;
    for await (const message of this.#connection.stream(command)) {
      if (message.kind === 'copyDone' || (message.kind === 'copyData' && message.pieces[0]?.[0] === WAL_DATA)) return;
    }
  }

  /** Keeps the source's WAL until this connection ends. The slot is temporary, so not even a kill leaves it behind. */
  async holdWal(): Promise<void> {
    const name = `compute_agent_${randomBytes(8).toString('hex')}`;
    try {
      await this.#connection.query(`CREATE_REPLICATION_SLOT ${name} TEMPORARY PHYSICAL RESERVE_WAL`);
    } catch (error) {
      if (codeOf(error) !== SQLSTATE.noFreeSlot && codeOf(error) !== SQLSTATE.slotsAreOff) throw error;
      log.warn(`no slot holds the source's WAL during the backup: ${messageOf(error)}`);
    }
  }

  baseBackup(observer: BackupObserver): AsyncIterable<Buffer> {
    const answer = this.#connection.stream(baseBackupCommand(this.majorVersion));
    this.#connection.setIdleTimeout(this.#patienceMs * CHECKPOINT_PATIENCE_FACTOR);
    return tarOfBaseBackup(answer, this.majorVersion, {
      ...observer,
      onStart: (start, estimatedBytes) => {
        this.#connection.setIdleTimeout(this.#patienceMs);
        observer.onStart(start, estimatedBytes);
      },
    });
  }

  /** Whether it had to be created. */
  async ensureSlot(name: string): Promise<boolean> {
    try {
      await this.#connection.query(`CREATE_REPLICATION_SLOT ${quoteName(name)} PHYSICAL RESERVE_WAL`);
      log.info({ slot: name }, 'created the replication slot on the source');
      return true;
    } catch (error) {
      if (codeOf(error) === SQLSTATE.exists) return false;
      if (error instanceof ServerError) throw new PermanentError(`cannot create slot "${name}": ${error.message}`);
      throw error;
    }
  }

  /** The source may take a moment to notice that the slot's standby has gone. WAIT could outlive this connection. */
  async dropSlot(name: string, signal: AbortSignal): Promise<void> {
    await retry({ retries: 8, firstDelayMs: 50 }, signal, async () => {
      try {
        await this.#connection.query(`DROP_REPLICATION_SLOT ${quoteName(name)}`);
        log.info({ slot: name }, 'dropped the replication slot on the source');
      } catch (error) {
        if (codeOf(error) === SQLSTATE.missing) return;
        throw codeOf(error) === SQLSTATE.inUse ? error : new PermanentError(messageOf(error));
      }
    });
  }

  close(): void {
    this.#connection.close();
  }
}
