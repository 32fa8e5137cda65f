const HEADER_BYTES = 5;
const COPY_DATA = 'd';
/** What a server may send to a client that uses only simple queries. */
const KNOWN_TYPES = 'ACDEGHIKNRSTWZcdv';
/** Postgres sends at most 128 kB of a backup or of WAL at a time; the rest is room for other servers. */
export const LARGEST_COPY_DATA = 16 << 20;
export const LARGEST_OTHER_MESSAGE = 1 << 20;

/** The peer sent something that the protocol does not allow. The message continues a sentence that names the peer. */
export class ProtocolError extends Error {}

export interface Frame {
  type: string;
  /** The body as it arrived. Joining them would slow a base backup by a tenth. */
  pieces: Buffer[];
}

export function joinPieces(pieces: Buffer[]): Buffer {
  return pieces.length === 1 && pieces[0] ? pieces[0] : Buffer.concat(pieces);
}

/** Cuts a server's bytes into messages, without copying them. */
export class FrameReader {
  readonly #chunks: Buffer[] = [];
  /** How much of the first chunk has been taken. */
  #offset = 0;
  #buffered = 0;
  #header: { type: string; size: number } | undefined;

  get bufferedBytes(): number {
    return this.#buffered;
  }

  push(chunk: Buffer): void {
    if (chunk.length === 0) return;
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
  }

  /** The next whole message, if it is there. Garbage throws at its header, before anything is buffered for it. */
  next(): Frame | undefined {
    if (!this.#header && this.#buffered >= HEADER_BYTES)
      this.#header = readHeader(joinPieces(this.#take(HEADER_BYTES)));
    if (!this.#header || this.#buffered < this.#header.size) return undefined;
    const { type, size } = this.#header;
    this.#header = undefined;
    return { type, pieces: this.#take(size) };
  }

  #take(size: number): Buffer[] {
    const pieces: Buffer[] = [];
    let usedUp = 0;
    let missing = size;
    for (const chunk of this.#chunks) {
      const piece = chunk.subarray(this.#offset, this.#offset + missing);
      pieces.push(piece);
      missing -= piece.length;
      this.#offset += piece.length;
      if (this.#offset === chunk.length) {
        this.#offset = 0;
        usedUp++;
      }
      if (missing === 0) break;
    }
    if (usedUp > 0) this.#chunks.splice(0, usedUp);
    this.#buffered -= size;
    return pieces;
  }
}

function readHeader(header: Buffer): { type: string; size: number } {
  const type = String.fromCharCode(header.readUInt8(0));
  const size = header.readInt32BE(1) - 4;
  const largest = type === COPY_DATA ? LARGEST_COPY_DATA : LARGEST_OTHER_MESSAGE;
  if (KNOWN_TYPES.includes(type) && size >= 0 && size <= largest) return { type, size };
  const shown = /^[ -~]+$/.test(header.toString('latin1')) ? `"${header.toString()}"` : `0x${header.toString('hex')}`;
  throw new ProtocolError(`does not speak the Postgres protocol: it sent a message that begins ${shown}`);
}
