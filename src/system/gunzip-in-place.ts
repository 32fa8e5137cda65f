import { constants, createGunzip, type Gunzip } from 'node:zlib';

const OUTPUT_BYTES = 256 << 10;
const NOTHING = new Uint8Array();

/** What Node's own `gunzipSync` drives. It is not documented, so its presence is checked. */
interface Inflater extends Gunzip {
  _handle?: {
    writeSync?: (
      flush: number,
      input: Uint8Array,
      at: number,
      length: number,
      output: Buffer,
      to: number,
      room: number,
    ) => void;
  } | null;
  /** After a write: the room that is left in the output, and the bytes that are left of the input. */
  _writeState?: Uint32Array;
}

/**
 * Undoes gzip on this thread, into one buffer: each chunk is good only until the next is asked for. Node's streams take
 * new memory for every chunk, and for a Neon base backup touching that memory costs three times the inflating. Undefined
 * if this Node cannot do it. Errors are zlib's.
 */
export function gunzipInPlace(source: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> | undefined {
  const inflater: Inflater = createGunzip().on('error', () => undefined);
  const { _handle: handle, _writeState: state } = inflater;
  if (!handle?.writeSync || !state) return undefined;
  const write = handle.writeSync.bind(handle);
  const output = Buffer.allocUnsafeSlow(OUTPUT_BYTES);

  const inflate = function* (input: Uint8Array, flush: number): Generator<Uint8Array> {
    for (let [room, left] = [0, input.length]; room === 0;) {
      write(flush, input, input.length - left, left, output, 0, output.length);
      if (inflater.errored) throw inflater.errored;
      [room = 0, left = 0] = state;
      yield output.subarray(0, output.length - room);
    }
  };

  return (async function* () {
    try {
      for await (const chunk of source) yield* inflate(chunk, constants.Z_NO_FLUSH);
      // Fails if the data is cut short.
      yield* inflate(NOTHING, constants.Z_FINISH);
    } finally {
      inflater.destroy();
    }
  })();
}
