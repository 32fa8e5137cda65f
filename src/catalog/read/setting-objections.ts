import { describeSqlError, type Session } from '../../postgres/session.ts';
import type { Problem } from '../../spec/problems.ts';
import { codeOf } from '../../system/errors.ts';
import type { SettingToCheck } from '../decide/session-defaults.ts';

/** Postgres's objections to settings of roles and databases. It has no way to ask but to try, so each is rolled back. */
export async function objectionsToSettings(session: Session, toCheck: SettingToCheck[]): Promise<Problem[]> {
  const problems: Problem[] = [];
  for (const [clause, path] of new Map(toCheck.map((each) => [each.clause, each.path]))) {
    try {
      await session.batch(['BEGIN', `ALTER ROLE CURRENT_USER ${clause}`]);
    } catch (error) {
      // Not a fault of the setting's, such as a lock that someone holds.
      if (!/^(22|42|0A|55P02)/.test(codeOf(error) ?? '')) throw error;
      problems.push({ path, message: describeSqlError(error) });
    }
    await session.query('ROLLBACK');
  }
  return problems;
}
