import { fsyncSync, renameSync } from 'node:fs';
import type { DataDir } from '../../postgres/data-dir.ts';
import { PinnedDirectory } from '../../system/pinned-directory.ts';

/**
 * Programs want an empty directory to fill, and the mark must be there before they begin. So they get a directory
 * inside the data directory, the stage, and this moves what they made up into its place.
 */
export function moveUpFromStage(
  dataDir: DataDir,
  stageName: string,
  skip: (name: string) => boolean = () => false,
): Promise<void> {
  return PinnedDirectory.open(dataDir.path).closeAfter(async (top) => {
    await top.enter(stageName).closeAfter((stage) => {
      for (const name of stage.names().filter((each) => !skip(each))) {
        stage.withEntry(name, (from) => top.withEntry(name, (to) => renameSync(from, to)));
      }
    });
    await top.removeTree(stageName);
    fsyncSync(top.fd);
  });
}
