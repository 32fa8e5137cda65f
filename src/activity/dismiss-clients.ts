import type { Activity, ActivityCause } from '../api/activity.ts';
import type { Admin } from '../postgres/admin.ts';
import type { DataDir } from '../postgres/data-dir.ts';
import { readPidFile } from '../postgres/pid-file.ts';
import { messageOf } from '../system/errors.ts';
import { Freezer } from '../system/freezer.ts';
import { argumentsOf, childrenOf, describeProcess, signalProcess } from '../system/processes.ts';
import { TimeoutError, until, withDeadline } from '../system/time.ts';
import { log } from '../telemetry/log.ts';
import { takesStatements, unfinishedWorkOf } from './backends.ts';
import { type ActivityMonitor, MOST_CAUSES_SHOWN } from './monitor.ts';
import { type Sample, takeSample } from './sample.ts';

/** How long to wait for a gap between the statements of those who do not keep the compute awake. */
const PATIENCE_MS = 2000;
/** A stopped process may hold a lock that the look needs, and then only letting it go on ends the look. */
const LONGEST_FREEZE_MS = 500;
/** A backend's title has its client's address, as `[local]` or `host(port)`. */
const CLIENT_IN_TITLE = / (\[local\]|\S+\(\d+\))/;

export interface Dismissal {
  postmasterPid: number;
  admin: Admin;
  dataDir: DataDir;
  monitor: ActivityMonitor;
  timeoutSeconds: number;
  onCommit: () => void;
}

/**
 * Leaves an idle Postgres shutting down with no client left, or gives the activity that forbids it.
 *
 * No setting keeps an open connection from beginning a statement, but SIGSTOP does, and SIGCONT undoes it unnoticed.
 * So the postmaster and the clients' backends are held still for one last look. A backend that awaits its next statement
 * then, and is sent SIGTERM before it goes on, ends without beginning that statement.
 */
export async function dismissClients(dismissal: Dismissal, signal: AbortSignal): Promise<Activity | undefined> {
  const { monitor, timeoutSeconds } = dismissal;
  const giveUpAt = performance.now() + PATIENCE_MS;
  let freezer: Freezer | undefined;
  let refusal: Activity | undefined;

  const isDecided = async (): Promise<boolean> => {
    const sample = await monitor.check(signal);
    signal.throwIfAborted();
    const activity = monitor.report(timeoutSeconds, sample !== undefined);
    const unfinished = sample ? unfinishedIn(sample) : [];
    if (!activity.suspendable) refusal = activity;
    else if (
      sample &&
      unfinished.length === 0 &&
      (await tryToStop(dismissal, (freezer ??= await Freezer.open()), sample, signal))
    ) {
      return true;
    } else if (performance.now() > giveUpAt) {
      refusal = { ...activity, suspendable: false, keeping_awake: unfinished.slice(0, MOST_CAUSES_SHOWN) };
    }
    return refusal !== undefined;
  };
  await until(isDecided, signal).finally(() => freezer?.close());
  return refusal;
}

/** False if someone got in, and then all is as it was. */
async function tryToStop(dismissal: Dismissal, freezer: Freezer, seen: Sample, signal: AbortSignal): Promise<boolean> {
  const { postmasterPid, monitor, timeoutSeconds, onCommit } = dismissal;
  try {
    const held = await briefly(signal, async (limit) => {
      // New clients now wait in the listen queue, and the list of its children is complete.
      await freezer.freeze([postmasterPid], limit);
      const pids = connectionsOf(postmasterPid, seen);
      await freezer.freeze(pids, limit);
      return { pids, sample: await monitor.check(signal) };
    });
    if (!held?.sample || !monitor.report(timeoutSeconds, true).suspendable) return false;
    const isLoose = held.sample.backends.some((each) => takesStatements(each) && !held.pids.includes(each.pid));
    if (isLoose || unfinishedIn(held.sample).length > 0) return false;

    onCommit();
    monitor.pause();
    // To the postmaster this means a smart shutdown, which refuses new clients and ends none.
    for (const pid of [...held.pids, postmasterPid]) signalProcess(pid, 'SIGTERM');
  } finally {
    freezer.thaw();
  }
  await dismissLatecomers(dismissal, freezer, seen, signal);
  return true;
}

/** The postmaster may have been stopped in the middle of taking a client in. That one finishes what it begins. */
async function dismissLatecomers(
  { postmasterPid, admin, dataDir }: Dismissal,
  freezer: Freezer,
  seen: Sample,
  signal: AbortSignal,
): Promise<void> {
  const refusesClients = (): boolean =>
    !describeProcess(postmasterPid) || (readPidFile(dataDir)?.status ?? 'stopping') === 'stopping';
  await until(refusesClients, signal);

  const admitted = connectionsOf(postmasterPid, seen);
  const remaining = (): number[] => admitted.filter((pid) => describeProcess(pid)?.parentPid === postmasterPid);
  const look = (): Promise<Sample> => admin.observe(signal, (session) => takeSample(session, admin.majorVersion));
  const dismissIdle = async (): Promise<boolean> => {
    const pids = remaining();
    try {
      const sample = await briefly(signal, (limit) => freezer.freeze(pids, limit).then(look));
      if (!sample) return false;
      const busy = sample.backends.filter(unfinishedWorkOf).map(({ pid }) => pid);
      for (const pid of pids) if (!busy.includes(pid)) signalProcess(pid, 'SIGTERM');
      return busy.length === 0;
    } finally {
      freezer.thaw();
    }
  };
  await until(dismissIdle, signal).catch((error: unknown) => {
    signal.throwIfAborted();
    log.warn(`cannot see what the last clients are doing, so waiting for them to leave: ${messageOf(error)}`);
    return until(() => remaining().length === 0, signal);
  });
}

/** Undefined if it takes too long to hold anyone up for. */
function briefly<T>(signal: AbortSignal, work: (limit: AbortSignal) => Promise<T>): Promise<T | undefined> {
  const outcome = withDeadline('the last look', LONGEST_FREEZE_MS, signal, work);
  return outcome.catch((error: unknown) => {
    if (error instanceof TimeoutError) return undefined;
    throw error;
  });
}

function unfinishedIn({ backends }: Sample): ActivityCause[] {
  return backends.flatMap((backend) => unfinishedWorkOf(backend) ?? []);
}

/** The processes that serve a client. Those that the sample lacks are still logging in, and known by their titles. */
function connectionsOf(postmasterPid: number, { backends, observerPid }: Sample): number[] {
  const listed = new Map(backends.map((backend) => [backend.pid, backend]));
  const titleOf = (pid: number): string => argumentsOf(pid).join(' ').trim();
  // A child has its parent's title until the client has said who it is.
  const untitled = titleOf(postmasterPid);
  const servesClient = (pid: number): boolean => {
    const backend = listed.get(pid);
    if (backend) return takesStatements(backend);
    const title = titleOf(pid);
    return title === untitled || CLIENT_IN_TITLE.test(title);
  };
  return childrenOf(postmasterPid)
    .map(({ pid }) => pid)
    .filter((pid) => pid !== observerPid && servesClient(pid));
}
