import type { DatabaseSpec } from '../../spec/catalog-spec.ts';
import type { Problem } from '../../spec/problems.ts';
import type { Spec } from '../../spec/spec.ts';
import type { Role } from '../read/roles.ts';
import type { Database, Snapshot } from '../read/snapshot.ts';
import type { CatalogProfile } from '../types.ts';

export interface AdminFacts {
  name: string;
  usesPassword: boolean;
  serverVersion: number;
  /** At a start nobody is there to correct the spec, so what a database's owner has done must not stop it. */
  isStarting: boolean;
}

/** A plan in the making: what is wanted, what is there, and what is wrong so far. */
export class Draft {
  readonly spec: Spec;
  readonly profile: CatalogProfile;
  readonly admin: AdminFacts;
  readonly snapshot: Snapshot;
  /** What exists, under the name that it has once the delta operations have run. Its own `name` is today's. */
  readonly roles: Map<string, Role>;
  readonly databases: Map<string, Database>;
  readonly listedRoles: ReadonlySet<string>;
  readonly listedDatabases: ReadonlyMap<string, DatabaseSpec>;
  /** Whether the privileged role must exist, and is granted new databases. */
  readonly usesPrivilegedRole: boolean;
  /** Verifiers that are known not to be of an empty password, and that nothing else in Postgres would check. */
  readonly checkedVerifiers = new Set<string>();
  /** Any of these refuses the spec. */
  readonly problems: Problem[] = [];
  readonly warnings: Problem[] = [];

  constructor(spec: Spec, profile: CatalogProfile, admin: AdminFacts, snapshot: Snapshot) {
    this.spec = spec;
    this.profile = profile;
    this.admin = admin;
    this.snapshot = snapshot;
    this.roles = new Map(snapshot.roles.map((role) => [role.name, role]));
    this.databases = new Map(snapshot.databases.map((database) => [database.name, database]));
    this.listedRoles = new Set(spec.roles.map(({ name }) => name));
    this.listedDatabases = new Map(spec.databases.map((database) => [database.name, database]));
    this.usesPrivilegedRole =
      profile.flavour === 'neon' ||
      spec.roles.some(({ privileged, inRoles }) => privileged || inRoles.includes(profile.privilegedRole));
  }

  get isExact(): boolean {
    return this.spec.reconcile === 'exact';
  }

  /** For what a database's owner can put in the way. */
  obstruct(path: string, message: string): void {
    (this.admin.isStarting ? this.warnings : this.problems).push({ path, message });
  }

  refuse(path: string, message: string): void {
    this.problems.push({ path, message });
  }

  warn(path: string, message: string): void {
    this.warnings.push({ path, message });
  }

  willHaveRole(name: string): boolean {
    const isPrivilegedRole = this.usesPrivilegedRole && name === this.profile.privilegedRole;
    return this.roles.has(name) || this.listedRoles.has(name) || isPrivilegedRole;
  }

  willAllowConnections(database: string): boolean {
    const listed = this.listedDatabases.get(database);
    const wanted = listed?.allowConnections ?? (listed && this.isExact && database !== 'template0' ? true : undefined);
    return wanted ?? this.databases.get(database)?.allowConnections ?? true;
  }
}
