import { notIdle, suspended } from '../../api/activity.ts';
import { status } from '../../api/status.ts';
import { formatLsn } from '../../spec/lsn.ts';
import { type Route, route } from '../route.ts';

export const suspensionRoutes: Route[] = [
  route({
    method: 'POST',
    path: '/suspend',
    access: 'token',
    summary: 'Stop Postgres if it is suspendable, and keep the agent; else 409 with what keeps it awake',
    answers: { 200: suspended, 409: notIdle },
    handle: async ({ compute }) => {
      const lsn = await compute.suspend();
      return { status: 200, json: { ...compute.status(), lsn: lsn === undefined ? null : formatLsn(lsn) } };
    },
  }),
  route({
    method: 'POST',
    path: '/resume',
    access: 'token',
    summary: 'Start the Postgres of a suspended compute; answers once it is running',
    answers: { 200: status },
    handle: async ({ compute }) => {
      await compute.resume();
      return { status: 200, json: compute.status() };
    },
  }),
];
