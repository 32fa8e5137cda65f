import { quoteText } from '../../../postgres/quoting.ts';
import type { Session } from '../../../postgres/session.ts';
import type { Dump } from './dump.ts';

const BATCH_BYTES = 1 << 18;
/** Blank lines, comments and psql's commands, and then a statement, in which a quoted name may hold anything. */
const STATEMENT = /(?:\n|(?:--|\\)[^\n]*\n)*([A-Z](?:[^"';]|"[^"]*"|'[^']*')*);/y;
const ONLY_COMMENTS = /^(?:\n|(?:--|\\)[^\n]*\n)*$/;

/**
 * Runs a dump's grants, each as the role that gave it. `pg_restore` would change role with SET SESSION AUTHORIZATION,
 * which only a superuser may use, so its script is run here with SET ROLE in that place.
 */
export async function restoreGrants(
  dump: Dump,
  ids: number[],
  encoding: string,
  loader: Session,
  signal: AbortSignal,
): Promise<void> {
  if (ids.length === 0) return;
  let batch = '';
  const flush = async (): Promise<void> => {
    const bytes = quoteText(Buffer.from(batch, 'latin1').toString('hex'));
    await loader.query(`DO $$BEGIN EXECUTE convert_from(decode(${bytes}, 'hex'), ${quoteText(encoding)}); END$$`);
    batch = '';
  };
  const script = dump.script(ids, ['--use-set-session-authorization'], signal);
  for await (const statement of withSetRole(statementsOf(script))) {
    batch += `${statement};\n`;
    if (batch.length >= BATCH_BYTES) await flush();
  }
  if (batch) await flush();
}

async function* statementsOf(chunks: AsyncIterable<string>): AsyncGenerator<string> {
  const pattern = new RegExp(STATEMENT);
  let text = '';
  for await (const chunk of chunks) {
    text += chunk;
    let end = 0;
    for (let match; (match = pattern.exec(text)); end = pattern.lastIndex) yield match[1] ?? '';
    text = text.slice(end);
  }
  if (!ONLY_COMMENTS.test(text)) throw new Error(`cannot read the grants in the dump, at: ${text.slice(0, 200)}`);
}

/** An object's owner is named in single quotes, and a grantor who is not the owner as an identifier. */
async function* withSetRole(statements: AsyncIterable<string>): AsyncGenerator<string> {
  let asOwner = 'RESET ROLE';
  for await (const statement of statements) {
    const role = /^SET SESSION AUTHORIZATION (.*)$/s.exec(statement)?.[1];
    if (role !== undefined && /^E?'/.test(role)) asOwner = `SET ROLE ${role}`;
    if (role !== undefined) yield `SET ROLE ${role}`;
    else if (statement === 'RESET SESSION AUTHORIZATION') yield asOwner;
    else if (/^(GRANT|REVOKE) /.test(statement)) yield statement;
    else if (!/^(SET |SELECT pg_catalog\.set_config\()/.test(statement)) {
      throw new Error(`the grants in the dump hold another kind of statement: ${statement.slice(0, 200)}`);
    }
  }
}
