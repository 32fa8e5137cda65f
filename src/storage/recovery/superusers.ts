import type { DataDir } from '../../postgres/data-dir.ts';
import { DEFAULT_ADMIN } from '../../spec/agent-options.ts';
import { textUpToNul } from '../../system/tar-header.ts';

const PG_AUTHID = 1260;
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

interface RoleRow {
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
  const table = dataDir.readBytes(`global/${fileNumberOf(dataDir, PG_AUTHID)}`) ?? Buffer.alloc(0);
  const rows: RoleRow[] = [];
  for (let at = 0; at + pageBytes <= table.length; at += pageBytes) {
    for (const tuple of tuplesOf(table.subarray(at, at + pageBytes))) rows.push(...asLoginSuperuser(tuple));
  }
  const certain = rows.filter((row) => !row.mayBeGone);
  const candidates = (certain.length > 0 ? certain : rows).sort((a, b) => a.oid - b.oid);
  const found = candidates.find(({ name }) => name === DEFAULT_ADMIN) ?? candidates[0];
  if (!found) throw new Error('the backup has no superuser that can log in, and the agent needs one');
  return found.name;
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

function asLoginSuperuser(tuple: Buffer): RoleRow[] {
  const data = tuple.subarray(tuple[TUPLE.dataOffsetAt] ?? tuple.length);
  if (data[COLUMN.isSuperuserAt] !== 1 || data[COLUMN.canLoginAt] !== 1) return [];
  const flags = tuple.readUInt16LE(TUPLE.flagsAt);
  const neverExisted = (flags & (FLAG.xminCommitted | FLAG.xminAborted)) === FLAG.xminAborted;
  const mayBeGone = tuple.readUInt32LE(TUPLE.xmaxAt) !== 0 && !(flags & (FLAG.xmaxOnlyLocks | FLAG.xmaxAborted));
  if (neverExisted || (mayBeGone && flags & FLAG.xmaxCommitted)) return [];
  return [{ oid: data.readUInt32LE(0), name: textUpToNul(data, COLUMN.nameAt, COLUMN.nameBytes), mayBeGone }];
}
