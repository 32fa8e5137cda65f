import { type Admin, MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import type { Session } from '../../postgres/session.ts';
import { codeOf } from '../../system/errors.ts';
import { log } from '../../telemetry/log.ts';
import { CREATE_HEALTH_CHECK, HEALTH_CHECK, WRITE_HEALTH_CHECK } from '../health-check.ts';
import { holdSchema, readTableState } from '../read/own-table.ts';
import { withRequestSession } from './request-session.ts';

const DISK_FULL = '53100';
const WHERE = `public.health_check in database "${MAINTENANCE_DATABASE}"`;

/** Commits a write, or throws. A full disk passes: that is the tenant's quota at work, not a broken compute. */
export async function checkWritability(admin: Admin, signal: AbortSignal): Promise<void> {
  try {
    await withRequestSession(admin, 'check_writability', MAINTENANCE_DATABASE, signal, writeHealthCheck);
  } catch (error) {
    if (codeOf(error) !== DISK_FULL) throw error;
    log.warn('the writability check found the disk full');
  }
}

async function writeHealthCheck(session: Session): Promise<void> {
  await session.query('BEGIN READ WRITE');
  if (!(await holdSchema(session, 'public'))) throw new Error(`cannot write to ${WHERE}: there is no such schema`);
  if ((await readTableState(session, HEALTH_CHECK)).exists) {
    // Judged under a lock, so that nobody can add a trigger between the look and the write.
    await session.query('LOCK TABLE ONLY public.health_check IN ROW EXCLUSIVE MODE');
    if (!(await readTableState(session, HEALTH_CHECK)).isPlain) {
      throw new Error(`${WHERE} is not the agent's plain table, and writing to it could run others' code; drop it`);
    }
  } else {
    await session.query(CREATE_HEALTH_CHECK);
  }
  await session.batch([WRITE_HEALTH_CHECK, 'COMMIT']);
}
