import { MAINTENANCE_DATABASE } from '../../postgres/admin.ts';
import { quoteName, quoteText } from '../../postgres/quoting.ts';
import { CREATE_HEALTH_CHECK, WRITE_HEALTH_CHECK } from '../health-check.ts';
import type { MaintenanceDatabase } from '../read/snapshot.ts';
import { clusterStep, stepIn } from '../steps.ts';
import type { CatalogProfile, Step } from '../types.ts';
import type { Draft } from './draft.ts';
import { ensureExtension } from './extensions.ts';

function maintenanceDbExtensions({ preloadedLibraries, maintenanceDbExtensions }: CatalogProfile): string[] {
  return [...preloadedLibraries.filter((library) => library === 'pg_stat_statements'), ...maintenanceDbExtensions];
}

export function needsMaintenanceDatabase(profile: CatalogProfile): boolean {
  return (
    profile.flavour === 'neon' ||
    maintenanceDbExtensions(profile).length + Object.keys(profile.maintenanceDbSettings).length > 0
  );
}

/** What the agent itself needs in the maintenance database. */
export function planMaintenanceDatabase({ profile, snapshot: { maintenance } }: Draft): Step[] {
  if (!maintenance) return [];
  const steps = profile.flavour === 'neon' ? [...planNeonExtension(maintenance), ...planHealthCheck(maintenance)] : [];
  for (const name of maintenanceDbExtensions(profile)) {
    steps.push(
      ...ensureExtension(MAINTENANCE_DATABASE, { name, version: undefined, schema: undefined }, maintenance.extensions),
    );
  }
  for (const [name, value] of Object.entries(profile.maintenanceDbSettings)) {
    if (maintenance.settings.includes(`${name}=${value}`)) continue;
    const setting = `SET ${quoteName(name)} = ${quoteText(value)}`;
    steps.push(
      clusterStep(
        'alter_database',
        MAINTENANCE_DATABASE,
        [`ALTER DATABASE ${MAINTENANCE_DATABASE} ${setting}`],
        `: ${setting}`,
      ),
    );
  }
  return steps;
}

function planNeonExtension({ extensions, neonVersion }: MaintenanceDatabase): Step[] {
  const installed = extensions.find(({ name }) => name === 'neon');
  const createSchema = 'CREATE SCHEMA IF NOT EXISTS neon';
  if (!installed) {
    const create = 'CREATE EXTENSION IF NOT EXISTS neon SCHEMA neon';
    return [stepIn(MAINTENANCE_DATABASE, 'create_extension', 'neon', [createSchema, create])];
  }
  const sql: string[] = [];
  if (installed.schema !== 'neon') {
    // Early versions went into `public` and were marked as not relocatable, though they are.
    const allowMove = "UPDATE pg_extension SET extrelocatable = true WHERE extname = 'neon'";
    sql.push(createSchema, allowMove, 'ALTER EXTENSION neon SET SCHEMA neon');
  }
  if (installed.version !== neonVersion) sql.push('ALTER EXTENSION neon UPDATE');
  return sql.length > 0 ? [stepIn(MAINTENANCE_DATABASE, 'alter_extension', 'neon', sql)] : [];
}

function planHealthCheck({ hasHealthCheck, hasPublic }: MaintenanceDatabase): Step[] {
  if (hasHealthCheck || !hasPublic) return [];
  return [stepIn(MAINTENANCE_DATABASE, 'create_table', 'health_check', [CREATE_HEALTH_CHECK, WRITE_HEALTH_CHECK])];
}
