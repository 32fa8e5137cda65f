import type { OwnTable } from './read/own-table.ts';

export const HEALTH_CHECK: OwnTable = { schema: 'public', name: 'health_check', columns: ['id', 'updated_at'] };

export const CREATE_HEALTH_CHECK =
  'CREATE TABLE public.health_check (id integer PRIMARY KEY, updated_at timestamptz DEFAULT now())';

export const WRITE_HEALTH_CHECK = `INSERT INTO public.health_check (id, updated_at) VALUES (1, now())
  ON CONFLICT (id) DO UPDATE SET updated_at = excluded.updated_at`;
