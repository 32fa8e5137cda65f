import { randomUUID } from 'node:crypto';
import { readControlFile } from '../../postgres/control-file.ts';
import type { RecoveryState } from '../../postgres/recovery.ts';
import { describeSqlError } from '../../postgres/session.ts';
import type { Setting } from '../../spec/conf-text.ts';
import type { Spec } from '../../spec/spec.ts';
import { codeOf, messageOf } from '../../system/errors.ts';
import { bootstrap } from '../bootstrap/bootstrap.ts';
import type { BaseBackup } from '../bootstrap/first-copy.ts';
import { findSuperuser } from '../recovery/shared-catalogs.ts';
import { checkStreamable, passfileFor, promotionGuards, standbyOverrides } from '../recovery/standby-settings.ts';
import { Standby } from '../replication/standby.ts';
import type { CatalogOverrides, LaunchOptions, ModeConfiguration, ModeStatus, ServerControl } from '../run-mode.ts';
import { originOf } from './kept-rules.ts';
import { STANDBY_SIGNAL, StockMode } from './stock-mode.ts';

const SQLSTATE = { noSuchDatabase: '3D000', mayNotLogIn: '28000' };

/** A base backup that stays in recovery: what a Replica and a Static compute have in common. */
export abstract class StandbyMode extends StockMode {
  /** Aborts when this mode no longer runs the data. */
  protected readonly ended = new AbortController();
  /** From the first launch on. */
  protected standby: Standby | undefined;
  /** Until the first start is over, by when the standby holds the source's WAL itself. */
  #backup: BaseBackup | undefined;
  #ignoredSettings: Setting[] = [];

  /** Resolves once replay has come far enough for the compute to be `running`. */
  protected abstract awaitReplay(standby: Standby, spec: Spec, signal: AbortSignal): Promise<void>;

  override async check(spec: Spec): Promise<void> {
    await super.check(spec);
    passfileFor(spec);
    const { dataDir, installation } = this.context;
    checkStreamable(spec, (this.kept && dataDir.majorVersion()) ?? (await installation.majorVersion()));
  }

  async prepare(spec: Spec, signal: AbortSignal): Promise<void> {
    const { dataDir } = this.context;
    if (this.kept) return;
    const copy = await bootstrap(this.context, spec, signal);
    if (copy.kind !== 'base backup') throw new Error(`${spec.storage.kind} storage has nothing to follow`);
    this.#backup = copy;
    // Postgres remarks on its absence at every reload.
    dataDir.write('postgresql.auto.conf', '');
    this.adminOfNewData = findSuperuser(dataDir, readControlFile(dataDir).pageBytes);
    dataDir.write(STANDBY_SIGNAL, '', { durable: true });
  }

  override configuration(spec: Spec): ModeConfiguration {
    checkStreamable(spec, this.context.dataDir.majorVersion() ?? Infinity);
    const base = super.configuration(spec);
    return {
      ...base,
      overrides: [...base.overrides, ...standbyOverrides(this.context, spec)],
      files: { ...base.files, ...passfileFor(spec) },
    };
  }

  override launchOptions(spec: Spec, overrides: CatalogOverrides): LaunchOptions {
    const base = super.launchOptions(spec, overrides);
    // Here it also outranks ALTER SYSTEM.
    return { ...base, args: [...base.args, '-c', 'recovery_target_action=pause'] };
  }

  async start(server: ServerControl, spec: Spec, signal: AbortSignal): Promise<void> {
    const standby = (this.standby ??= this.#watchStandby(server, spec));
    await standby.launch(signal);
    await this.context.metrics.phase('recovery_ms', async () => {
      await this.#checkAdmin(server, signal);
      await this.awaitReplay(standby, spec, signal);
    });
    const id = this.kept?.id ?? randomUUID();
    await this.keep({ state: 'kept', origin: originOf(spec), role: 'standby', admin: this.adminName, id });
    this.#backup?.releaseWal();
  }

  maintain(spec: Spec): void {
    this.standby?.watch.follow(spec);
    this.#ignoredSettings = promotionGuards(spec);
  }

  status(recovery: RecoveryState | undefined): ModeStatus {
    if (this.kept && !recovery && !this.context.dataDir.has(STANDBY_SIGNAL)) {
      return {
        mode: 'Primary',
        warnings: ["Postgres was promoted behind the agent's back; POST /promote with a Primary spec"],
      };
    }
    const warnings = this.#ignoredSettings.map(
      ({ name }) => `cluster.settings: ${name} is ignored, since only /promote ends recovery`,
    );
    return { warnings, replication: recovery ? (this.standby?.watch.describe(recovery) ?? null) : null };
  }

  override async close(): Promise<void> {
    this.ended.abort(new Error('the agent is stopping'));
    this.#backup?.releaseWal();
    await super.close();
  }

  #watchStandby(server: ServerControl, spec: Spec): Standby {
    const standby = new Standby(this.context.dataDir, server, spec);
    standby.watch.run(this.ended.signal).catch(() => undefined);
    return standby;
  }

  /** A standby cannot create roles or databases, so it depends on those of its source. */
  async #checkAdmin({ admin }: ServerControl, signal: AbortSignal): Promise<void> {
    const unfit = (reason: string): Error =>
      new Error(
        `cannot use "${this.adminName}" as the standby's admin: ${reason}; name a superuser of the source in --connstr`,
      );
    const { is_superuser } = await admin
      .observe(signal, (session) => session.one<{ is_superuser: string }>('SHOW is_superuser'))
      .catch((error: unknown) => {
        signal.throwIfAborted();
        if (codeOf(error) === SQLSTATE.mayNotLogIn) throw unfit(messageOf(error));
        const advice = codeOf(error) === SQLSTATE.noSuchDatabase ? '; create it on the source' : '';
        throw new Error(`cannot connect to the standby: ${describeSqlError(error)}${advice}`);
      });
    if (is_superuser !== 'on') throw unfit('it is not a superuser');
  }
}
