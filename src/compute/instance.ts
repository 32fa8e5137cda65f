import * as fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { lockDataDirectory } from '../postgres/data-dir-lock.ts';
import { repairPermissions } from '../postgres/data-dir-permissions.ts';
import { DataDir } from '../postgres/data-dir.ts';
import { type Installation, locateInstallation } from '../postgres/installation.ts';
import { stopOrphans } from '../postgres/orphans.ts';
import { PID_FILE } from '../postgres/pid-file.ts';
import { nameUnnamedUser, UNNAMED_USER } from '../postgres/unnamed-user.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import { readMark } from '../storage/mark.ts';
import { shortDigest } from '../system/digest.ts';
import { createPassableDirectory, createRuntimeDirectory } from '../system/directories.ts';
import { explain } from '../system/errors.ts';
import { closedAncestor, TEMPORARY_SUFFIX } from '../system/files.ts';
import { currentUid, findOsUser, type OsUser } from '../system/os-user.ts';

const WAL_SEGMENT_BYTES = 16 << 20;

export interface InstanceFlags {
  pgdata: string;
  pgbin: string | undefined;
  runAs: string | undefined;
}

export interface InstancePlan {
  path: string;
  user: OsUser | undefined;
  installation: Installation;
}

/** Decides where Postgres will run and as whom, without touching the data directory. */
export function planInstance({ pgdata, pgbin, runAs }: InstanceFlags): InstancePlan {
  const path = resolve(pgdata);
  const stats = fs.statSync(path, { throwIfNoEntry: false });
  if (stats && !stats.isDirectory()) throw new Error(`--pgdata: ${path} is not a directory`);
  const user = choosePostgresUser(runAs, stats);
  const closed = user && closedAncestor(path, user);
  if (closed) {
    throw new Error(`--pgdata: Postgres runs as ${user.name}, who cannot enter ${closed}; choose another place`);
  }
  const dataVersion = new DataDir(stats ? fs.realpathSync(path) : path, user).majorVersion();
  return { path, user, installation: locateInstallation({ pgbin, user, dataVersion }) };
}

/** Undefined means the agent's own user. Postgres refuses to run as root. */
function choosePostgresUser(runAs: string | undefined, directory: fs.Stats | undefined): OsUser | undefined {
  const named = runAs === undefined ? undefined : findOsUser(runAs);
  if (runAs !== undefined && !named) throw new Error(`--run-as: there is no user "${runAs}"`);
  if (named?.uid === 0) throw new Error('--run-as: Postgres refuses to run as root');
  if (currentUid() !== 0) {
    if (named && named.uid !== currentUid()) throw new Error('--run-as: only root can run Postgres as another user');
    return undefined;
  }
  const owner = directory?.uid ? findOsUser(String(directory.uid)) : undefined;
  return named ?? owner ?? findOsUser('postgres') ?? findOsUser('nobody') ?? findOsUser('65534');
}

/** What one agent has to itself on this machine: the locked data directory and a private socket directory. */
export class Instance {
  readonly dataDir: DataDir;
  readonly installation: Installation;
  readonly socketDirectory: string;
  /** An agent that ends in order takes its socket directory with it. */
  readonly #followsKilledAgent: boolean;
  #ownsSocketDirectory = false;

  private constructor(dataDir: DataDir, installation: Installation) {
    this.dataDir = dataDir;
    this.installation = installation;
    this.socketDirectory = join(createRuntimeDirectory(), shortDigest(dataDir.path));
    this.#followsKilledAgent = fs.existsSync(this.socketDirectory);
  }

  static async lock({ path, user, installation }: InstancePlan): Promise<Instance> {
    try {
      if (!fs.existsSync(path)) {
        createPassableDirectory(dirname(path));
        fs.mkdirSync(path, { mode: 0o700, recursive: true });
      }
    } catch (error) {
      throw explain('cannot create the data directory', error);
    }
    await lockDataDirectory(path);
    nameUnnamedUser(user, createRuntimeDirectory());
    return new Instance(new DataDir(fs.realpathSync(path), user), installation);
  }

  /** Call only once the run mode has accepted the directory: until then it may be someone else's. */
  async prepareDirectories({ stopTimeoutMs, adoptsCluster }: AgentOptions, signal: AbortSignal): Promise<void> {
    const { dataDir } = this;
    const mark = readMark(dataDir);
    repairPermissions(dataDir, {
      holdsKeptData: mark ? mark.state === 'kept' : adoptsCluster && dataDir.has('PG_VERSION'),
    });
    const followsKilledAgent = this.#followsKilledAgent && !this.#ownsSocketDirectory;
    if (followsKilledAgent || dataDir.has(PID_FILE) || mark?.state === 'unfinished') {
      await stopOrphans(dataDir, stopTimeoutMs, signal);
      for (const entry of fs.readdirSync(dataDir.path, { withFileTypes: true })) {
        if (entry.isFile() && entry.name.endsWith(TEMPORARY_SUFFIX)) dataDir.remove(entry.name);
      }
    }
    this.#ownsSocketDirectory = true;
    if (fs.lstatSync(this.socketDirectory, { throwIfNoEntry: false })) this.removeSocketDirectory();
    createRuntimeDirectory();
    fs.mkdirSync(this.socketDirectory, { mode: 0o700 });
    if (dataDir.owner) fs.chownSync(this.socketDirectory, dataDir.owner.uid, dataDir.owner.gid);
  }

  removeSocketDirectory(): void {
    if (this.#ownsSocketDirectory) fs.rmSync(this.socketDirectory, { recursive: true, force: true });
  }

  /** Adds to the reason for a failure what Postgres's messages leave out: a full disk, or the cure for an unnamed user. */
  diagnose(reason: string): string {
    if (UNNAMED_USER.test(reason)) return `${reason}; add that user to /etc/passwd, or install libnss-wrapper`;
    try {
      const { bavail, bsize } = fs.statfsSync(this.dataDir.path);
      if (bavail * bsize >= WAL_SEGMENT_BYTES) return reason;
      return `${reason}; the disk is full: ${this.dataDir.path} has ${(bavail * bsize) >> 10} kB free`;
    } catch {
      return reason;
    }
  }
}
