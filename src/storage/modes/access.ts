import { currentOsUser, type OsUser } from '../../system/os-user.ts';

/** The text of an adopted cluster's own pg_hba.conf and pg_ident.conf. */
export interface OriginalAccess {
  rules: string;
  identities: string;
}

export interface AccessNeeds {
  original: OriginalAccess | undefined;
  admin: string;
  /** Whether Postgres also listens on sockets in directories that others can enter. */
  sharesSockets: boolean;
  /** The user that `--connstr` names for TCP without a password. */
  trustedOnLoopback: string | undefined;
  specRules: string[];
  postgresUser: OsUser | undefined;
}

const HEADER = '# Written by compute-agent. Edits are lost: add rules with cluster.pg_hba in the spec.';

/** In quotes, a name is never a keyword such as `all`. */
const token = (name: string): string => `"${name.replaceAll('"', '""')}"`;

/** pg_hba.conf and pg_ident.conf. The method `md5` uses SCRAM for every role that has a SCRAM verifier. */
export function accessFiles(needs: AccessNeeds): Record<string, string> {
  const { admin, sharesSockets, trustedOnLoopback, specRules, postgresUser, original } = needs;
  // A rule cannot name a socket, so with shared ones it is the user's identity that lets the agent in.
  const local = sharesSockets ? 'md5' : 'trust';
  const rules = [
    `local all ${token(admin)} ${sharesSockets ? 'peer map=compute_agent' : 'trust'}`,
    ...(trustedOnLoopback
      ? ['127.0.0.1/32', '::1/128'].map((net) => `host all ${token(trustedOnLoopback)} ${net} trust`)
      : []),
    ...specRules,
    ...(original
      ? [original.rules]
      : [
          `local all all ${local}`,
          `local replication all ${local}`,
          'host all all all md5',
          'host replication all all md5',
        ]),
  ];
  const osUsers = sharesSockets ? [currentOsUser().name, ...(postgresUser ? [postgresUser.name] : [])] : [];
  const identities = osUsers.map((name) => `compute_agent ${token(name)} ${token(admin)}`);
  return {
    'pg_hba.conf': [HEADER, ...rules, ''].join('\n'),
    'pg_ident.conf': [HEADER, ...identities, original?.identities ?? ''].join('\n'),
  };
}

/** The value of `unix_socket_directories`. */
export function formatDirectories(directories: string[]): string {
  return directories.map((path) => (/[\s,"]/.test(path) ? `"${path.replaceAll('"', '""')}"` : path)).join(',');
}
