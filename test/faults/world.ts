import { postgresUser } from '../support/machine.ts';
import type { Random } from './random.ts';

/** What differs from one installation to the next, chosen anew for each round. */
export class World {
  readonly initdb: { wal_segment_size_mb: number };
  readonly settings: Record<string, string>;
  readonly args: string[];

  constructor(random: Random) {
    const locale = random.pick([{}, { locale: 'C' }, { encoding: 'LATIN1', locale: 'C' }]);
    this.initdb = { wal_segment_size_mb: random.pick([1, 4, 16, 32]), ...locale };
    const collected = { logging_collector: 'on', log_destination: random.pick(['stderr', 'csvlog']) };
    this.settings = {
      timezone: random.pick(['UTC', 'Asia/Kolkata', 'America/St_Johns']),
      ...random.pick([{}, {}, { log_line_prefix: '%a %u ' }, collected]),
    };
    const user = postgresUser ? random.pick([[], [], ['--run-as=nobody']]) : [];
    this.args = [`--log-format=${random.pick(['json', 'pretty'])}`, ...user];
  }

  /** The spec as it is in this world. */
  dress(spec) {
    if (!spec?.storage) return spec;
    const storage = /^(local|import)$/.test(spec.storage.kind)
      ? { ...spec.storage, initdb: this.initdb }
      : spec.storage;
    return {
      ...spec,
      storage,
      cluster: { ...spec.cluster, settings: { ...this.settings, ...spec.cluster?.settings } },
    };
  }

  toString() {
    return JSON.stringify(this);
  }
}
