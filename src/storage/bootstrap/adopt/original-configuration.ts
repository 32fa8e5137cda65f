import { existsSync, readdirSync, realpathSync } from 'node:fs';
import { dirname, join, relative, resolve } from 'node:path';
import { type ConfReader, expandIncludes } from '../../../postgres/conf-includes.ts';
import type { DataDir } from '../../../postgres/data-dir.ts';
import { postgresEnvironment } from '../../../postgres/environment.ts';
import type { Installation } from '../../../postgres/installation.ts';
import { parseConfText, type Setting, settingsOf, settingValue } from '../../../spec/conf-text.ts';
import { explain } from '../../../system/errors.ts';
import { runProgram } from '../../../system/programs.ts';
import type { OriginalAccess } from '../../modes/access.ts';

const QUESTION_TIMEOUT_MS = 30_000;
/** These say where the old files were, or name a directory that only Debian's launcher creates. */
const NOT_CARRIED_OVER = /^(data_directory|config_file|hba_file|ident_file|external_pid_file|stats_temp_directory)$/;
/** The options of `postgres` that launchers use in place of `-c`. */
const SHORT_OPTIONS: Record<string, string | undefined> = {
  '-p': 'port',
  '-h': 'listen_addresses',
  '-k': 'unix_socket_directories',
  '-N': 'max_connections',
  '-B': 'shared_buffers',
};

/** How a cluster was configured before the agent took it over. */
export interface OriginalConfiguration {
  /** From its files, their includes, ALTER SYSTEM and its last command line, in the order in which they win. */
  settings: Setting[];
  access: OriginalAccess;
  /** Each file as it was, by its usual name. */
  files: Record<string, { path: string; content: Buffer }>;
}

/** Changes nothing, and reads only what Postgres's user could. */
export async function readOriginalConfiguration(
  dataDir: DataDir,
  installation: Installation,
): Promise<OriginalConfiguration> {
  const read = (path: string): Buffer | undefined => dataDir.readBytes(relative(dataDir.path, path));
  const reader: ConfReader = {
    settingsIn: (path, isOptional) => {
      try {
        const content = read(path);
        if (!content && !isOptional) throw new Error('it does not exist');
        return parseConfText(content?.toString() ?? '');
      } catch (error) {
        throw explain(`cannot adopt ${dataDir.path}: cannot read ${path}`, error);
      }
    },
    filesIn: (directory) =>
      readdirSync(directory)
        .filter((name) => !name.startsWith('.'))
        .sort()
        .map((name) => join(directory, name)),
  };
  const commandLine = settingsOfLastStart(dataDir);
  const mainFile = findMainFile(dataDir, commandLine, read);
  const autoFile = dataDir.file('postgresql.auto.conf');
  const all = [
    ...settingsOf({ unix_socket_directories: await builtInSocketDirectory(dataDir, installation) }),
    ...expandIncludes(settingsOf({ include: mainFile, include_if_exists: autoFile }), dataDir.path, reader),
    ...commandLine,
  ];
  const beside = (setting: string, name: string): string =>
    resolve(dirname(mainFile), settingValue(all, setting) ?? name);
  const paths = {
    'postgresql.conf': mainFile,
    'postgresql.auto.conf': autoFile,
    'pg_hba.conf': beside('hba_file', 'pg_hba.conf'),
    'pg_ident.conf': beside('ident_file', 'pg_ident.conf'),
  };
  const files: OriginalConfiguration['files'] = {};
  for (const [name, path] of Object.entries(paths)) {
    const content = read(path);
    if (content) files[name] = { path, content };
  }
  if (!files['pg_hba.conf'])
    throw new Error(`cannot adopt ${dataDir.path}: its access rules, ${paths['pg_hba.conf']}, are missing`);
  return {
    settings: all.filter(({ name }) => !NOT_CARRIED_OVER.test(name)),
    access: { rules: withAbsolutePaths(files['pg_hba.conf']), identities: withAbsolutePaths(files['pg_ident.conf']) },
    files,
  };
}

/** Containers are often configured by the arguments of `postgres`, which it records. */
function settingsOfLastStart(dataDir: DataDir): Setting[] {
  const args = [...(dataDir.read('postmaster.opts') ?? '').matchAll(/ "(.*?)"(?= "|\n?$)/gs)].map(
    ([, arg = '']) => arg,
  );
  return args.flatMap((arg, index) => {
    const option = args[index - 1] ?? '';
    const short = SHORT_OPTIONS[option];
    if (short) return { name: short, value: arg };
    const [, name, value = ''] = (option === '-c' ? /^([\w.-]+)=(.*)$/s : /^-[-c]([\w.-]+)=(.*)$/s).exec(arg) ?? [];
    return name === undefined ? [] : { name: name.toLowerCase().replaceAll('-', '_'), value };
  });
}

/** Debian keeps it outside the data directory. */
function findMainFile(dataDir: DataDir, commandLine: Setting[], read: (path: string) => Buffer | undefined): string {
  const usual = [settingValue(commandLine, 'config_file'), dataDir.file('postgresql.conf')];
  const namesThisCluster = (path: string): boolean => {
    const named = /^\s*data_directory\s*=?\s*'(.*?)'/m.exec(read(path)?.toString() ?? '')?.[1];
    return named !== undefined && existsSync(named) && realpathSync(named) === dataDir.path;
  };
  const found =
    usual.find((path) => path !== undefined && existsSync(path)) ?? debianMainFiles(dataDir).find(namesThisCluster);
  if (found) return found;
  throw new Error(
    `cannot adopt ${dataDir.path}: found no postgresql.conf for it; copy that and its pg_hba.conf into it`,
  );
}

function debianMainFiles(dataDir: DataDir): string[] {
  const clusters = join(process.env.PG_CLUSTER_CONF_ROOT ?? '/etc/postgresql', String(dataDir.majorVersion()));
  return existsSync(clusters) ? readdirSync(clusters).map((name) => join(clusters, name, 'postgresql.conf')) : [];
}

/** The agent always sets the socket directories, so the one that clients expect has to be named. */
async function builtInSocketDirectory(
  { path, owner }: DataDir,
  { postgres }: Installation,
): Promise<string | undefined> {
  const args = ['-C', 'unix_socket_directories', '-D', path, '-c', 'config_file=/dev/null'];
  const { code, stdout } = await runProgram(
    { program: postgres, args, user: owner, env: postgresEnvironment() },
    QUESTION_TIMEOUT_MS,
  );
  return code === 0 ? stdout.trim() : undefined;
}

/** The rules move into the data directory, and the files that they name do not. Comments are left behind. */
function withAbsolutePaths(file: { path: string; content: Buffer } | undefined): string {
  if (!file) return '';
  const absolute = (_: string, before: string, name: string): string =>
    `${before}"${resolve(dirname(file.path), name.replaceAll('"', ''))}"`;
  const lines = file.content
    .toString()
    .split('\n')
    .filter((line) => !/^\s*(#|$)/.test(line));
  return lines
    .map((line) => line.replace(/(^\s*include(?:_dir|_if_exists)?\s+|[\s,]@)("[^"]*"|[^\s,"#]+)/g, absolute))
    .join('\n');
}
