import * as v from 'valibot';
import type { DataDir } from '../postgres/data-dir.ts';

export const MARK_FILE = 'compute_agent.json';
const MARK_VERSION = 1;

const markSchema = v.variant('state', [
  // The pageservers and safekeepers hold the data.
  v.object({ state: v.literal('disposable'), origin: v.literal('neon'), promoted: v.boolean() }),
  // A download or initdb that no client has written to.
  v.object({ state: v.literal('unfinished'), origin: v.picklist(['local', 'postgres', 'archive']) }),
  v.object({
    state: v.literal('kept'),
    origin: v.picklist(['local', 'postgres', 'archive']),
    role: v.picklist(['primary', 'standby', 'promoted']),
    /** The superuser that the agent connects as, unless `--connstr` names one. */
    admin: v.string(),
    /** Tells this copy from the one that it was cloned from. */
    id: v.string(),
    /** The slot that a promotion has yet to drop from the former source. */
    slot: v.optional(v.string()),
  }),
]);

/** The agent's record, inside a data directory, of whether that directory may ever be emptied. */
export type Mark = v.InferOutput<typeof markSchema>;
export type KeptMark = Extract<Mark, { state: 'kept' }>;

/** A mark that cannot be read is an error, never an absence: it may be the one that says "kept". */
export function readMark(dataDir: DataDir): Mark | undefined {
  const text = dataDir.read(MARK_FILE);
  if (text === undefined) return undefined;
  const refusal = (reason: string): Error =>
    new Error(`${dataDir.file(MARK_FILE)} ${reason}, so the data directory is left as it is`);
  let document: unknown;
  try {
    document = JSON.parse(text);
  } catch {
    throw refusal('is damaged');
  }
  if (!v.is(v.object({ version: v.number() }), document)) throw refusal('is damaged');
  if (document.version !== MARK_VERSION) throw refusal(`has version ${document.version}, from a newer compute-agent`);
  const { success, output } = v.safeParse(markSchema, document);
  if (!success) throw refusal('is damaged');
  return output;
}

/** Returns once the mark is on disk. */
export function writeMark(dataDir: DataDir, mark: Mark): void {
  const text = `${JSON.stringify({ version: MARK_VERSION, ...mark }, null, 2)}\n`;
  if (dataDir.read(MARK_FILE) !== text) dataDir.write(MARK_FILE, text, { durable: true });
}
