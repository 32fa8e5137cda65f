import { HOME_DATABASE } from '../../postgres/admin.ts';
import { quoteName, quoteText } from '../../postgres/quoting.ts';
import { CREATE_HEALTH_CHECK, WRITE_HEALTH_CHECK } from '../health-check.ts';
import type { Home } from '../read/snapshot.ts';
import { homeStep, stepIn } from '../steps.ts';
import type { CatalogProfile, Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { ensureExtension } from './extensions.ts';

function homeExtensions({ preloadedLibraries, homeExtensions }: CatalogProfile): string[] {
  return [...preloadedLibraries.filter((library) => library === 'pg_stat_statements'), ...homeExtensions];
}

export function hasHomeWork(profile: CatalogProfile): boolean {
  return profile.flavour === 'neon' || homeExtensions(profile).length + Object.keys(profile.homeSettings).length > 0;
}

/** What the agent itself needs in the home database. */
export function planHome({ profile, snapshot: { home } }: Draft): Step[] {
  if (!home) return [];
  const steps = profile.flavour === 'neon' ? [...planNeonExtension(home), ...planHealthCheck(home)] : [];
  for (const name of homeExtensions(profile)) {
    steps.push(...ensureExtension(HOME_DATABASE, { name, version: undefined, schema: undefined }, home.extensions));
  }
  for (const [name, value] of Object.entries(profile.homeSettings)) {
    if (home.settings.includes(`${name}=${value}`)) continue;
    const setting = `SET ${quoteName(name)} = ${quoteText(value)}`;
    steps.push(
      homeStep('alter_database', HOME_DATABASE, [`ALTER DATABASE ${HOME_DATABASE} ${setting}`], `: ${setting}`),
    );
  }
  return steps;
}

function planNeonExtension({ extensions, neonVersion }: Home): Step[] {
  const installed = extensions.find(({ name }) => name === 'neon');
  const createSchema = 'CREATE SCHEMA IF NOT EXISTS neon';
  if (!installed) {
    const create = 'CREATE EXTENSION IF NOT EXISTS neon SCHEMA neon';
    return [stepIn(HOME_DATABASE, 'create_extension', 'neon', [createSchema, create])];
  }
  const sql: string[] = [];
  if (installed.schema !== 'neon') {
    // Early versions went into `public` and were marked as not relocatable, though they are.
    const allowMove = "UPDATE pg_extension SET extrelocatable = true WHERE extname = 'neon'";
    sql.push(createSchema, allowMove, 'ALTER EXTENSION neon SET SCHEMA neon');
  }
  if (installed.version !== neonVersion) sql.push('ALTER EXTENSION neon UPDATE');
  return sql.length > 0 ? [stepIn(HOME_DATABASE, 'alter_extension', 'neon', sql)] : [];
}

function planHealthCheck({ hasHealthCheck, hasPublic }: Home): Step[] {
  if (hasHealthCheck || !hasPublic) return [];
  return [stepIn(HOME_DATABASE, 'create_table', 'health_check', [CREATE_HEALTH_CHECK, WRITE_HEALTH_CHECK])];
}
