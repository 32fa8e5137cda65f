import { codeOf, messageOf } from '../system/errors.ts';
import { log } from '../telemetry/log.ts';
import { type Admin, MAINTENANCE_DATABASE } from './admin.ts';

const SQLSTATE = { missing: '3D000', closed: '55000' };

/** Whether connecting failed because the owner of the maintenance database has dropped, renamed or closed it. */
export function lacksMaintenanceDatabase(error: unknown): boolean {
  return (
    Object.values(SQLSTATE).includes(codeOf(error) ?? '') && messageOf(error).includes(`"${MAINTENANCE_DATABASE}"`)
  );
}

/** Runs `work`, and if it cannot reach the maintenance database, mends that and runs it again. */
export async function withMaintenanceDatabase<T>(
  admin: Admin,
  signal: AbortSignal,
  work: () => Promise<T>,
): Promise<T> {
  try {
    return await work();
  } catch (error) {
    if (!lacksMaintenanceDatabase(error)) throw error;
    const sql =
      codeOf(error) === SQLSTATE.missing
        ? `CREATE DATABASE ${MAINTENANCE_DATABASE} TEMPLATE template0`
        : `ALTER DATABASE ${MAINTENANCE_DATABASE} ALLOW_CONNECTIONS true`;
    log.warn(`${messageOf(error)}, and the agent needs it: ${sql}`);
    await admin.useAlone('template1', 'repair', signal, (session) => session.query(sql));
    return work();
  }
}
