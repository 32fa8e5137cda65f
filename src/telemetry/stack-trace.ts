import { readFileSync } from 'node:fs';
import type { SourceMapPayload } from 'node:module';

/** A frame in a bundle. The function's name there is a short one that the build made up. */
const FRAME = /^( +at )(?:.*? \()?(\/.+\.cjs):(\d+):(\d+)\)?$/gm;

/** An error's stack, with the frames of the bundles given as lines of the sources. */
export function stackOf(error: unknown): string | undefined {
  if (!(error instanceof Error)) return undefined;
  const { SourceMap } = process.getBuiltinModule('node:module');
  const maps = new Map<string, InstanceType<typeof SourceMap>>();
  return error.stack?.replace(FRAME, (frame, start: string, bundle: string, line: string, column: string) => {
    try {
      const map =
        maps.get(bundle) ?? new SourceMap(JSON.parse(readFileSync(`${bundle}.map`, 'utf8')) as SourceMapPayload);
      maps.set(bundle, map);
      const origin = map.findOrigin(Number(line), Number(column));
      return 'fileName' in origin ? `${start}${origin.fileName}:${origin.lineNumber}` : frame;
    } catch {
      return frame;
    }
  });
}
