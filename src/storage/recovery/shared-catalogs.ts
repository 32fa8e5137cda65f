import type { DataDir } from '../../postgres/data-dir.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { textUpToNul } from '../../system/tar-header.ts';

const PG_AUTHID = 1260;
const PG_DATABASE = 1262;
const PAGE = { lowerAt: 12, headerBytes: 24 };
const TUPLE = { xmaxAt: 4, flagsAt: 20, dataOffsetAt: 22 };
const FLAG = {
  xmaxOnlyLocks: 0x80,
  xminCommitted: 0x100,
  xminAborted: 0x200,
  xmaxCommitted: 0x400,
  xmaxAborted: 0x800,
};
const COLUMN = { nameAt: 4, nameBytes: 64, isSuperuserAt: 68, canLoginAt: 72 };

/** Of a catalog whose first columns are an OID and a name. */
interface NamedRow {
  data: Buffer;
  oid: number;
  name: string;
  /** An update or a drop has touched the row, and only the commit log knows whether it took effect. */
  mayBeGone: boolean;
}

/**
 * A superuser that can log in: `cloud_admin`, else the oldest. Nobody can connect to ask without already knowing a
 * name, and a standby has no single-user mode, so the names are read from the pages of `pg_authid`.
 */
export function findSuperuser(dataDir: DataDir, pageBytes: number): string {
  const rows = readRows(dataDir, PG_AUTHID, pageBytes).filter(
    ({ data }) => data[COLUMN.isSuperuserAt] === 1 && data[COLUMN.canLoginAt] === 1,
  );
  const certain = rows.filter((row) => !row.mayBeGone);
  const candidates = (certain.length > 0 ? certain : rows).sort((a, b) => a.oid - b.oid);
  const found = candidates.find(({ name }) => name === DEFAULT_ADMIN) ?? candidates[0];
  if (!found) throw new Error('the backup has no superuser that can log in, and the agent needs one');
  return found.name;
}

/** The roles and databases of a stopped cluster. */
export function readSharedNames(dataDir: DataDir, pageBytes: number): Record<'role' | 'database', string[]> {
  const namesIn = (catalog: number): string[] =>
    readRows(dataDir, catalog, pageBytes)
      .filter((row) => !row.mayBeGone)
      .map(({ name }) => name);
  return { role: namesIn(PG_AUTHID), database: namesIn(PG_DATABASE) };
}

function readRows(dataDir: DataDir, catalog: number, pageBytes: number): NamedRow[] {
  const table = dataDir.readBytes(`global/${fileNumberOf(dataDir, catalog)}`) ?? Buffer.alloc(0);
  const rows: NamedRow[] = [];
  for (let at = 0; at + pageBytes <= table.length; at += pageBytes) {
    for (const tuple of tuplesOf(table.subarray(at, at + pageBytes))) rows.push(...asNamedRow(tuple));
  }
  return rows;
}

/** VACUUM FULL moves a catalog to another file. The map is a magic number, a count, then pairs. */
function fileNumberOf(dataDir: DataDir, oid: number): number {
  const map = dataDir.readBytes('global/pg_filenode.map') ?? Buffer.alloc(0);
  for (let at = 8; at + 8 <= map.length; at += 8) if (map.readUInt32LE(at) === oid) return map.readUInt32LE(at + 4);
  return oid;
}

function* tuplesOf(page: Buffer): Generator<Buffer> {
  const pointersEnd = Math.min(page.readUInt16LE(PAGE.lowerAt), page.length);
  for (let at = PAGE.headerBytes; at + 4 <= pointersEnd; at += 4) {
    // 15 bits of offset, 2 of state and 15 of length.
    const pointer = page.readUInt32LE(at);
    const [offset, isInUse, length] = [pointer & 0x7fff, ((pointer >>> 15) & 3) === 1, pointer >>> 17];
    if (isInUse) yield page.subarray(offset, offset + length);
  }
}

function asNamedRow(tuple: Buffer): NamedRow[] {
  const data = tuple.subarray(tuple[TUPLE.dataOffsetAt] ?? tuple.length);
  if (data.length < COLUMN.nameAt + COLUMN.nameBytes) return [];
  const flags = tuple.readUInt16LE(TUPLE.flagsAt);
  const neverExisted = (flags & (FLAG.xminCommitted | FLAG.xminAborted)) === FLAG.xminAborted;
  const mayBeGone = tuple.readUInt32LE(TUPLE.xmaxAt) !== 0 && !(flags & (FLAG.xmaxOnlyLocks | FLAG.xmaxAborted));
  if (neverExisted || (mayBeGone && flags & FLAG.xmaxCommitted)) return [];
  return [{ data, oid: data.readUInt32LE(0), name: textUpToNul(data, COLUMN.nameAt, COLUMN.nameBytes), mayBeGone }];
}
