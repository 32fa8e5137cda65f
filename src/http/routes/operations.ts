import * as v from 'valibot';
import { configured, notPromoted, plan, promoted, terminated, terminateMode } from '../../api/operations.ts';
import { status } from '../../api/status.ts';
import { WrongStateError } from '../../compute/states.ts';
import { check } from '../../spec/check.ts';
import { parseJsonText } from '../../spec/json-text.ts';
import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import { parseConfig } from '../../spec/parse.ts';
import { refuse, SpecError } from '../../spec/problems.ts';
import { fields, lsn, optional } from '../../spec/schema/building-blocks.ts';
import { configDocument, specDocument } from '../../spec/schema/document.ts';
import type { ComputeConfig } from '../../spec/spec.ts';
import { messageOf } from '../../system/errors.ts';
import { nextTurn } from '../../system/time.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import { type Route, route } from '../route.ts';

function computeConfigIn(document: unknown): ComputeConfig {
  const { spec, tls } = parseConfig(document);
  return { spec: spec ?? refuse('spec', 'is required'), tls };
}

/** Control planes send the same body again and again, and reading it would be most of the work. */
let lastRead: { bytes: Buffer; config: ComputeConfig } | undefined;

/** Other requests get a turn between the steps, each of which takes a while with a large spec. */
async function readComputeConfig(bytes: Buffer): Promise<ComputeConfig> {
  if (lastRead?.bytes.equals(bytes)) return lastRead.config;
  const document = parseJsonText(bytes);
  await nextTurn();
  const config = computeConfigIn(document);
  lastRead = { bytes, config };
  await nextTurn();
  return config;
}

const walFlushLsn = optional(lsn, 'Replay must reach it first. Without it, the WAL that has arrived is replayed.');

interface Promotion {
  primary: ComputeConfig;
  lsn: Lsn | undefined;
}

function readPromotion(bytes: Buffer): Promotion {
  const document = parseJsonText(bytes);
  const { wal_flush_lsn } = check(fields({ spec: v.unknown(), wal_flush_lsn: walFlushLsn }), document);
  return { primary: computeConfigIn(document), lsn: wal_flush_lsn ?? undefined };
}

const onlyText = (header: string | string[] | undefined): string | undefined => [header].flat()[0];

export const operationRoutes: Route[] = [
  route<{ dry_run?: string }, Promise<ComputeConfig>>({
    method: 'POST',
    path: '/configure',
    access: 'token',
    summary: 'Start an empty compute or reconfigure a running one; with dry_run=true, only plan it',
    // Strict: a misspelt dry_run must not become a real run.
    query: v.strictObject(
      { dry_run: v.optional(v.picklist(['true', 'false'], 'must be true or false')) },
      'is not a parameter of /configure; the only one is dry_run',
    ),
    body: { schema: configDocument, read: readComputeConfig },
    answers: { 200: v.union([configured, plan]) },
    handle: async ({ compute, query, body, headers }) => {
      if (query.dry_run === 'true') return { status: 200, json: await compute.plan(await body) };
      const parent = { traceparent: onlyText(headers.traceparent), tracestate: onlyText(headers.tracestate) };
      await compute.configure(await body, parent);
      return { status: 200, json: compute.status() };
    },
  }),
  route({
    method: 'POST',
    path: '/restart',
    access: 'token',
    summary: 'Restart Postgres, going back to its last working configuration if it will not start',
    answers: { 200: status },
    handle: async ({ compute }) => {
      await compute.restart();
      return { status: 200, json: compute.status() };
    },
  }),
  route<undefined, Promotion>({
    method: 'POST',
    path: '/promote',
    access: 'token',
    summary: 'Make a replica the primary, and apply the new spec',
    body: { schema: v.object({ spec: specDocument, wal_flush_lsn: walFlushLsn }), read: readPromotion },
    answers: { 200: promoted, 500: notPromoted },
    handle: async ({ compute, body }) => {
      try {
        return { status: 200, json: await compute.promote(body.primary, body.lsn) };
      } catch (error) {
        if (error instanceof SpecError || error instanceof WrongStateError) throw error;
        return { status: 500, json: { status: 'failed', error: maskSecrets(messageOf(error)) } };
      }
    },
  }),
  route({
    method: 'POST',
    path: '/terminate',
    access: 'token',
    summary: 'Stop Postgres and then the agent; 201 if it was terminated already',
    query: v.object({ mode: v.optional(terminateMode, 'fast') }),
    answers: { 200: terminated, 201: terminated },
    handle: async ({ compute, query }) => {
      const status = compute.state === 'terminated' ? 201 : 200;
      const finalLsn = await compute.terminate(query.mode);
      return { status, json: { lsn: finalLsn === undefined ? null : formatLsn(finalLsn) } };
    },
  }),
  route({
    method: 'POST',
    path: '/refresh_configuration',
    access: 'internal',
    summary: 'Schedule a new read of the config file, or a new pull from the control plane',
    answers: { 200: null },
    handle: ({ follower }) => {
      follower.refresh();
      return { status: 200 };
    },
  }),
];
