/** A position in the write-ahead log. It has 64 bits, which a number cannot hold. */
export type Lsn = bigint;

export const LSN_PATTERN = /^([0-9a-fA-F]{1,8})\/([0-9a-fA-F]{1,8})$/;

export function parseLsn(text: string): Lsn {
  const [, high, low] = LSN_PATTERN.exec(text) ?? [];
  if (high === undefined || low === undefined) {
    throw new Error(`${JSON.stringify(text.slice(0, 80))} is not an LSN such as "0/16B3748"`);
  }
  return (BigInt(`0x${high}`) << 32n) | BigInt(`0x${low}`);
}

export function formatLsn(lsn: Lsn): string {
  return `${(lsn >> 32n).toString(16)}/${(lsn & 0xffffffffn).toString(16)}`.toUpperCase();
}
