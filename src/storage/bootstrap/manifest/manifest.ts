import { createHash } from 'node:crypto';
import * as v from 'valibot';
import type { DataDir } from '../../../postgres/data-dir.ts';
import { PermanentError } from '../../../system/errors.ts';

export const MANIFEST_FILE = 'backup_manifest';
/** Room for about three million files. Node could not parse much more. */
export const LARGEST_MANIFEST_BYTES = 500 << 20;
const NEWEST_VERSION = 2;

const algorithm = v.picklist(['CRC32C', 'SHA224', 'SHA256', 'SHA384', 'SHA512']);
export type Algorithm = v.InferOutput<typeof algorithm>;

const manifestSchema = v.object({
  'PostgreSQL-Backup-Manifest-Version': v.number(),
  Files: v.array(
    v.object({
      Path: v.optional(v.string()),
      /** In hex, for a name that is not UTF-8. */
      'Encoded-Path': v.optional(v.string()),
      Size: v.number(),
      'Checksum-Algorithm': v.optional(algorithm),
      Checksum: v.optional(v.string()),
    }),
  ),
  'WAL-Ranges': v.array(v.object({ 'Start-LSN': v.string() })),
  'Manifest-Checksum': v.string(),
});

/** What is known of a file's content. There is no checksum with `--manifest-checksums=NONE`. */
export interface FileSummary {
  size: number;
  algorithm: Algorithm | undefined;
  checksum: string | undefined;
}

export interface Manifest {
  /** By path in the data directory. A tablespace's are under `pg_tblspc/OID/`. */
  files: Map<string, FileSummary>;
  /** One for each timeline. That of the oldest is also in the backup's label. */
  startLsns: string[];
}

/** Reads a `backup_manifest`, and checks it against its own checksum. */
export function parseManifest(bytes: Buffer): Manifest {
  const damage = (how: string): Error => new PermanentError(`${MANIFEST_FILE} is damaged: ${how}; use another backup`);
  const { success, output } = v.safeParse(v.pipe(v.string(), v.parseJson(), manifestSchema), bytes.toString());
  if (!success) throw damage("it is not in Postgres's format");
  const version = output['PostgreSQL-Backup-Manifest-Version'];
  if (version > NEWEST_VERSION)
    throw new PermanentError(`${MANIFEST_FILE} has version ${version}, from a newer Postgres`);
  // The checksum is on the last line, and covers all before it.
  const covered = bytes.subarray(0, bytes.lastIndexOf('\n', -2) + 1);
  if (createHash('sha256').update(covered).digest('hex') !== output['Manifest-Checksum']) {
    throw damage('it does not match its own checksum');
  }
  const files = output.Files.map((file): [string, FileSummary] => [
    file.Path ?? Buffer.from(file['Encoded-Path'] ?? '', 'hex').toString(),
    { size: file.Size, algorithm: file['Checksum-Algorithm'], checksum: file.Checksum },
  ]);
  return { files: new Map(files), startLsns: output['WAL-Ranges'].map((range) => range['Start-LSN']) };
}

/** A cluster keeps the manifest that it was once restored with, and so do later copies of it. */
export function isManifestOf(dataDir: DataDir, { startLsns }: Manifest): boolean {
  return startLsns.includes(/^START WAL LOCATION: (\S+)/.exec(dataDir.read('backup_label') ?? '')?.[1] ?? '');
}
