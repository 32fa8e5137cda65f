import { join, resolve } from 'node:path';
import { type Command, InvalidArgumentError, Option, type OptionValues } from 'commander';
import type { CompanionOptions } from '../companions/options.ts';
import { type HostAndPort, isPort, parseConnstring, parseHostAndPort } from '../spec/connstring.ts';
import { explain, messageOf } from '../system/errors.ts';
import { rememberSecret } from '../telemetry/secrets.ts';

interface CompanionFlags {
  remoteExtBaseUrl?: URL;
  cgroup: string;
  cgroupRoot: string;
  vmMonitorAddr: HostAndPort;
  filecacheConnstr?: string;
  resizeSwapOnBind?: boolean;
  setDiskQuotaForFs?: string;
  neonvmBinDir: string;
  tlsTimeout: number;
  pgbouncerIni?: string;
  pgbouncerPort: number;
  pgbouncerSocketDir: string;
  pgbouncerPidFile: string;
  localProxyConfig: string;
  localProxyPidFile: string;
  installedExtensionsCollectionInterval: number;
  dev?: boolean;
}

export function addCompanionFlags(command: Command): void {
  const monitorAddress = new Option('--vm-monitor-addr <host:port>', 'where the vm-monitor listens, under AUTOSCALING')
    .argParser(readAddress)
    .default({ host: '0.0.0.0', port: 10301 }, '0.0.0.0:10301');
  command
    .optionsGroup('Companions:')
    .option('-r, --remote-ext-base-url <url>', 'the store that remote extensions come from', readBaseUrl)
    .option('--tls-timeout <seconds>', 'how long to wait for a matching key and certificate', readSeconds, 60)
    .option('--pgbouncer-ini <file>', "pgbouncer's configuration (default: where Neon's images have it)")
    .option('--pgbouncer-port <port>', "the port of pgbouncer's console", readPort, 6432)
    .option('--pgbouncer-socket-dir <dir>', "the directory of pgbouncer's socket, under AUTOSCALING", '/tmp')
    .option('--pgbouncer-pid-file <file>', "pgbouncer's pid file", '/tmp/pgbouncer.pid')
    .option('--local-proxy-config <file>', "local_proxy's configuration", '/etc/local_proxy/config.json')
    .option('--local-proxy-pid-file <file>', "local_proxy's pid file", '/etc/local_proxy/pid')
    .option('--dev', 'leave pgbouncer and local_proxy running at termination')
    .addOption(monitorAddress)
    .option('--cgroup <name>', 'the cgroup for Postgres, under AUTOSCALING; empty for none', 'neon-postgres')
    .option('--cgroup-root <dir>', 'where cgroup v2 is mounted', '/sys/fs/cgroup')
    .option('--filecache-connstr <connstr>', 'how the vm-monitor reaches Postgres (default: as the admin)')
    .option('--resize-swap-on-bind', "resize the swap to the spec's swap_size_bytes before the start")
    .option('--set-disk-quota-for-fs <mount>', "set the spec's disk_quota_bytes on this file system before the start")
    .option('--neonvm-bin-dir <dir>', 'where resize-swap and set-disk-quota are', '/neonvm/bin')
    .option(
      '--installed-extensions-collection-interval <seconds>',
      'the least time between two counts of installed extensions',
      readSeconds,
      3600,
    );
}

export function companionOptions(values: OptionValues): CompanionOptions {
  const flags = values as CompanionFlags;
  const autoscaling = process.env.AUTOSCALING !== undefined;
  const usualIni = autoscaling ? '/etc/pgbouncer.ini' : '/var/db/postgres/pgbouncer/pgbouncer.ini';
  return {
    remoteExtBaseUrl: flags.remoteExtBaseUrl,
    buildTag: process.env.BUILD_TAG || 'latest',
    autoscaling,
    cgroupDirectory: flags.cgroup === '' ? undefined : join(resolve(flags.cgroupRoot), flags.cgroup),
    vmMonitorAddr: flags.vmMonitorAddr,
    filecacheConnstr: readFilecacheConnstr(flags.filecacheConnstr),
    resizeSwapOnBind: flags.resizeSwapOnBind ?? false,
    setDiskQuotaForFs: flags.setDiskQuotaForFs,
    neonvmBinDirectory: resolve(flags.neonvmBinDir),
    tlsTimeoutMs: flags.tlsTimeout * 1000,
    pgbouncer: {
      ini: flags.pgbouncerIni ?? usualIni,
      port: flags.pgbouncerPort,
      socketDirectory: resolve(flags.pgbouncerSocketDir),
      pidFile: flags.pgbouncerPidFile,
    },
    localProxy: { config: flags.localProxyConfig, pidFile: flags.localProxyPidFile },
    installedExtensionsCollectionIntervalSeconds: flags.installedExtensionsCollectionInterval,
    dev: flags.dev ?? false,
  };
}

/** Not left to commander, whose error would quote the password. */
function readFilecacheConnstr(text: string | undefined): CompanionOptions['filecacheConnstr'] {
  try {
    const connstring = text ? parseConnstring(text) : undefined;
    rememberSecret(connstring?.get('password'));
    return connstring;
  } catch (error) {
    throw explain('--filecache-connstr', error);
  }
}

function readBaseUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (!url || !/^https?:$/.test(url.protocol)) throw new InvalidArgumentError('It must be an http or https URL.');
  if (/[?#]/.test(text)) throw new InvalidArgumentError('It must not have a query string or a fragment.');
  url.pathname = url.pathname.replace(/\/*$/, '/');
  return url;
}

function readAddress(text: string): HostAndPort {
  try {
    return parseHostAndPort(text);
  } catch (error) {
    throw new InvalidArgumentError(`It ${messageOf(error)}.`);
  }
}

function readPort(text: string): number {
  if (!isPort(text)) throw new InvalidArgumentError('It must be a number from 1 to 65535.');
  return Number(text);
}

function readSeconds(text: string): number {
  if (!/^\d+(\.\d+)?$/.test(text)) throw new InvalidArgumentError('It must be a number of seconds.');
  return Number(text);
}
