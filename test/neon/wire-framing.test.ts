import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { decodeMessage } from '../../src/storage/wire/backend-messages.ts';
import { FrameReader, joinPieces, LARGEST_COPY_DATA, ProtocolError } from '../../src/storage/wire/framing.ts';
import { frontend } from '../../src/storage/wire/frontend-messages.ts';
import { backend, frame } from '../support/neon/wire-server.ts';

const SEEDED = { seed: 20_240_611, numRuns: 200 };

const bytes = fc.uint8Array({ maxLength: 300, size: 'max' }).map((array) => Buffer.from(array));
const cutSizes = fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1 });
const frames = fc.array(fc.record({ type: fc.constantFrom(...'dDTCZEcHRSN'), body: bytes }));
const text = fc.string({ unit: 'grapheme' });

type Frame = { type: string; body: Buffer };

function readInPieces(stream: Buffer, sizes: number[]): Frame[] {
  const reader = new FrameReader();
  const read: Frame[] = [];
  for (let offset = 0, turn = 0; offset < stream.length; turn++) {
    reader.push(stream.subarray(offset, (offset += sizes[turn % sizes.length]!)));
    for (let next = reader.next(); next; next = reader.next())
      read.push({ type: next.type, body: joinPieces(next.pieces) });
  }
  return read;
}

const encode = (sent: Frame[]) => Buffer.concat(sent.map(({ type, body }) => frame(type, body)));
const decodeFrame = ({ type, body }: Frame) => decodeMessage({ type, pieces: [body] });
const decode = (message: Buffer) => decodeFrame(readInPieces(message, [message.length])[0]!);

describe('framing', () => {
  test('gives the same messages however the bytes are cut', () => {
    fc.assert(
      fc.property(frames, cutSizes, (sent, sizes) => {
        expect(readInPieces(encode(sent), sizes)).toEqual(sent);
      }),
      SEEDED,
    );
  });

  test('gives only the whole messages of a stream that ends early', () => {
    fc.assert(
      fc.property(frames, cutSizes, fc.nat(), (sent, sizes, position) => {
        const length = position % (encode(sent).length + 1);
        const whole = sent.filter((_, index) => encode(sent.slice(0, index + 1)).length <= length);
        expect(readInPieces(encode(sent).subarray(0, length), sizes)).toEqual(whole);
      }),
      SEEDED,
    );
  });

  test('meets any bytes with messages or a protocol error, never another failure', () => {
    let refused = 0;
    fc.assert(
      fc.property(fc.oneof(bytes, frames.map(encode)), cutSizes, (stream, sizes) => {
        try {
          readInPieces(stream, sizes).forEach(decodeFrame);
        } catch (error) {
          expect(error).toBeInstanceOf(ProtocolError);
          refused++;
        }
      }),
      SEEDED,
    );
    expect(refused).toBeGreaterThan(50);
  });

  test.each([
    ['d', LARGEST_COPY_DATA + 5],
    ['E', 2 << 20],
    ['D', 3],
    ['d', -1],
    ['?', 4],
  ])('refuses type %s with length %i at its header', (type, length) => {
    const header = Buffer.alloc(5, type);
    header.writeInt32BE(length, 1);
    expect(() => readInPieces(header, [5])).toThrow(/does not speak the Postgres protocol/);
  });

  test('does not copy a message that arrived in one piece', () => {
    const chunk = backend.copyData(Buffer.alloc(32_768));
    expect(readInPieces(chunk, [chunk.length])[0]?.body.buffer).toBe(chunk.buffer);
  });
});

describe('messages', () => {
  test('rows and their descriptions keep every value, null included', () => {
    fc.assert(
      fc.property(fc.array(text), fc.array(fc.option(text)), (columns, values) => {
        expect(decode(backend.columns(...columns))).toEqual({ kind: 'rowDescription', columns });
        expect(decode(backend.row(...values))).toEqual({ kind: 'row', values });
      }),
      SEEDED,
    );
  });

  test('an error has its SQLSTATE, detail and hint', () => {
    const report = frame('E', Buffer.from('SERROR\0C53100\0Mno room\0Dthe disk\0Hbuy more\0\0'));
    expect(decode(report)).toMatchObject({ error: { code: '53100', message: 'no room. the disk. buy more' } });
  });

  test('a NUL cannot slip another parameter into the startup message', () => {
    expect(() => frontend.startup({ user: 'me\0replication\0true' })).toThrow(/NUL/);
  });
});
