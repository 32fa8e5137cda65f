import * as v from 'valibot';
import { askRole, type Role } from '../../activity/role.ts';
import { log } from '../../telemetry/log.ts';
import { type Route, route } from '../route.ts';

const UNITS = ['B', 'kB', 'MB', 'GB', 'TB'];

/** As in Patroni, the first of a repeated parameter counts, and an empty one does not. */
const parameter = (description: string) =>
  v.optional(v.pipe(v.union([v.string(), v.array(v.string())]), v.description(description)));
const first = (value: string | string[] | undefined): string | undefined => [value].flat().find(Boolean);

const replicaQuery = v.looseObject({
  lag: parameter('The most that replay may be behind: bytes, or a number with kB, MB, GB or TB.'),
  replication_state: parameter('"streaming" asks that WAL is streaming in.'),
});
type ReplicaQuery = v.InferOutput<typeof replicaQuery>;

interface Member extends Role {
  /** A static compute is in recovery too, and follows nobody. */
  follows: boolean;
}

let hasWarnedOfLag = false;

/** Undefined for no limit. Patroni takes one that it cannot read for none, and configurations rely on its answers. */
function lagLimit(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  const [, number = '', unit = 'B'] = /^\s*(\d+\.?\d*(?:e\d+)?|\.\d+|0x[\da-fA-F]+)\s*([kMGT]?B)?\s*$/.exec(text) ?? [];
  if (number !== '') return Number(number) * 1024 ** UNITS.indexOf(unit);
  if (!hasWarnedOfLag) log.warn('a health check has a lag that is not a size such as 16MB, so no lag is too great');
  hasWarnedOfLag = true;
  return undefined;
}

const isPrimary = ({ isInRecovery }: Member): boolean => !isInRecovery;

function isReplica({ isInRecovery, follows, lagBytes }: Member, query: ReplicaQuery): boolean {
  const limit = lagLimit(first(query.lag));
  const wantedState = first(query.replication_state);
  const state = lagBytes === null ? 'in archive recovery' : 'streaming';
  // Patroni's members can have tags to be picked by. A compute has none, so it matches none.
  const wantsTag = Object.keys(query).some((name) => name.startsWith('tag_'));
  const isCloseEnough = limit === undefined || (lagBytes !== null && lagBytes <= limit);
  return isInRecovery && follows && isCloseEnough && (wantedState ?? state) === state && !wantsTag;
}

function healthRoute(path: string, when: string, holds: (member: Member, query: ReplicaQuery) => boolean): Route {
  return route<ReplicaQuery | undefined>({
    method: 'GET',
    path,
    access: 'public',
    answersOptions: true,
    summary: `For load balancers: ${when}`,
    query: path === '/replica' || path === '/read-only' ? replicaQuery : undefined,
    answers: { 200: null, 503: null },
    async handle({ compute, query = {} }) {
      const role = compute.isReady ? await askRole(compute.requireRunning().admin) : undefined;
      const follows = compute.spec?.mode.kind === 'replica';
      return { status: role && holds({ ...role, follows }, query) ? 200 : 503 };
    },
  });
}

/** Patroni's health checks under Patroni's names, so that a load balancer set up for it needs no change. */
export const healthRoutes: Route[] = [
  healthRoute('/primary', '200 if Postgres takes writes, else 503', isPrimary),
  healthRoute('/replica', '200 if Postgres is a replica, and no more than `lag` behind, else 503', isReplica),
  healthRoute('/read-only', '200 if /primary or /replica is', (...asked) => isPrimary(asked[0]) || isReplica(...asked)),
  healthRoute('/health', '200 if Postgres answers, else 503', () => true),
  ...['/', '/leader', '/master', '/read-write'].map((path) => healthRoute(path, 'the same as /primary', isPrimary)),
];
