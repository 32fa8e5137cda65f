import { chmodSync, existsSync } from 'node:fs';
import { basename, join } from 'node:path';
import { listItems, settingValue } from '../../spec/conf-text.ts';
import type { ComputeConfig, RemoteExtensions } from '../../spec/spec.ts';
import { explain } from '../../system/errors.ts';
import { replaceFile } from '../../system/files.ts';
import { Semaphore } from '../../system/semaphore.ts';
import { abortable } from '../../system/time.ts';
import { log } from '../../telemetry/log.ts';
import type { Companion, CompanionHost, OtherCompanions } from '../companion.ts';
import { reportFailure } from '../failures.ts';
import { downloadExtension } from './download.ts';

const DOWNLOADS_AT_ONCE = 4;

/** Extensions that are not in the image, and are fetched when Postgres first needs them. */
export class RemoteExtensionStore implements Companion {
  readonly #host: CompanionHost;
  readonly #others: OtherCompanions;
  readonly #stopped = new AbortController();
  readonly #turns = new Semaphore(DOWNLOADS_AT_ONCE);
  /** In progress or done. One that fails is forgotten, so the next request tries again. */
  readonly #downloads = new Map<string, Promise<void>>();

  constructor(host: CompanionHost, others: OtherCompanions) {
    this.#host = host;
    this.#others = others;
  }

  /** The extension on offer that has this name, or that holds this library. */
  find(offer: RemoteExtensions, name: string, isLibrary: boolean): string | undefined {
    const extension = isLibrary ? offer.libraryIndex.get(libraryName(name)) : name;
    const isOffered = extension !== undefined && offer.offered.has(extension) && offer.controlFiles.has(extension);
    return isOffered ? extension : undefined;
  }

  /** Once, however many ask. */
  fetch(extension: string): Promise<void> {
    const download =
      this.#downloads.get(extension) ??
      this.#download(extension).catch((error: unknown) => {
        this.#downloads.delete(extension);
        reportFailure('remote_extensions', error);
        throw error;
      });
    this.#downloads.set(extension, download);
    return download;
  }

  async prepare(config: ComputeConfig, signal: AbortSignal): Promise<void> {
    const offer = config.spec.remoteExtensions;
    if (!offer) return;
    // `apply` tries again, and reports it.
    await this.#writeControlFiles(offer).catch(() => undefined);
    if (!this.#host.options.remoteExtBaseUrl) return;

    const began = performance.now();
    const downloads = [...this.#preload(offer, config), ...this.#fetchListed(offer, config)];
    await abortable(Promise.all(downloads), signal);
    this.#host.metrics.add('load_ext_ms', performance.now() - began);
  }

  async apply({ spec }: ComputeConfig): Promise<void> {
    if (spec.remoteExtensions) await this.#writeControlFiles(spec.remoteExtensions);
  }

  async stop(): Promise<void> {
    this.#stopped.abort(new Error('the agent is stopping'));
    await Promise.allSettled(this.#downloads.values());
  }

  /** Postgres cannot start without these, so a failure counts unless the library is there from an earlier run. */
  #preload(offer: RemoteExtensions, config: ComputeConfig): Promise<void>[] {
    const { baseSettings, settings } = config.spec;
    const chosen = listItems(settingValue([...baseSettings, ...settings], 'shared_preload_libraries'));
    return [...chosen, ...this.#others.needs(config).libraries].map(async (library) => {
      const extension = this.find(offer, library, true);
      if (extension === undefined) return;
      try {
        await this.fetch(extension);
      } catch (error) {
        const directory = await this.#host.installation.libraryDirectory();
        if (!existsSync(join(directory, `${libraryName(library)}.so`))) throw explain(`preloading ${library}`, error);
      }
    });
  }

  /** Only Neon's Postgres asks for what it lacks, so those that the spec itself creates are fetched beforehand. */
  #fetchListed(offer: RemoteExtensions, { spec }: ComputeConfig): Promise<void>[] {
    const listed = new Set(spec.databases.flatMap(({ extensions }) => extensions.map(({ name }) => name)));
    return [...listed].flatMap((name) =>
      this.find(offer, name, false) ? this.fetch(name).catch(() => undefined) : [],
    );
  }

  async #download(extension: string): Promise<void> {
    const { options, installation, metrics } = this.#host;
    const { signal } = this.#stopped;
    if (!options.remoteExtBaseUrl) throw new Error('there is no --remote-ext-base-url');
    const shelf = { baseUrl: options.remoteExtBaseUrl, buildTag: options.buildTag, installation };
    const bytes = await this.#turns.run(signal, () => downloadExtension(shelf, extension, signal));
    log.info({ extension, bytes }, `fetched the extension ${extension}`);
    metrics.add('num_ext_downloaded', 1);
    metrics.add('total_ext_download_size', bytes);
    metrics.set('largest_ext_size', Math.max(bytes, metrics.get('largest_ext_size')));
  }

  /** They make Postgres list the extensions as available. */
  async #writeControlFiles({ offered, controlFiles }: RemoteExtensions): Promise<void> {
    const directory = await this.#host.installation.extensionDirectory();
    for (const [name, content] of [...offered].flatMap((extension) => [...(controlFiles.get(extension) ?? [])])) {
      const path = join(directory, name);
      if (existsSync(path)) continue;
      replaceFile(path, content, { mode: 0o644 });
      chmodSync(path, 0o644);
    }
  }
}

function libraryName(file: string): string {
  return basename(file).replace(/\.so.*$/s, '');
}
