import * as v from 'valibot';
import { activity } from '../../api/activity.ts';
import { startMetrics, STATES, status } from '../../api/status.ts';
import { HttpError, type Route, route } from '../route.ts';

const probe = v.object({ status: v.picklist(STATES) });

export const statusRoutes: Route[] = [
  route({
    method: 'GET',
    path: '/status',
    access: 'token',
    summary: 'The state of the compute',
    answers: { 200: status },
    handle: ({ compute }) => ({ status: 200, json: compute.status() }),
  }),
  route({
    method: 'GET',
    path: '/activity',
    access: 'token',
    summary: 'What keeps the compute awake, and whether it may be suspended',
    answers: { 200: activity },
    handle: ({ compute }) => ({ status: 200, json: compute.activity() }),
  }),
  route({
    method: 'GET',
    path: '/events',
    access: 'token',
    summary: 'Server-sent events: `status` at each change of state, `activity` when `suspendable` changes',
    answers: { 200: 'text/event-stream' },
    handle: async ({ compute }) => {
      const { eventStream } = await import('../event-stream.ts');
      return { status: 200, contentType: 'text/event-stream', content: eventStream(compute) };
    },
  }),
  route({
    method: 'GET',
    path: '/metrics.json',
    access: 'token',
    summary: 'How long each phase of the start took',
    answers: { 200: startMetrics },
    handle: ({ compute }) => ({ status: 200, json: compute.metrics }),
  }),
  route({
    method: 'GET',
    path: '/healthz',
    access: 'public',
    summary: 'Liveness: the agent answers, whatever the state',
    answers: { 200: probe },
    handle: ({ compute }) => ({ status: 200, json: { status: compute.state } }),
  }),
  route({
    method: 'GET',
    path: '/readyz',
    access: 'public',
    summary: 'Readiness: 200 while Postgres takes clients, also during a reconfiguration; else 503',
    answers: { 200: probe },
    handle: ({ compute }) => {
      if (!compute.isReady) throw new HttpError(503, `Postgres is not taking clients; the status is ${compute.state}`);
      if (compute.downtime().currentMs > 0) throw new HttpError(503, 'Postgres did not answer the latest check');
      return { status: 200, json: { status: compute.state } };
    },
  }),
];
