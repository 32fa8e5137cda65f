import { once } from 'node:events';
import { fstatSync } from 'node:fs';
import { Compute } from '../compute/compute.ts';
import { ConfigFollower } from '../compute/config-follower.ts';
import type { ConfigKeeper } from '../compute/config-keeper.ts';
import { followPasswordFiles } from '../compute/config-rotation.ts';
import { Instance } from '../compute/instance.ts';
import { Apis } from '../http/apis.ts';
import type { Agent } from '../http/route.ts';
import type { Config } from '../spec/spec.ts';
import { loadLikelyRunMode } from '../storage/open.ts';
import { messageOf } from '../system/errors.ts';
import { settlesWithin } from '../system/time.ts';
import { flushLog, log, startLogging } from '../telemetry/log.ts';
import { compileSecretPatterns } from '../telemetry/secrets.ts';
import { stopTracing } from '../telemetry/tracing.ts';
import { type AgentFlags, configPath } from './agent-flags.ts';
import { logConfigWarnings } from './config-warnings.ts';
import { awaitEnding, listenForStop } from './ending.ts';
import { greet } from './greeting.ts';
import { readSetup, type Setup, UsageError } from './setup.ts';
import { startChannel } from './start-channel.ts';

/** Until then a start has the agent to itself, and requests wait on the port. */
const LONGEST_WAIT_FOR_API_MS = 250;

/** The agent's whole life. Gives its exit code. */
export async function runAgent(flags: AgentFlags): Promise<number> {
  const stop = listenForStop();
  await startTelemetry(flags);
  const setup = await readSetup(flags, stop).catch((error: unknown) => {
    if (!stop.aborted) throw error;
  });
  if (!setup) return 0;

  const instance = await Instance.lock(setup.instance);
  const { config, keeper } = await chooseFirstConfig(flags, setup, instance);
  const apis = await Apis.open(setup.api, instance.dataDir.path);
  try {
    const wantsInternalApi = flags.internalHttpPort !== undefined;
    if (wantsInternalApi) await apis.takeInternalPort();
    const agent = createAgent(setup, { config, keeper }, instance, apis, wantsInternalApi);
    const ended = awaitEnding(agent.compute, stop, flags.linger * 1000);
    await begin(agent, config, apis, wantsInternalApi).catch(stopOn(agent));
    await followChanges(agent, flags, setup).catch(stopOn(agent));
    return await ended;
  } finally {
    await Promise.all([apis.close(), stopTracing()]);
    await flushLog();
  }
}

async function startTelemetry({ logLevel, logFormat }: AgentFlags): Promise<void> {
  const isPretty = logFormat === 'auto' ? logsToTerminal() : logFormat === 'pretty';
  startLogging(logLevel, isPretty ? (await import('./terminal/log-renderer.ts')).terminalLogRenderer() : undefined);
  const { OTEL_EXPORTER_OTLP_ENDPOINT, OTEL_EXPORTER_OTLP_TRACES_ENDPOINT, OTEL_SDK_DISABLED } = process.env;
  if ((OTEL_EXPORTER_OTLP_ENDPOINT || OTEL_EXPORTER_OTLP_TRACES_ENDPOINT) && OTEL_SDK_DISABLED !== 'true') {
    await (await import('../telemetry/opentelemetry.ts')).startOpenTelemetry();
  }
}

/** Asking `process.stdout` opens it, which the log puts off. */
const logsToTerminal = (): boolean => fstatSync(1).isCharacterDevice() && process.stdout.isTTY;

interface FirstConfig {
  config: Config;
  keeper: ConfigKeeper | undefined;
}

/** The config as it was read, unless `--keep-spec` has a newer spec. The keys for tokens are always the file's. */
async function chooseFirstConfig(flags: AgentFlags, setup: Setup, { dataDir }: Instance): Promise<FirstConfig> {
  const { config, reader, configBytes } = setup;
  const path = configPath(flags);
  if (!flags.keepSpec || path === undefined) return { config, keeper: undefined };
  const keeper = new (await import('../compute/config-keeper.ts')).ConfigKeeper(dataDir, path);
  try {
    const kept = keeper.load(reader, configBytes);
    return { config: kept ? { ...config, spec: kept.spec, tls: kept.tls ?? config.tls } : config, keeper };
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

function createAgent(
  setup: Setup,
  { config, keeper }: FirstConfig,
  instance: Instance,
  apis: Apis,
  hasInternalApi: boolean,
): Agent {
  const compute = new Compute({
    instance,
    options: setup.options,
    companionOptions: setup.companionOptions,
    tls: config.tls,
    waitsForSpec: config.spec === null,
    beforeStart: async ({ storage }) => {
      if (storage.kind === 'neon' && !hasInternalApi) await apis.serveInternal(agent);
    },
  });
  compute.once('running', () => greet(compute, apis));
  compute.once('running', () => followPasswordFiles(compute));
  compute.once('running', () => startChannel.publish(`${compute.spec?.storage.kind}/${compute.spec?.mode.kind}`));
  if (config.spec) compute.once('running', () => void logConfigWarnings(setup.configBytes));
  else void logConfigWarnings(setup.configBytes);
  const follower = new ConfigFollower(compute, {
    source: setup.source,
    first: setup.config,
    reader: setup.reader,
    keeper,
    onConfig: ({ jwks }) => apis.tokens.useKeys(jwks),
  });
  // Or else a kept spec would come back once the edit that outranked it is undone.
  if (config.spec?.origin?.from === 'file') compute.once('running', () => keeper?.forget());
  const agent = { compute, follower };
  return agent;
}

async function begin(agent: Agent, { spec, tls }: Config, apis: Apis, wantsInternalApi: boolean): Promise<void> {
  const { compute } = agent;
  if (spec) {
    const parent = { traceparent: process.env.TRACEPARENT, tracestate: process.env.TRACESTATE };
    const launched = once(compute, 'launch');
    // A failure is in the status and the log.
    const started = compute.configure({ spec, tls }, parent);
    // Loading the HTTP stack would take the thread that unpacks the backup. It is free while Postgres starts.
    await settlesWithin(LONGEST_WAIT_FOR_API_MS, Promise.race([launched, started]));
  }
  await Promise.all([apis.serveExternal(agent), wantsInternalApi && apis.serveInternal(agent)]);
  log.info(`the API is at ${apis.url}`);
  compute.companions.begin();
  compileSecretPatterns();
  // An empty agent has time now, and none once a client waits for it.
  if (!spec) await Promise.all([import('pg'), loadLikelyRunMode(compute.installation)]);
}

async function followChanges({ compute, follower }: Agent, flags: AgentFlags, { configBytes }: Setup): Promise<void> {
  const path = configPath(flags);
  if (flags.watch && path !== undefined) {
    const { watchConfigFile } = await import('../compute/config-watch.ts');
    compute.once(
      'ending',
      watchConfigFile(path, configBytes, () => follower.fileChanged()),
    );
  }
  if (flags.reconcileSchedule !== undefined) {
    compute.scheduler.cron('the scheduled reconcile', flags.reconcileSchedule, () => compute.repairDrift());
  }
}

/** By now Postgres may be running, so even a fault of the agent's own ends in an orderly stop. */
function stopOn({ compute }: Agent): (error: unknown) => Promise<void> {
  return async (error) => {
    log.fatal(messageOf(error));
    await compute.terminate('immediate', 1);
  };
}
