import { quoteName } from '../../postgres/quoting.ts';
import { shown } from '../../spec/problems.ts';
import { clusterStep } from '../steps.ts';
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
  const usable = draft.snapshot.memberships.filter(([, , isUsable]) => isUsable);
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
  if (steps.length > 0) refuseCircle(draft);
  return steps;
}

function refuseCircle(draft: Draft): void {
  const asked = findCircle(linksOnceApplied(draft)).findLast((link) => link.asked)?.asked;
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
