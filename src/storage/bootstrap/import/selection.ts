import type { DumpEntry } from './dump.ts';
import type { SourceDatabase } from './survey.ts';

/** An event trigger would run as whoever changes the schema, the admin too. The others belong to the source's set-up. */
const NEVER_RESTORED = /^(EVENT TRIGGER|PUBLICATION|SUBSCRIPTION|SECURITY LABEL) /;
/** What is set from the survey. */
const SET_FROM_SURVEY = /^(DEFAULT ACL|DATABASE|(ACL|COMMENT) - DATABASE|COMMENT - EXTENSION) /;

export interface Selection {
  /** The entries for `pg_restore`. */
  objects: number[];
  /** The lists of grants, which `grants.ts` runs. */
  grants: number[];
  /** The labels of what does not carry over. */
  leftOut: string[];
}

/** For a restore without owners and grants: everything that is ever restored. */
export async function selectPortableEntries(entries: AsyncIterable<DumpEntry>): Promise<Selection> {
  const selection: Selection = { objects: [], grants: [], leftOut: [] };
  for await (const { id } of restorable(entries, selection.leftOut)) selection.objects.push(id);
  return selection;
}

/** Decides what becomes of each entry, in a database whose schemas and extensions were made from the survey. */
export async function selectEntries(entries: AsyncIterable<DumpEntry>, database: SourceDatabase): Promise<Selection> {
  const selection: Selection = { objects: [], grants: [], leftOut: [] };
  const prepared = new Set([...database.schemas, ...database.extensions].map(({ oid }) => oid));
  const publicSchema = database.schemas.find(({ name }) => name === 'public');
  const present = new Set<number | undefined>();

  for await (const { id, oid, label, parent } of restorable(entries, selection.leftOut)) {
    if (SET_FROM_SURVEY.test(label) || label === `ACL - SCHEMA public ${publicSchema?.owner ?? ''}`) continue;
    if (label.startsWith('ACL ')) {
      // A grant on an object that the dump lacks is on one of Postgres's or an extension's, such as pg_read_file().
      if (present.has(parent)) selection.grants.push(id);
      else selection.leftOut.push(label);
      continue;
    }
    present.add(id);
    if (!(/^(SCHEMA|EXTENSION) /.test(label) && prepared.has(oid))) selection.objects.push(id);
  }
  return selection;
}

/** Passes over what is never restored, with its comments, and adds its labels to `leftOut`. */
async function* restorable(entries: AsyncIterable<DumpEntry>, leftOut: string[]): AsyncGenerator<DumpEntry> {
  const absent = new Set<number | undefined>();
  for await (const entry of entries) {
    if (NEVER_RESTORED.test(entry.label)) {
      absent.add(entry.id);
      leftOut.push(entry.label);
    } else if (!(entry.label.startsWith('COMMENT ') && absent.has(entry.parent))) yield entry;
  }
}
