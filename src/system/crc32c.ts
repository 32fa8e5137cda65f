/** `previous` is the checksum of the bytes before these. */
export type Crc32c = (bytes: Uint8Array, previous: number) => number;

const POLYNOMIAL = 0x82f63b78;
const TABLE = Int32Array.from({ length: 256 }, (_, byte) => {
  let crc = byte;
  for (let bit = 0; bit < 8; bit++) crc = (crc >>> 1) ^ (crc & 1 ? POLYNOMIAL : 0);
  return crc;
});

export const portableCrc32c: Crc32c = (bytes, previous) => {
  let crc = ~previous;
  for (let at = 0; at < bytes.length; at++) crc = (crc >>> 8) ^ (TABLE[(crc ^ (bytes[at] ?? 0)) & 0xff] ?? 0);
  return ~crc >>> 0;
};

/** Postgres's checksum, which Node lacks. The library is many times faster, but `npm --omit=optional` leaves it out. */
export async function loadCrc32c(): Promise<Crc32c> {
  try {
    return (await import('@node-rs/crc32')).crc32c;
  } catch {
    return portableCrc32c;
  }
}
