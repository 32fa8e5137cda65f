import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import * as v from 'valibot';
import { checkRuntimeDirectory, createRuntimeDirectory } from '../system/directories.ts';
import { codeOf } from '../system/errors.ts';
import { readIfExists, removeFile, replaceFile } from '../system/files.ts';
import { describeProcess } from '../system/processes.ts';

const localAgent = v.object({
  version: v.literal(1),
  pid: v.number(),
  url: v.string(),
  pgdata: v.string(),
  /** Null if the agent takes only JSON Web Tokens. */
  tokenFile: v.nullable(v.string()),
});

/** What a running agent leaves for the subcommands of the same user to find it by. */
export type LocalAgent = v.InferOutput<typeof localAgent>;

/** Returns a function that withdraws the announcement. */
export function announceAgent(port: number, agent: LocalAgent): () => void {
  const path = join(createRuntimeDirectory(), `${port}.json`);
  replaceFile(path, JSON.stringify(agent));
  return () => removeFile(path);
}

export function findLocalAgents(): LocalAgent[] {
  try {
    const directory = checkRuntimeDirectory();
    return readdirSync(directory)
      .filter((name) => /^\d+\.json$/.test(name))
      .map((name): unknown => JSON.parse(readIfExists(join(directory, name)) ?? 'null'))
      .filter((record) => v.is(localAgent, record))
      .filter(({ pid }) => describeProcess(pid) !== undefined);
  } catch (error) {
    if (codeOf(error) === 'ENOENT') return [];
    throw error;
  }
}
