import { setMaxListeners } from 'node:events';
import type { Lease } from '../../api/status.ts';
import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import type { NeonStorageSpec } from '../../spec/neon-spec.ts';
import { explain, messageOf } from '../../system/errors.ts';
import { retry, sleep, withDeadline } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import { loadProtocol } from './load-protocol.ts';
import type { PageserverTarget } from './pageserver.ts';

const RENEW_AHEAD_MS = 60_000;
/** Keeps a pageserver whose leases are about to end from being asked in a tight loop. */
const SHORTEST_RENEWAL_DELAY_MS = 100;
const REQUEST_TIMEOUT_MS = 10_000;
const RETRY_POLICY = { retries: Infinity, firstDelayMs: 500, longestDelayMs: 60_000 };
const LATEST_TIME = Date.UTC(9999, 0);

export function renewalDelayMs(remainingMs: number): number {
  return Math.max(remainingMs - RENEW_AHEAD_MS, remainingMs / 2, SHORTEST_RENEWAL_DELAY_MS);
}

/** Keeps the pageservers from collecting what a Static compute reads, by a lease on its LSN that is renewed in time. */
export class LeaseKeeper {
  /** Resolves once the first round of requests has an outcome, good or bad. */
  readonly firstOutcome: Promise<void>;
  readonly #lsn: Lsn;
  #noteOutcome = (): void => undefined;
  /** The earliest expiry in the last round that every pageserver granted. */
  #validUntil: number | 'refused' | undefined;
  #renewals: { of: string; stopper: AbortController } | undefined;

  constructor(lsn: Lsn) {
    this.#lsn = lsn;
    this.firstOutcome = new Promise((resolve) => (this.#noteOutcome = resolve));
  }

  /** Asks at once, unless these are the pageservers and the token that are already in use. */
  follow(storage: NeonStorageSpec): void {
    const of = JSON.stringify([storage.protocol, storage.shards, storage.authToken]);
    if (of === this.#renewals?.of) return;
    this.stop();
    if (this.#validUntil === 'refused') this.#validUntil = undefined;
    const stopper = new AbortController();
    setMaxListeners(0, stopper.signal);
    this.#renewals = { of, stopper };
    // Errors are retried without end, so only `stop` makes it fail.
    this.#keepRenewing(storage, stopper.signal).catch(() => undefined);
  }

  stop(): void {
    this.#renewals?.stopper.abort(new Error('the lease is no longer kept here'));
  }

  status(): Lease {
    const until = this.#validUntil;
    if (typeof until !== 'number') return { state: until ?? 'acquiring', valid_until: null };
    return { state: until > Date.now() ? 'held' : 'expired', valid_until: new Date(until).toISOString() };
  }

  async #keepRenewing(storage: NeonStorageSpec, signal: AbortSignal): Promise<void> {
    const lsn = formatLsn(this.#lsn);
    const onRetry = (error: unknown, delayMs: number): void => {
      log.warn({ lsn, retry_in_ms: Math.round(delayMs) }, `could not renew the lease: ${messageOf(error)}`);
      this.#noteOutcome();
    };
    for (;;) {
      const until = await retry({ ...RETRY_POLICY, onRetry }, signal, () => this.#askAll(storage, signal));
      signal.throwIfAborted();
      this.#validUntil = until;
      this.#noteOutcome();
      if (until === 'refused') break;
      log.info({ lsn, valid_until: this.status().valid_until }, 'holding a lease');
      await sleep(renewalDelayMs(until - Date.now()), signal);
    }
    log.error({ lsn }, 'a pageserver refused the lease: the LSN is behind garbage collection, so reads may fail');
  }

  /** All are asked, whichever fail: one pageserver's trouble must not cost the leases on the others. */
  async #askAll(storage: NeonStorageSpec, signal: AbortSignal): Promise<number | 'refused'> {
    const requests = storage.shards.flatMap(({ id, pageservers }) =>
      pageservers.map((address) => this.#ask({ storage, shardId: id, address }, signal)),
    );
    const outcomes = await Promise.allSettled(requests);
    if (outcomes.some((outcome) => outcome.status === 'fulfilled' && outcome.value === 'refused')) return 'refused';
    return Math.min(...(await Promise.all(requests)).filter((until) => until !== 'refused'));
  }

  async #ask(target: PageserverTarget, signal: AbortSignal): Promise<number | 'refused'> {
    try {
      const protocol = await loadProtocol(target.storage);
      const until = await withDeadline('the request', REQUEST_TIMEOUT_MS, signal, (limit) =>
        protocol.lease(target, this.#lsn, limit),
      );
      if (until === 'refused' || (until > Date.now() && until < LATEST_TIME)) return until;
      throw new Error('the pageserver gave an expiry time that is past or absurd; compare its clock with ours');
    } catch (error) {
      throw explain(`shard ${target.shardId}`, error);
    }
  }
}
