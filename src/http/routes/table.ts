import * as v from 'valibot';
import { type Route, route } from '../route.ts';
import { catalogRoutes } from './catalog.ts';
import { companionRoutes } from './companions.ts';
import { healthRoutes } from './health.ts';
import { metricsRoutes } from './metrics.ts';
import { operationRoutes } from './operations.ts';
import { specRoutes } from './spec.ts';
import { statusRoutes } from './status.ts';
import { suspensionRoutes } from './suspension.ts';

/** Every route of both APIs. */
export const ROUTES: Route[] = [
  ...statusRoutes,
  ...operationRoutes,
  ...specRoutes,
  ...suspensionRoutes,
  ...healthRoutes,
  ...catalogRoutes,
  ...companionRoutes,
  ...metricsRoutes,
  route({
    method: 'GET',
    path: '/openapi.json',
    access: 'token',
    summary: 'This description',
    answers: { 200: v.looseObject({ openapi: v.string() }) },
    handle: async () => ({ status: 200, json: (await import('../openapi.ts')).describeApi(ROUTES) }),
  }),
];
