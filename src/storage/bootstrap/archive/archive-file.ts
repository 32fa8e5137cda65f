import { PermanentError } from '../../../system/errors.ts';

export interface ArchiveFile {
  bytes: AsyncIterable<Uint8Array>;
  size: number | undefined;
  close(): void;
}

/** Where `storage.url` leads: a disk, a web server or a bucket. */
export interface Store {
  /** For messages, so without credentials or query, which in a signed URL is the secret. */
  name: string;
  isDirectory: boolean;
  /** A file in the directory, or with '' the one that the URL names. Undefined if there is none. */
  open(member: string): Promise<ArchiveFile | undefined>;
}

/** A bucket that may not be listed also says this of a file that it does not have. */
export class ForbiddenError extends PermanentError {}
