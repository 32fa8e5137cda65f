import { quoteName } from '../../postgres/quoting.ts';
import type { DatabaseSpec } from '../../spec/catalog-spec.ts';
import { grantChangesSql, type GrantRules } from '../grant-rules.ts';
import type { GrantChange } from '../read/contents.ts';
import { quotedBlock, stepIn } from '../steps.ts';
import type { Step } from '../types.ts';
import type { Draft } from './draft.ts';

/** Undefined if the spec says nothing of this database's grants. */
export function grantRulesOf(draft: Draft, { owner, schemas = [], grants = [] }: DatabaseSpec): GrantRules | undefined {
  const isAgents = (name: string): boolean => name === draft.admin.name || name === draft.profile.privilegedRole;
  const exactFor = draft.isExact ? [...draft.listedRoles].filter((name) => !isAgents(name)) : [];
  if (grants.length + exactFor.length === 0) return undefined;
  return { grants, exactFor, creators: [...new Set([owner, ...schemas.flatMap((schema) => schema.owner ?? [])])] };
}

/** `changes` are undefined where earlier steps change what there is to grant. */
export function planGrants(draft: Draft, wanted: DatabaseSpec, changes: GrantChange[] | undefined): Step[] {
  const rules = grantRulesOf(draft, wanted);
  if (!rules) return [];
  const mayLack = (role: string): boolean =>
    !changes || !draft.roles.has(role) || changes.some((change) => change.isGrant && change.role === role);
  const gains = rules.grants
    .filter(({ role }) => role !== wanted.owner && mayLack(role))
    .map(({ role, access }) => `${access} for ${quoteName(role)}`);
  const losses = (changes ?? [])
    .filter(({ isGrant }) => !isGrant)
    .map(({ role }) => `nothing more for ${quoteName(role)}`);
  const parts = [...gains, ...losses];
  if (parts.length === 0 && changes?.length === 0) return [];
  const query = grantChangesSql(rules, draft.admin.serverVersion);
  // Revoking comes first, since it can take a right that then has to be granted again.
  const sql = quotedBlock(`
    DECLARE
      grants boolean;
      change text;
    BEGIN
      FOREACH grants IN ARRAY ARRAY[false, true] LOOP
        FOR change IN SELECT statement FROM (${query}) pending WHERE "isGrant" = grants LOOP EXECUTE change; END LOOP;
      END LOOP;
    END`);
  const step = stepIn(wanted.name, 'set_privileges', wanted.name, [sql]);
  return [
    {
      ...step,
      description: `set the privileges in database ${quoteName(wanted.name)}: ${parts.join(', ') || 'as the spec has them'}`,
    },
  ];
}
