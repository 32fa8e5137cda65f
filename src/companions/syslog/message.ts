import { hostname } from 'node:os';

export const FACILITIES = { local0: 16, local5: 21 } as const;
export const SEVERITIES = { critical: 2, error: 3, warning: 4, notice: 5, info: 6, debug: 7 } as const;

export interface SyslogMessage {
  facility: keyof typeof FACILITIES;
  severity: keyof typeof SEVERITIES;
  application?: string;
  text: string;
}

const HOST = hostname().replace(/[^!-~]/g, '') || '-';

/** One RFC 5424 message. A line break ends it, so those inside it are written as rsyslog writes them. */
export function formatSyslog({ facility, severity, application = '-', text }: SyslogMessage): string {
  const priority = FACILITIES[facility] * 8 + SEVERITIES[severity];
  const oneLine = text.replaceAll('\n', '#012').replaceAll('\r', '#015').replaceAll('\0', '#000');
  return `<${priority}>1 ${new Date().toISOString()} ${HOST} ${application} - - - ${oneLine}\n`;
}
