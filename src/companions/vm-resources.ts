import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { ComputeConfig } from '../spec/spec.ts';
import { explain } from '../system/errors.ts';
import { runProgram } from '../system/programs.ts';
import { log } from '../telemetry/log.ts';
import type { Companion, CompanionHost } from './companion.ts';
import type { CompanionOptions } from './options.ts';

const PROGRAM_TIMEOUT_MS = 60_000;

/** The VM's swap and disk quota, which are set once, before Postgres starts. */
export class VmResources implements Companion {
  readonly #options: CompanionOptions;

  constructor({ options }: CompanionHost) {
    this.#options = options;
  }

  async prepareMachine({ spec }: ComputeConfig, signal: AbortSignal): Promise<void> {
    const { resizeSwapOnBind, setDiskQuotaForFs: mount } = this.#options;
    if (resizeSwapOnBind && spec.swapSizeBytes !== undefined) await this.#resizeSwap(spec.swapSizeBytes, signal);
    if (mount !== undefined && spec.diskQuotaBytes !== undefined) {
      await this.#setQuota(spec.diskQuotaBytes, mount, signal);
    }
  }

  async #resizeSwap(bytes: number, signal: AbortSignal): Promise<void> {
    const program = join(this.#options.neonvmBinDirectory, 'resize-swap');
    try {
      await sudo([program, '--once', String(bytes)], signal);
      log.info({ bytes }, 'resized the swap');
    } catch (error) {
      signal.throwIfAborted();
      if (existsSync(program)) throw explain('swap_size_bytes: cannot resize the swap', error);
      log.info(`left the swap as it is: ${program} is gone, as it is after its one run`);
    }
  }

  async #setQuota(bytes: number, mount: string, signal: AbortSignal): Promise<void> {
    const program = join(this.#options.neonvmBinDirectory, 'set-disk-quota');
    try {
      await sudo([program, String(Math.floor(bytes / 1024)), mount], signal);
      log.info({ bytes, mount }, 'set the disk quota');
    } catch (error) {
      signal.throwIfAborted();
      throw explain('disk_quota_bytes: cannot set the disk quota', error);
    }
  }
}

async function sudo(args: string[], signal: AbortSignal): Promise<void> {
  const { code, stdout, stderr } = await runProgram({ program: 'sudo', args }, PROGRAM_TIMEOUT_MS, signal);
  if (code === 0) return;
  const outcome = code === null ? 'was killed' : `exited with code ${code}`;
  throw new Error(`sudo ${args.join(' ')} ${outcome}: ${(stderr || stdout).trim().slice(-1000) || 'it said nothing'}`);
}
