import { createInterface } from 'node:readline';
import { Writable } from 'node:stream';

/** Asks each question on standard error and shows nothing of the answers. Gives fewer if the user gives up. */
export async function askSecrets(questions: string[]): Promise<string[]> {
  const nowhere = new Writable({ write: (_chunk, _encoding, done) => done() });
  const terminal = createInterface({ input: process.stdin, output: nowhere, terminal: true, historySize: 0 });
  const lines = terminal[Symbol.asyncIterator]();
  const answers: string[] = [];
  for (const question of questions) {
    process.stderr.write(question);
    const line = await lines.next();
    process.stderr.write('\n');
    if (line.done) break;
    answers.push(line.value);
  }
  terminal.close();
  return answers;
}
