import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { codeOf, messageOf } from './errors.ts';
import { gunzipInPlace } from './gunzip-in-place.ts';
import { DamagedArchiveError } from './tar-header.ts';

type Chunks = AsyncIterable<Uint8Array>;

const MAGIC_LENGTH = 4;
const GZIP_MAGIC = '1f8b08';
const LZ4_MAGIC = '04224d18';
/** A frame, or the skippable frame that pzstd begins with. */
const ZSTD_MAGIC = /^(28b52ffd|5.2a4d18)/;
/** zlib works on another thread, and this much output lets it run ahead of the reader. */
const GUNZIP_OPTIONS = { chunkSize: 1 << 20, readableHighWaterMark: 2 << 20, writableHighWaterMark: 1 << 20 };
/** Calls of the zstd decoder in a row that neither take nor give anything. */
const MOST_IDLE_STEPS = 8;

/**
 * Undoes gzip or zstd, told by the first bytes, in bounded memory. Anything else passes through. With `reusesChunks`, a
 * chunk is good only until the next is asked for.
 */
export async function* decompress(source: Chunks, { reusesChunks = false } = {}): AsyncGenerator<Uint8Array> {
  const iterator = source[Symbol.asyncIterator]();
  try {
    const head: Uint8Array[] = [];
    for (let length = 0; length < MAGIC_LENGTH;) {
      const next = await iterator.next();
      if (next.done) break;
      head.push(next.value);
      length += next.value.length;
    }
    const whole = (async function* () {
      yield* head.splice(0);
      yield* { [Symbol.asyncIterator]: () => iterator };
    })();
    const magic = Buffer.concat(head, MAGIC_LENGTH).toString('hex');
    if (magic === LZ4_MAGIC) throw new DamagedArchiveError('the archive is compressed with lz4; use gzip or zstd');
    yield* magic.startsWith(GZIP_MAGIC) ? gunzip(whole, reusesChunks) : ZSTD_MAGIC.test(magic) ? unzstd(whole) : whole;
  } finally {
    // Not awaited: a stalled source would answer only after its pending read.
    iterator.return?.().catch(() => undefined);
  }
}

async function* gunzip(source: Chunks, reusesChunks: boolean): AsyncGenerator<Uint8Array> {
  try {
    yield* (reusesChunks ? gunzipInPlace(source) : undefined) ?? gunzipOnAnotherThread(source);
  } catch (error) {
    if (!codeOf(error)?.startsWith('Z_')) throw error;
    const fault = codeOf(error) === 'Z_BUF_ERROR' ? 'truncated' : 'damaged';
    throw new DamagedArchiveError(`the gzip data is ${fault}: ${messageOf(error)}`);
  }
}

async function* gunzipOnAnotherThread(source: Chunks): AsyncGenerator<Uint8Array> {
  const output = createGunzip(GUNZIP_OPTIONS);
  const sourceEnded = new Promise<Error | null>((resolve) => pipeline(source, output, resolve));
  try {
    yield* output.iterator({ destroyOnReturn: false }) as Chunks;
    // zlib ends its output at trailing padding, which the source may yet follow with an error.
    const lateError = await sourceEnded;
    if (lateError) throw lateError;
  } finally {
    output.destroy();
  }
}

/** The decoder pulls its input synchronously, at most one chunk a step, so one chunk is always kept ready for it. */
async function* unzstd(source: Chunks): AsyncGenerator<Uint8Array> {
  const decoder = new (await import('zstddec/stream')).ZSTDDecoder();
  await decoder.init();
  const ready: Uint8Array[] = [];
  const steps = decoder.decodeStreaming(
    (function* () {
      for (let chunk = ready.pop(); chunk; chunk = ready.pop()) yield chunk;
    })(),
  );
  let idleSteps = 0;
  const step = (): Uint8Array | undefined => {
    const waiting = ready.length;
    let output: IteratorResult<Uint8Array>;
    try {
      output = steps.next();
    } catch {
      throw new DamagedArchiveError('the zstd data is truncated or damaged');
    }
    if (output.done) return undefined;
    // The library does not report damage: it only stops advancing.
    idleSteps = output.value.length === 0 && ready.length === waiting ? idleSteps + 1 : 0;
    if (idleSteps > MOST_IDLE_STEPS) throw new DamagedArchiveError('the zstd data is damaged');
    return output.value;
  };

  for await (const chunk of source) {
    if (chunk.length > 0) ready.push(chunk);
    while (ready.length > 0) yield step() ?? new Uint8Array();
  }
  for (let output = step(); output; output = step()) yield output;
}
