import * as v from 'valibot';
import { restoredTo } from '../api/replication.ts';
import type { DataDir } from '../postgres/data-dir.ts';

export const MARK_FILE = 'compute_agent.json';
const NEWEST_VERSION = 2;
const ORIGINS_OF_VERSION_1 = ['neon', 'local', 'postgres', 'archive'];

const origin = v.picklist(['local', 'postgres', 'archive', 'command', 'import', 'adopted']);

const markSchema = v.variant('state', [
  // The pageservers and safekeepers hold the data.
  v.object({ state: v.literal('disposable'), origin: v.literal('neon'), promoted: v.boolean() }),
  // A download or initdb that no client has written to.
  v.object({
    state: v.literal('unfinished'),
    origin,
    /** The directories outside that it is filling, each of which has a claim with this id. */
    tablespaces: v.optional(v.object({ id: v.string(), directories: v.array(v.string()) })),
  }),
  v.object({
    state: v.literal('kept'),
    origin,
    role: v.picklist(['primary', 'standby', 'promoted']),
    /** The superuser that the agent connects as, unless `--connstr` names one. */
    admin: v.string(),
    /** Tells this copy from the one that it was cloned from. */
    id: v.string(),
    /** The slot that a promotion has yet to drop from the former source. */
    slot: v.optional(v.string()),
    /** Where the recovery of the backup ended that this primary came from. */
    restored_to: v.optional(restoredTo),
  }),
]);

/** The agent's record, inside a data directory, of whether that directory may ever be emptied. */
export type Mark = v.InferOutput<typeof markSchema>;
export type KeptMark = Extract<Mark, { state: 'kept' }>;
export type UnfinishedMark = Extract<Mark, { state: 'unfinished' }>;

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
  if (!v.is(v.object({ version: v.pipe(v.number(), v.integer(), v.minValue(1)) }), document))
    throw refusal('is damaged');
  if (document.version > NEWEST_VERSION) throw refusal(`has version ${document.version}, from a newer compute-agent`);
  const { success, output } = v.safeParse(markSchema, document);
  if (!success) throw refusal('is damaged');
  return output;
}

/** Returns once the mark is on disk. */
export function writeMark(dataDir: DataDir, mark: Mark): void {
  const text = `${JSON.stringify({ version: versionFor(mark), ...mark }, null, 2)}\n`;
  if (dataDir.read(MARK_FILE) !== text) dataDir.write(MARK_FILE, text, { durable: true });
}

/** The oldest that can say it: an older agent then still opens what it understands, and refuses the rest by version. */
function versionFor(mark: Mark): number {
  const hasTablespaces = mark.state === 'unfinished' && mark.tablespaces !== undefined;
  return ORIGINS_OF_VERSION_1.includes(mark.origin) && !hasTablespaces ? 1 : NEWEST_VERSION;
}
