import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchDirectory } from '../../support/machine.ts';
import { linesOf, runBeside, systemProgram } from './programs.ts';

export const rsyslogd = systemProgram('rsyslogd');

/** Debian's rsyslog on a port of loopback. `messages` are as it parsed them. */
export function startRsyslog(port: number) {
  const directory = scratchDirectory();
  const [config, output] = [join(directory, 'rsyslog.conf'), join(directory, 'received')];
  const fields = '%protocol-version% %syslogfacility-text%.%syslogseverity-text% %app-name% %msg%';
  writeFileSync(
    config,
    `global(workDirectory="${directory}" maxMessageSize="1m")
     module(load="imtcp")
     template(name="parsed" type="string" string="${fields}\\n")
     ruleset(name="remote") { action(type="omfile" file="${output}" template="parsed") }
     input(type="imtcp" address="127.0.0.1" port="${port}" ruleset="remote")
     action(type="omfile" file="${join(directory, 'own')}")\n`,
  );
  runBeside(rsyslogd, ['-n', '-f', config, '-i', join(directory, 'pid')]);
  return {
    messages: () =>
      linesOf(output).map((line) => {
        const [version, priority, application, ...words] = line.split(' ');
        return { version, priority, application, text: words.join(' ') };
      }),
  };
}
