import type { DataDir } from '../../../postgres/data-dir.ts';
import { formatSetting, parseConfText, type Setting } from '../../../spec/conf-text.ts';
import { syncDirectory } from '../../../system/files.ts';
import type { OriginalAccess } from '../../modes/access.ts';
import type { OriginalConfiguration } from './original-configuration.ts';

/** In the data directory. It holds the original files, and what the agent goes on using of them. */
export const ADOPTED_DIRECTORY = 'compute_agent.adopted.v1';
const SETTINGS = `${ADOPTED_DIRECTORY}/settings.conf`;
const RULES = `${ADOPTED_DIRECTORY}/rules.conf`;
const IDENTITIES = `${ADOPTED_DIRECTORY}/identities.conf`;
const UNFINISHED = `${ADOPTED_DIRECTORY}/unfinished`;

/** Returns once all is on the disk. */
export function saveOriginals(dataDir: DataDir, { settings, access, files }: OriginalConfiguration): void {
  const save = (name: string, content: string | Buffer): void => dataDir.write(name, content, { durable: true });
  dataDir.createDirectory(`${ADOPTED_DIRECTORY}/original`);
  for (const [name, { content }] of Object.entries(files)) save(`${ADOPTED_DIRECTORY}/original/${name}`, content);
  save(SETTINGS, `${settings.map(formatSetting).join('\n')}\n`);
  save(RULES, access.rules);
  save(IDENTITIES, access.identities);
  save(UNFINISHED, '');
}

export function isAdoptionUnfinished(dataDir: DataDir): boolean {
  return dataDir.has(UNFINISHED);
}

export function finishAdoption(dataDir: DataDir): void {
  dataDir.remove(UNFINISHED);
  // Else a power cut could have the adoption run again, and empty postgresql.auto.conf.
  syncDirectory(dataDir.file(ADOPTED_DIRECTORY));
}

export function savedSettings(dataDir: DataDir): Setting[] {
  return parseConfText(readSaved(dataDir, SETTINGS));
}

export function savedAccess(dataDir: DataDir): OriginalAccess {
  return { rules: readSaved(dataDir, RULES), identities: readSaved(dataDir, IDENTITIES) };
}

function readSaved(dataDir: DataDir, name: string): string {
  const text = dataDir.read(name);
  if (text === undefined) throw new Error(`${dataDir.file(name)} is missing; restore it, or create it empty`);
  return text;
}
