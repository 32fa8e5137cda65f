import { existsSync, readFileSync, realpathSync } from 'node:fs';
import { AgentClient } from '../../api/client.ts';
import { findLocalAgents, type LocalAgent } from '../../api/local-agents.ts';
import { messageOf } from '../../system/errors.ts';
import { CommandError, EXIT } from './exit-codes.ts';
import type { OutputFlags } from './outcome.ts';

export interface AgentFlags extends OutputFlags {
  url?: string;
  tokenFile?: string;
  pgdata?: string;
  timeout?: number;
}

/** A client for the agent that the flags name, or else for the only one that this user runs. */
export function findAgent(flags: AgentFlags): AgentClient {
  const url = flags.url === undefined ? onlyLocalAgent(flags.pgdata).url : checkUrl(flags.url);
  const tokenFile = flags.tokenFile ?? localTokenFile(url);
  return new AgentClient({ url, token: readToken(tokenFile), timeoutMs: flags.timeout && flags.timeout * 1000 });
}

function checkUrl(url: string): string {
  if (/^https?:\/\//i.test(url) && URL.canParse(url)) return url;
  throw new CommandError(EXIT.badInput, '--url must be an http or https URL, such as http://127.0.0.1:3080');
}

function onlyLocalAgent(pgdata: string | undefined): LocalAgent {
  const real = (path: string): string => (existsSync(path) ? realpathSync(path) : path);
  const agents = findLocalAgents().filter((agent) => pgdata === undefined || real(agent.pgdata) === real(pgdata));
  const [only, ...others] = agents;
  if (!only) {
    const where = pgdata === undefined ? '' : ` on ${pgdata}`;
    throw new CommandError(
      EXIT.noAgent,
      `this user runs no agent${where}; to reach another, give --url and --token-file`,
    );
  }
  if (others.length === 0) return only;
  const choices = agents.map((agent) => `\n  --url ${agent.url}  or  -D ${agent.pgdata}`).join('');
  throw new CommandError(EXIT.badInput, `${agents.length} agents are running; pick one:${choices}`);
}

/** A token that was found, and not given, goes only to the agent that it belongs to. */
function localTokenFile(url: string): string {
  const origin = (text: string): string => new URL(text).origin.replace('//localhost:', '//127.0.0.1:');
  const agent = findLocalAgents().find((local) => origin(local.url) === origin(url));
  if (agent?.tokenFile) return agent.tokenFile;
  const reason = agent ? 'takes only JSON Web Tokens' : 'is not an agent that this user runs on this machine';
  throw new CommandError(EXIT.badInput, `${origin(url)} ${reason}; give its token with --token-file`);
}

function readToken(file: string): string {
  try {
    const token = readFileSync(file, 'utf8').trim();
    if (/^[!-~]+$/.test(token)) return token;
    throw new Error('it must hold one token and nothing else');
  } catch (error) {
    throw new CommandError(EXIT.badInput, `cannot use the token file ${file}: ${messageOf(error)}`);
  }
}
