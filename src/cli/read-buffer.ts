import { closeSync, fstatSync, openSync, readSync } from 'node:fs';

/** Enough for the largest bundle and the largest cache. A page that is never written costs nothing. */
const LEAST_BYTES = 2 << 20;

let shared: WeakRef<Buffer> | undefined;

/**
 * A file's bytes, which the next call overwrites. Each page of new memory costs a fault, slow in a virtual machine, and
 * a start reads several megabytes that it needs only for a moment.
 */
export function readIntoSharedBuffer(path: string): Buffer {
  const fd = openSync(path, 'r');
  try {
    const { size } = fstatSync(fd);
    let buffer = shared?.deref();
    if (!buffer || buffer.length < size)
      shared = new WeakRef((buffer = Buffer.allocUnsafeSlow(Math.max(size, LEAST_BYTES))));
    for (let at = 0; at < size;) {
      const count = readSync(fd, buffer, at, size - at, at);
      if (count === 0) throw new Error(`${path} has shrunk while it was read`);
      at += count;
    }
    return buffer.subarray(0, size);
  } finally {
    closeSync(fd);
  }
}
