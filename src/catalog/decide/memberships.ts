import { quoteName } from '../../postgres/quoting.ts';
import { shown } from '../../spec/problems.ts';
import type { Snapshot } from '../read/snapshot.ts';
import { block, clusterStep } from '../steps.ts';
import type { Step } from '../types.ts';
import type { Draft } from './draft.ts';

/** The OID of a role that exists, which no rename changes, or the name of one that does not yet. */
type RoleKey = number | string;

interface Link {
  member: RoleKey;
  group: RoleKey;
  /** Set if the spec asks for it in `in_roles`. */
  asked?: { role: string; group: string; path: string };
}

export function planMemberships(draft: Draft): Step[] {
  const surplus = surplusMemberships(draft);
  // From Postgres 16 a membership goes with that of its grantor.
  const lost = new Set(surplus.map(([member, group]) => String([member, group])));
  const usable = draft.snapshot.memberships.filter(
    ([, group, isUsable, grantor]) => isUsable && !lost.has(String([grantor, group])),
  );
  const held = new Set(usable.map(([member, group]) => String([member, group])));
  const steps = draft.spec.roles.flatMap(({ name, inRoles, privileged, flags }) => {
    if (inRoles.length === 0) return [];
    const member = draft.roles.get(name);
    const isHeld = (group: string): boolean =>
      member
        ? held.has(String([member.oid, draft.roles.get(group)?.oid]))
        : privileged && group === draft.profile.privilegedRole;
    // Spelt out, or Postgres would leave a membership that exists in name only as it is.
    const inherits = flags.INHERIT ?? member?.INHERIT ?? true;
    const options = draft.admin.serverVersion >= 16 ? ` WITH SET true, INHERIT ${String(inherits)}` : '';
    return [...new Set(inRoles)]
      .filter((group) => !isHeld(group))
      .map((group) => {
        const to = ` to ${quoteName(name)}`;
        return clusterStep('grant_role', group, [`GRANT ${quoteName(group)} TO ${quoteName(name)}${options}`], to);
      });
  });
  if (steps.length > 0) refuseCircle(draft, lost);
  return [...planRevocations(draft, surplus), ...steps];
}

type Membership = Snapshot['memberships'][number];

function surplusMemberships({ isExact, spec, roles, profile, snapshot }: Draft): Membership[] {
  if (!isExact) return [];
  const allowed = new Map<number | undefined, (number | undefined)[]>();
  for (const { name, inRoles, privileged } of spec.roles.filter((role) => role.name !== profile.privilegedRole)) {
    const groups = privileged ? [...inRoles, profile.privilegedRole] : inRoles;
    allowed.set(
      roles.get(name)?.oid,
      groups.map((group) => roles.get(group)?.oid),
    );
  }
  return snapshot.memberships.filter(([member, group]) => allowed.get(member)?.includes(group) === false);
}

function planRevocations(draft: Draft, surplus: Membership[]): Step[] {
  if (surplus.length === 0) return [];
  const names = new Map([...draft.roles].map(([name, { oid }]) => [oid, name]));
  return surplus.flatMap(([memberOid, groupOid, , grantorOid]) => {
    const [member, group] = [names.get(memberOid), names.get(groupOid)];
    // A group that is being deleted takes its members with it.
    if (member === undefined || group === undefined) return [];
    const from = ` from ${quoteName(member)}`;
    const grantedBy = block(
      `BEGIN EXECUTE format('REVOKE %s FROM %s GRANTED BY %s CASCADE', ${groupOid}::regrole, ${memberOid}::regrole, ${grantorOid}::regrole); END`,
    );
    const sql = draft.admin.serverVersion >= 16 ? grantedBy : `REVOKE ${quoteName(group)} FROM ${quoteName(member)}`;
    return clusterStep('revoke_role', group, [sql], from);
  });
}

function refuseCircle(draft: Draft, lost: Set<string>): void {
  const links = linksOnceApplied(draft).filter(({ member, group }) => !lost.has(String([member, group])));
  const asked = findCircle(links).findLast((link) => link.asked)?.asked;
  if (!asked) return;
  const [role, group] = [shown(asked.role), shown(asked.group)];
  draft.refuse(asked.path, `role ${role} cannot join ${group}, which is or would be a member of ${role}`);
}

/** A role that is to be deleted counts too, since that comes after the grants. */
function linksOnceApplied(draft: Draft): Link[] {
  const { privilegedRole } = draft.profile;
  const keyOf = (name: string): RoleKey => draft.roles.get(name)?.oid ?? name;
  const links: Link[] = draft.snapshot.memberships.map(([member, group]) => ({ member, group }));
  draft.spec.roles.forEach(({ name, inRoles, privileged }, index) => {
    const member = keyOf(name);
    const joinsWhenCreated = privileged && !draft.roles.has(name) && name !== privilegedRole;
    if (joinsWhenCreated) links.push({ member, group: keyOf(privilegedRole) });
    inRoles.forEach((group, position) => {
      const path = `cluster.roles[${index}].in_roles[${position}]`;
      links.push({ member, group: keyOf(group), asked: { role: name, group, path } });
    });
  });
  return links;
}

/** The links of one circle, or none. Without recursion, as a chain may be as long as the list of roles. */
function findCircle(links: Link[]): Link[] {
  const untried = new Map<RoleKey, Link[]>();
  for (const link of links.toReversed()) {
    const siblings = untried.get(link.member) ?? [];
    untried.set(link.member, siblings);
    siblings.push(link);
  }
  for (const start of untried.keys()) {
    const trail: Link[] = [];
    const onTrail = new Set([start]);
    while (onTrail.size > 0) {
      const role = trail.at(-1)?.group ?? start;
      const next = untried.get(role)?.pop();
      if (!next) {
        onTrail.delete(role);
        trail.pop();
        continue;
      }
      trail.push(next);
      if (onTrail.has(next.group)) return trail.slice(trail.findIndex(({ member }) => member === next.group));
      onTrail.add(next.group);
    }
  }
  return [];
}
