import { type Collector, SyslogConnection } from '../syslog/connection.ts';
import { formatSyslog } from '../syslog/message.ts';
import type { AuditDirectory, AuditLabels } from './audit-directory.ts';

/** Also the most that is sent twice after a failure. */
const BYTES_PER_CONNECTION = 8 << 20;

/** Sends every whole record that the collector does not have yet. */
export async function shipRecords(directory: AuditDirectory, collector: Collector, signal: AbortSignal): Promise<void> {
  while ((await shipOneLoad(directory, collector, signal)) >= BYTES_PER_CONNECTION) signal.throwIfAborted();
}

/** The ledger moves only after the collector has closed the connection cleanly. Returns the bytes sent. */
async function shipOneLoad(directory: AuditDirectory, collector: Collector, signal: AbortSignal): Promise<number> {
  const offsets = new Map<string, number>();
  let connection: SyslogConnection | undefined;
  let total = 0;
  try {
    for (const file of directory.files()) {
      for (let offset = file.sent; offset < file.size && total < BYTES_PER_CONNECTION;) {
        const records = directory.read(file, offset);
        if (records.length === 0) break;
        connection ??= await SyslogConnection.open(collector, signal);
        await connection.send(records.map((record) => messageFor(record, directory.labels)).join(''), signal);
        const bytes = records.reduce((sum, record) => sum + record.length, 0);
        total += bytes;
        offsets.set(file.name, (offset += bytes));
      }
    }
    if (!connection) return 0;
    await connection.finish(signal);
    directory.markSent(offsets);
    return total;
  } finally {
    connection?.destroy();
  }
}

/** Not masked: an audit trail must say exactly what ran, and pgaudit itself leaves out the passwords of roles. */
function messageFor(record: Buffer, labels: AuditLabels): string {
  const text = JSON.stringify({ ...labels, msg: record.toString().replace(/\n$/, '') });
  return formatSyslog({ facility: 'local5', severity: 'info', text });
}
