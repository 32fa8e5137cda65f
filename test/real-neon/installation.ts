import { existsSync } from 'node:fs';
import { join } from 'node:path';

const { NEON_BIN = '', POSTGRES_DISTRIB_DIR = '' } = process.env;

export const neonProgram = (name: string) => join(NEON_BIN, name);
export const neonPostgres = join(POSTGRES_DISTRIB_DIR, 'v17/bin/postgres');

export function whyNoNeon() {
  if (!NEON_BIN || !POSTGRES_DISTRIB_DIR)
    return "Neon is not installed; name its programs' directory in NEON_BIN, and the one with its v17 in POSTGRES_DISTRIB_DIR";
  const programs = [
    'neon_local',
    'pageserver',
    'safekeeper',
    'storage_controller',
    'storage_broker',
    'endpoint_storage',
  ];
  const missing = [...programs.map(neonProgram), neonPostgres].find((path) => !existsSync(path));
  return missing && `Neon's installation has no ${missing}`;
}
