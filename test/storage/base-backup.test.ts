import fc from 'fast-check';
import { describe, expect, it } from 'vitest';
import { tarOfBaseBackup } from '../../src/storage/bootstrap/server/base-backup.ts';
import type { BackendMessage } from '../../src/storage/wire/backend-messages.ts';
import { ProtocolError } from '../../src/storage/wire/framing.ts';

const RUNS = { seed: 4, numRuns: 200 };

const copyData = (...parts: (string | Uint8Array)[]): BackendMessage => ({
  kind: 'copyData',
  pieces: parts.map((part) => Buffer.from(part)),
});
const resultSet = (...rows: (string | null)[][]): BackendMessage[] => [
  { kind: 'rowDescription', columns: [] },
  ...rows.map((values): BackendMessage => ({ kind: 'row', values })),
  { kind: 'commandComplete', tag: 'SELECT' },
];

function answerOf(version: number, chunks: Uint8Array[]): BackendMessage[] {
  const manifest =
    version < 15 ? [{ kind: 'copyDone' }, { kind: 'copyOut' }, copyData('{}')] : [copyData('m'), copyData('d{}')];
  const typed = chunks.flatMap((chunk) => [copyData('d', chunk), copyData('p', new Uint8Array(8))]);
  return [
    ...resultSet(['0/2000028', '1']),
    ...resultSet([null, null, '3']),
    { kind: 'copyOut' },
    ...(version < 15 ? chunks.map((chunk) => copyData(chunk)) : [copyData('nbase.tar\0\0'), ...typed]),
    ...manifest,
    { kind: 'copyDone' },
    ...resultSet(['1/2000100', '1']),
    { kind: 'commandComplete', tag: 'BASE_BACKUP' },
  ];
}

async function receive(version: number, messages: BackendMessage[]): Promise<{ tar: Buffer; told: unknown[] }> {
  const told: unknown[] = [];
  const tell = (...facts: unknown[]): number => told.push(...facts);
  const answer = (async function* () {
    yield* messages;
  })();
  const chunks: Buffer[] = [];
  for await (const chunk of tarOfBaseBackup(answer, version, { onStart: tell, onEnd: tell })) chunks.push(chunk);
  return { tar: Buffer.concat(chunks), told };
}

describe.each([14, 15])('the base backup of Postgres %i', (version) => {
  const chunks = fc.array(fc.uint8Array());

  it('gives exactly the bytes of the tar, and its positions', async () => {
    const property = fc.asyncProperty(chunks, async (content) => {
      expect(await receive(version, answerOf(version, content))).toEqual({
        // Before 15 the end marker is left to the client.
        tar: Buffer.concat([...content, Buffer.alloc(version < 15 ? 1024 : 0)]),
        told: [0x2000028n, 3072, 0x102000100n],
      });
    });
    await fc.assert(property, RUNS);
  });

  it('is refused if it stops anywhere before its end position', async () => {
    const property = fc.asyncProperty(chunks, fc.nat(), async (content, cut) => {
      const answer = answerOf(version, content);
      await expect(receive(version, answer.slice(0, cut % (answer.length - 2)))).rejects.toThrow(ProtocolError);
    });
    await fc.assert(property, RUNS);
  });

  it('is refused with a stray message among its bytes, or bytes outside its COPY', async () => {
    const stray = fc.constantFrom<BackendMessage>({ kind: 'copyOut' }, { kind: 'copyDone' }, ...resultSet(['0/1']));
    const property = fc.asyncProperty(chunks, fc.nat(), stray, async (content, place, message) => {
      const answer = answerOf(version, content);
      const at = place % (answer.length + 1);
      const isInCopy =
        answer.slice(0, at).findLast(({ kind }) => kind === 'copyOut' || kind === 'copyDone')?.kind === 'copyOut';
      answer.splice(at, 0, isInCopy ? message : copyData('d'));
      await expect(receive(version, answer)).rejects.toThrow(ProtocolError);
    });
    await fc.assert(property, RUNS);
  });
});
