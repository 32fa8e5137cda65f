import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'vitest';
import { systemProgram } from '../companions/support/programs.ts';
import { available } from '../support/available.ts';
import { testPostgres } from '../support/machine.ts';
import { neonForTest } from '../support/neon/for-test.ts';
import { followGuide, neonEndpoint, ROOT } from './recipe.ts';

const [NEEDS_PGBACKREST, NEEDS_NEON] = ['backup-and-restore.md', 'replace-compute-ctl.md'];
const others = readdirSync(join(ROOT, 'docs/guides')).filter((name) => ![NEEDS_PGBACKREST, NEEDS_NEON].includes(name));

describe.runIf(available('psql and curl', testPostgres.program('psql') && systemProgram('curl')))(
  'runs as written:',
  () => {
    test.each(others)('%s', (name) => followGuide(name));

    test.runIf(available('pgBackRest', systemProgram('pgbackrest')))(NEEDS_PGBACKREST, () =>
      followGuide(NEEDS_PGBACKREST),
    );

    test(NEEDS_NEON, async () => {
      const neon = await neonForTest();
      await followGuide(NEEDS_NEON, neonEndpoint(neon.spec(), neon.pgbin));
    });
  },
);
