import { specDocument } from '../../spec/schema/document.ts';
import type { Compute } from '../../compute/compute.ts';
import { WrongStateError } from '../../compute/states.ts';
import { maskDocument } from '../../spec/masked-document.ts';
import { isRecord } from '../../spec/schema/building-blocks.ts';
import { type Route, route } from '../route.ts';

/** These ask for something to be done once. */
const NOT_EXPORTED = {
  operation_uuid: undefined,
  delta_operations: undefined,
  drop_subscriptions_before_start: undefined,
};

function shownSpec(compute: Compute): Record<string, unknown> {
  const origin = compute.spec?.origin;
  if (!origin) throw new WrongStateError(compute.state);
  return maskDocument(origin.document) as Record<string, unknown>;
}

export const specRoutes: Route[] = [
  route({
    method: 'GET',
    path: '/spec',
    access: 'token',
    summary: 'The spec in force, as it was written, with secrets masked',
    answers: { 200: specDocument },
    handle: ({ compute }) => ({ status: 200, json: shownSpec(compute) }),
  }),
  route({
    method: 'GET',
    path: '/export',
    access: 'token',
    summary: 'The spec in force, with the roles and databases that the cluster has, password verifiers included',
    answers: { 200: specDocument },
    handle: async ({ compute, hungUp }) => {
      const { exportCatalog } = await import('../../catalog/export.ts');
      const catalog = await exportCatalog(compute.requireRunning().admin, hungUp());
      const spec = shownSpec(compute);
      // An exact spec would take away the grants that no spec can express.
      const cluster = { ...(isRecord(spec.cluster) && spec.cluster), reconcile: undefined, ...catalog };
      return { status: 200, json: { ...spec, ...NOT_EXPORTED, cluster } };
    },
  }),
];
