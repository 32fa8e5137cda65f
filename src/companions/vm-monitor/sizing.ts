export const MIB = 2 ** 20;
/** Kept back for the kernel. */
const RESERVED = 100 * MIB;
const DOWNSCALE_MARGIN = 100 * MIB;
const LEFT_BESIDE_CACHE = 256 * MIB;

export function usableMemory(granted: number): number {
  return Math.max(0, granted - RESERVED);
}

/** The usage at which to ask for more. */
export function thresholdFor(usable: number): number {
  return Math.floor(usable * 0.85);
}

export function fileCacheMib(usable: number): number {
  return Math.max(0, Math.floor(Math.min(0.75 * usable, (usable - LEFT_BESIDE_CACHE) / 1.1) / MIB));
}

export interface Usage {
  /** The average of the samples. */
  bytes: number;
  samples: number;
}

/** The reason to deny a downscale to this much usable memory, if there is one. */
export function objectionToDownscale(usable: number, usage: Usage): string | undefined {
  if (usage.samples < 2) return 'too few memory samples so far';
  const threshold = thresholdFor(usable);
  if (threshold >= usage.bytes + DOWNSCALE_MARGIN) return undefined;
  return `the threshold would be ${inMib(threshold)}, under the ${inMib(usage.bytes)} in use plus ${inMib(DOWNSCALE_MARGIN)}`;
}

export function inMib(bytes: number): string {
  return `${Math.round(bytes / MIB)} MiB`;
}
