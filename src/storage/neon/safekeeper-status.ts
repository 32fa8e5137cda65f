import { setMaxListeners } from 'node:events';
import { formatHostAndPort, type HostAndPort } from '../../spec/connstring.ts';
import { type Lsn, parseLsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import { messageOf } from '../../system/errors.ts';
import { abortable, sleep } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { WireConnection } from '../wire/connection.ts';
import { storageConnstring } from './libpq.ts';

const TIME_TO_ANSWER_MS = 100;
const TICK_MS = 10;

export type TimelineStatus = { flushLsn: Lsn; commitLsn: Lsn } | 'no such timeline';

const majorityOf = (safekeepers: number): number => Math.floor(safekeepers / 2) + 1;

/** Any committed record is on a majority, so a majority that ends at one committed LSN has them all. */
export function agreedLsn(answers: TimelineStatus[], safekeepers: number): Lsn | undefined {
  if (answers.length < majorityOf(safekeepers)) return undefined;
  const positions = new Set(
    answers.flatMap((answer) => (answer === 'no such timeline' ? [undefined] : [answer.flushLsn, answer.commitLsn])),
  );
  return positions.size === 1 ? [...positions][0] : undefined;
}

/** The end of the timeline, if the safekeepers are already in step. It spares most starts a sync. */
export async function findAgreedLsn(storage: NeonStorageSpec, signal: AbortSignal): Promise<Lsn | undefined> {
  const { safekeepers } = storage;
  const finished = new AbortController();
  setMaxListeners(0, finished.signal);
  const answers: TimelineStatus[] = [];
  const hasEnough = new Promise<void>((resolve) => {
    const asked = safekeepers.map(async (safekeeper) => {
      try {
        answers.push(await askStatus(safekeeper, storage, finished.signal));
        if (answers.length >= majorityOf(safekeepers.length)) resolve();
      } catch (error) {
        if (finished.signal.aborted) return;
        log.warn({ safekeeper: formatHostAndPort(safekeeper) }, `a safekeeper gave no status: ${messageOf(error)}`);
      }
    });
    void Promise.all(asked).then(() => resolve());
  });
  try {
    await abortable(Promise.race([hasEnough, timeToAnswer(finished.signal)]), signal);
  } finally {
    finished.abort();
  }
  const lsn = agreedLsn(answers, safekeepers.length);
  if (lsn === undefined) {
    log.info({ answered: answers.length, of: safekeepers.length }, 'the safekeepers are not known to be in step');
  }
  return lsn;
}

/** In ticks, so that time in which a starting agent is too busy to listen is not held against the safekeepers. */
async function timeToAnswer(signal: AbortSignal): Promise<void> {
  for (let waitedMs = 0; waitedMs < TIME_TO_ANSWER_MS; waitedMs += TICK_MS) await sleep(TICK_MS, signal);
}

async function askStatus(
  { host, port }: HostAndPort,
  { tenantId, timelineId, authToken }: NeonStorageSpec,
  signal: AbortSignal,
): Promise<TimelineStatus> {
  const address = new Map(Object.entries({ host, port: String(port) }));
  const connection = await WireConnection.open(storageConnstring(address, authToken), {
    parameters: { options: `-c timeline_id=${timelineId} tenant_id=${tenantId}` },
    idleTimeoutMs: 0,
    signal,
  });
  try {
    const [row] = await connection.query('TIMELINE_STATUS');
    if (!row) return 'no such timeline';
    return { flushLsn: parseLsn(row.flush_lsn ?? ''), commitLsn: parseLsn(row.commit_lsn ?? '') };
  } finally {
    connection.close();
  }
}
