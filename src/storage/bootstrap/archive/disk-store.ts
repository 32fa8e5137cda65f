import { open, stat } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { codeOf, messageOf, PermanentError } from '../../../system/errors.ts';
import type { ArchiveFile, Store } from './archive-file.ts';

const READ_BYTES = 256 << 10;

export async function diskStore(url: string): Promise<Store> {
  const path = resolve(url.startsWith('file://') ? fileURLToPath(url) : url);
  const isDirectory = (await stat(path).catch(() => undefined))?.isDirectory() ?? false;
  return { name: path, isDirectory, open: (member) => openFile(join(path, member)) };
}

async function openFile(path: string): Promise<ArchiveFile | undefined> {
  try {
    const stats = await stat(path);
    // Opening a pipe could block for ever, and it could not be read a second time.
    if (!stats.isFile()) throw new Error(`${path} is not a regular file`);
    const stream = (await open(path)).createReadStream({ highWaterMark: READ_BYTES });
    return { bytes: stream, size: stats.size, close: () => stream.destroy() };
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return undefined;
    throw new PermanentError(messageOf(error), { cause: error });
  }
}
