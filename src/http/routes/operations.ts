import * as v from 'valibot';
import { notIdle } from '../../api/activity.ts';
import { configured, notPromoted, plan, promoted, terminated, terminateMode } from '../../api/operations.ts';
import { status } from '../../api/status.ts';
import { WrongStateError } from '../../compute/states.ts';
import { check } from '../../spec/check.ts';
import { Document, readDocument } from '../../spec/document-text.ts';
import { formatLsn, type Lsn } from '../../spec/lsn.ts';
import { SpecError } from '../../spec/problems.ts';
import { fields, lsn, optional } from '../../spec/schema/building-blocks.ts';
import { configDocument, specDocument } from '../../spec/schema/document.ts';
import { messageOf } from '../../system/errors.ts';
import { count } from '../../telemetry/counters.ts';
import { maskSecrets } from '../../telemetry/secrets.ts';
import { HttpError, type Route, route } from '../route.ts';

const walFlushLsn = optional(lsn, 'Replay must reach it first. Without it, the WAL that has arrived is replayed.');

interface Promotion {
  document: unknown;
  lsn: Lsn | undefined;
}

function readPromotion(bytes: Buffer): Promotion {
  const document = readDocument(bytes).value;
  const { wal_flush_lsn } = check(fields({ spec: v.unknown(), wal_flush_lsn: walFlushLsn }), document);
  return { document, lsn: wal_flush_lsn ?? undefined };
}

const onlyText = (header: string | string[] | undefined): string | undefined => [header].flat()[0];

const terminateQuery = v.looseObject({
  mode: v.optional(terminateMode, 'fast'),
  if_idle: v.optional(
    v.pipe(
      v.picklist(['true', 'false'], 'must be true or false'),
      v.description('With true, a compute that is not suspendable answers 409 and goes on running.'),
    ),
  ),
});

export const operationRoutes: Route[] = [
  route<{ dry_run?: string }, Buffer>({
    method: 'POST',
    path: '/configure',
    access: 'token',
    summary: 'Start an empty compute or reconfigure a running one; with dry_run=true, only plan it',
    // Strict: a misspelt dry_run must not become a real run.
    query: v.strictObject(
      { dry_run: v.optional(v.picklist(['true', 'false'], 'must be true or false')) },
      'is not a parameter of /configure; the only one is dry_run',
    ),
    body: { schema: configDocument, read: (bytes) => bytes },
    answers: { 200: v.union([configured, plan]) },
    handle: async ({ compute, follower, query, body, headers }) => {
      const config = await follower.reader.fromRequest(body, compute.spec);
      if (query.dry_run === 'true') return { status: 200, json: await compute.plan(config) };
      const parent = { traceparent: onlyText(headers.traceparent), tracestate: onlyText(headers.tracestate) };
      await compute.configure(config, parent);
      follower.keepSpec(config.tls);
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
    handle: async ({ compute, follower, body }) => {
      const primary = follower.reader.fromRequestDocument(new Document(body.document));
      try {
        // Also after a failure past the point of no return: the data is never a replica again.
        const keepIfTaken = (): void => {
          if (compute.spec === primary.spec) follower.keepSpec(primary.tls);
        };
        return { status: 200, json: await compute.promote(primary, body.lsn).finally(keepIfTaken) };
      } catch (error) {
        const status = error instanceof SpecError ? 400 : error instanceof WrongStateError ? 412 : 500;
        return { status, json: { status: 'failed', error: maskSecrets(messageOf(error)) } };
      }
    },
  }),
  route({
    method: 'POST',
    path: '/terminate',
    access: 'token',
    summary: 'Stop Postgres and then the agent; 201 if it was terminated already',
    query: terminateQuery,
    answers: { 200: terminated, 201: terminated, 409: notIdle },
    handle: async ({ compute, query }) => {
      // Unknown parameters are ignored, but a misspelt if_idle must not stop a compute that is at work.
      const misspelt = Object.keys(query).find((name) => name !== 'if_idle' && /idle/i.test(name));
      if (misspelt) throw new HttpError(400, `${misspelt}: is not a parameter of /terminate (did you mean "if_idle"?)`);
      const status = compute.state === 'terminated' ? 201 : 200;
      const finalLsn = await (query.if_idle === 'true'
        ? compute.terminateIfIdle(query.mode)
        : compute.terminate(query.mode));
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
      count('pg_cctl_pagestream_request_errors_total', {});
      follower.refresh();
      return { status: 200 };
    },
  }),
];
