/** A short, stable name for a text (FNV-1a). Not for secrets; it spares the start the loading of node:crypto. */
export function shortDigest(text: string): string {
  let hash = 0xcbf29ce484222325n;
  for (const byte of Buffer.from(text)) hash = BigInt.asUintN(64, (hash ^ BigInt(byte)) * 0x100000001b3n);
  return hash.toString(16).padStart(16, '0');
}
