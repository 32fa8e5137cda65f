import type { TablespaceMapping } from '../../spec/storage-spec.ts';
import type { StorageContext } from '../context.ts';
import { type UnpackOptions, unpackTar } from '../unpack/unpack.ts';
import { isLeftOut } from './backup-contents.ts';
import type { Manifest } from './manifest/manifest.ts';
import type { BackupVerifier } from './manifest/verifier.ts';
import { claimDirectories, linkTablespaces, relocate, type Tablespace, TABLESPACE_LINKS } from './tablespaces.ts';

type Bytes = AsyncIterable<Uint8Array>;

/** Puts the tars of one base backup in their places, whether they come from a server or an archive. */
export class BackupReceiver {
  readonly #context: StorageContext;
  readonly #verifier: BackupVerifier;
  readonly #signal: AbortSignal;
  #tablespaces: Tablespace[] = [];

  constructor(context: StorageContext, verifier: BackupVerifier, signal: AbortSignal) {
    this.#context = context;
    this.#verifier = verifier;
    this.#signal = signal;
  }

  /** Finds each tablespace its own empty directory, or throws. */
  async expectTablespaces(atSource: Tablespace[], mapping: TablespaceMapping | undefined): Promise<void> {
    this.#tablespaces = relocate(atSource, mapping);
    const directories = this.#tablespaces.map(({ location }) => location);
    await claimDirectories(this.#context.dataDir, directories, this.#signal);
  }

  receiveDataDirectory(
    tar: Bytes,
    { skip = isLeftOut, watch }: Pick<UnpackOptions, 'skip' | 'watch'> = {},
  ): Promise<void> {
    const into = this.#context.dataDir.path;
    return this.#unpack(tar, { into, skip, watch: (path) => watch?.(path) ?? this.#verifier.watch(path) });
  }

  receiveTablespace(oid: string, tar: Bytes): Promise<void> {
    const into = this.#tablespaces.find((tablespace) => tablespace.oid === oid)?.location;
    if (into === undefined) throw new Error(`tablespace ${oid} was not expected`);
    return this.#unpack(tar, { into, watch: (path) => this.#verifier.watch(`${TABLESPACE_LINKS}/${oid}/${path}`) });
  }

  receiveWal(tar: Bytes): Promise<void> {
    const { dataDir } = this.#context;
    dataDir.createDirectory('pg_wal');
    return this.#unpack(tar, { into: dataDir.file('pg_wal') });
  }

  async finish(manifest: Manifest | undefined): Promise<void> {
    const { dataDir } = this.#context;
    if (manifest) await this.#verifier.verify(manifest, dataDir, this.#signal);
    await linkTablespaces(dataDir, this.#tablespaces);
  }

  #unpack(tar: Bytes, options: Pick<UnpackOptions, 'into' | 'skip' | 'watch'>): Promise<void> {
    return unpackTar(tar, { ...options, owner: this.#context.dataDir.owner, durable: true, signal: this.#signal });
  }
}
