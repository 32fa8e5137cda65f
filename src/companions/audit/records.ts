const NEWLINE = 0x0a;
/** A statement may span lines, so only a line that opens with a time begins a record. */
const RECORD_START = /(?<=\n)(?="?\d{4}-\d\d-\d\d \d\d:\d\d:\d\d\.\d{3} [^\s,]+,)/;

/**
 * Cuts a chunk of an audit file into whole records, each with its line break, and leaves the rest. `end` says
 * whether the file has more, or ends here for now or for good. A record longer than the chunk comes in pieces.
 */
export function wholeRecords(bytes: Buffer, end: 'more' | 'for now' | 'for good'): Buffer[] {
  // Latin-1 keeps one character for each byte, whatever the database's encoding.
  const records = bytes.toString('latin1').split(RECORD_START).filter(Boolean);
  if (end === 'more' && records.length === 1) return [withoutLastCharacter(bytes)];
  if (end === 'more' || (end === 'for now' && bytes.at(-1) !== NEWLINE)) records.pop();
  return records.map((record) => Buffer.from(record, 'latin1'));
}

/** The last UTF-8 character may be incomplete. */
function withoutLastCharacter(bytes: Buffer): Buffer {
  const isContinuation = (index: number): boolean => ((bytes[index] ?? 0) & 0xc0) === 0x80;
  let last = bytes.length - 1;
  while (last > bytes.length - 4 && isContinuation(last)) last--;
  return bytes.subarray(0, Math.max(1, last));
}
