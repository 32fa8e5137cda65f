import type { CompanionOptions } from '../companions/options.ts';
import { ConfigReader } from '../compute/config-reader.ts';
import { configFile, type ConfigSource, controlPlane } from '../compute/config-source.ts';
import { planInstance, type InstancePlan } from '../compute/instance.ts';
import type { ApiOptions } from '../http/apis.ts';
import { readToken } from '../http/local-token.ts';
import type { AgentOptions } from '../spec/agent-options.ts';
import { readConfigBytes } from '../spec/parse.ts';
import { SpecError } from '../spec/problems.ts';
import type { Config } from '../spec/spec.ts';
import { explain, messageOf } from '../system/errors.ts';
import { checkCronExpression } from '../system/scheduler.ts';
import {
  type AgentFlags,
  agentOptions,
  configPath,
  dataDirectory,
  externalPort,
  referenceAccess,
} from './agent-flags.ts';
import { companionOptions } from './companion-flags.ts';
import { configWarnings } from './config-warnings.ts';

/** A bad flag or spec. Nothing has been touched. */
export class UsageError extends Error {}

/** Everything that the agent is told, read and checked. */
export interface Setup {
  options: AgentOptions;
  companionOptions: CompanionOptions;
  instance: InstancePlan;
  api: ApiOptions;
  reader: ConfigReader;
  source: ConfigSource;
  config: Config;
  /** The config file as it was read, if there is one. */
  configBytes: Buffer | undefined;
}

export async function readSetup(flags: AgentFlags, signal: AbortSignal): Promise<Setup> {
  const path = configPath(flags);
  const { token, ...fromFlags } = await readFlags(flags).catch((error: unknown) => {
    throw new UsageError(messageOf(error));
  });
  let configBytes: Buffer | undefined;
  try {
    configBytes = path === undefined ? undefined : readConfigBytes(path);
    const config = path && configBytes ? fromFlags.reader.fromFile(configBytes, path) : await fromFlags.source(signal);
    const api = {
      listen: flags.listen,
      externalPort: externalPort(flags),
      internalPort: fromFlags.options.internalHttpPort,
      tokenFile: flags.tokenFile,
      token,
      jwks: config.jwks,
      computeId: flags.computeId,
    };
    return { ...fromFlags, instance: chooseInstance(flags), api, config, configBytes };
  } catch (error) {
    if (!(error instanceof SpecError)) throw error;
    const reasons = [error.message, ...(await configWarnings(configBytes))].join('\n');
    throw new UsageError(`${path ?? "the control plane's config"} is refused:\n${reasons.replace(/^/gm, '  ')}`);
  }
}

type FromFlags = Pick<Setup, 'options' | 'companionOptions' | 'reader' | 'source'> & { token: string | undefined };

async function readFlags(flags: AgentFlags): Promise<FromFlags> {
  const reader = new ConfigReader(referenceAccess(flags));
  const source = chooseSource(flags, reader);
  if (flags.reconcileSchedule !== undefined) {
    await checkCronExpression(flags.reconcileSchedule).catch((error: unknown) => {
      throw explain('--reconcile-schedule', error);
    });
  }
  if (flags.listen === '') throw new Error('--listen is empty');
  return {
    reader,
    source,
    options: agentOptions(flags),
    companionOptions: companionOptions(flags),
    token: flags.tokenFile === undefined ? undefined : readToken(flags.tokenFile),
  };
}

/** Last, because it may copy the embedded Postgres, and a bad spec is to touch nothing. */
function chooseInstance(flags: AgentFlags): InstancePlan {
  try {
    return planInstance({ pgdata: dataDirectory(flags), pgbin: flags.pgbin || undefined, runAs: flags.runAs });
  } catch (error) {
    throw new UsageError(messageOf(error));
  }
}

function chooseSource(flags: AgentFlags, reader: ConfigReader): ConfigSource {
  const path = configPath(flags);
  if (path !== undefined) return configFile(path, reader);
  if (!flags.controlPlaneUri)
    throw new Error('give a config with --config FILE or --control-plane-uri URL; see --help');
  if (!flags.computeId) throw new Error('--control-plane-uri needs --compute-id');
  return controlPlane(flags.controlPlaneUri, flags.computeId, reader);
}
