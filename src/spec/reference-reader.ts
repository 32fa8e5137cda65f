import { readFileSync, realpathSync } from 'node:fs';
import { resolve } from 'node:path';
import { codeOf, messageOf } from '../system/errors.ts';
import { withPinnedFile } from '../system/pinned-files.ts';
import { withholdVariable } from '../telemetry/secrets.ts';
import { LIMITS } from './limits.ts';
import { type Problem, shown } from './problems.ts';
import type { PasswordReference, References } from './references.ts';
import { decodeText } from './text-encoding.ts';

const LONGEST_PASSWORD_BYTES = 65_536;

/** What a spec may name. */
export interface ReferenceAccess {
  /** Where relative paths start. */
  base: string;
  /** Undefined for the agent's own config file, which may name anything. */
  allowed: { directories: string[]; variables: string[] } | undefined;
}

interface FileRead {
  name: string;
  isPassword: boolean;
  text: string;
}

/** Reads the files and variables that one spec names. No problem that it reports shows what they hold. */
export class ReferenceReader implements References {
  readonly problems: Problem[] = [];
  readonly #access: ReferenceAccess;
  readonly #files: FileRead[] = [];
  #bytesLeft: number = LIMITS.documentBytes;

  constructor(access: ReferenceAccess) {
    this.#access = access;
  }

  password({ password_file: file, password_env: variable }: PasswordReference, path: string): string | undefined {
    return this.#reporting(`${path}.${file ? 'password_file' : 'password_env'}`, () => {
      if (file && variable) throw new Error('password_env is given too; keep one of them');
      if (file) return passwordIn(this.#take(file, true), shown(file));
      return variable ? passwordIn(this.#readVariable(variable), `the variable ${variable}`) : undefined;
    });
  }

  file(name: string, path: string): string | undefined {
    return this.#reporting(path, () => this.#take(name, false));
  }

  get hasPasswordFiles(): boolean {
    return this.#files.some(({ isPassword }) => isPassword);
  }

  hasChanged(which: 'any file' | 'a password'): boolean {
    return this.#files.some(({ name, isPassword, text }) => {
      if (which === 'a password' && !isPassword) return false;
      try {
        return this.#readFile(name, LIMITS.documentBytes) !== text;
      } catch {
        return true;
      }
    });
  }

  #reporting(path: string, read: () => string | undefined): string | undefined {
    try {
      return read();
    } catch (error) {
      this.problems.push({ path, message: messageOf(error) });
      return undefined;
    }
  }

  #take(name: string, isPassword: boolean): string {
    const text = this.#readFile(name, isPassword ? LONGEST_PASSWORD_BYTES : LIMITS.documentBytes);
    this.#bytesLeft -= Buffer.byteLength(text);
    if (this.#bytesLeft < 0) throw new Error('the files that the spec names are over the limit of 16 MiB in all');
    this.#files.push({ name, isPassword, text });
    return text;
  }

  #readFile(name: string, mostBytes: number): string {
    const path = resolve(this.#access.base, name);
    // The same words whether or not the file exists, which is not the sender's to know.
    const notAllowed = new Error(`${shown(name)} is not inside a directory that --allow-spec-dir names`);
    const isInside = this.#isAllowed(path);
    try {
      return withPinnedFile(path, (file) => {
        if (!this.#isAllowed(file.realPath())) throw notAllowed;
        if (!file.stats.isFile()) throw new Error('it is not a regular file');
        if (file.stats.size > mostBytes) throw new Error(`it is over the limit of ${mostBytes >> 10} KiB`);
        return decodeText(readFileSync(file.path));
      });
    } catch (error) {
      if (error === notAllowed || !isInside) throw notAllowed;
      const reason = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
      throw new Error(`cannot read ${path}: ${reason}`, { cause: error });
    }
  }

  #isAllowed(path: string): boolean {
    const holds = (directory: string): boolean => path.startsWith(directory.replace(/\/?$/, '/'));
    return this.#access.allowed?.directories.some((given) => holds(given) || holds(realDirectory(given))) ?? true;
  }

  #readVariable(name: string): string {
    if (this.#access.allowed && !this.#access.allowed.variables.includes(name)) {
      throw new Error(`${name} is not a variable that --allow-spec-env names`);
    }
    withholdVariable(name);
    const value = Object.hasOwn(process.env, name) ? process.env[name] : undefined;
    if (value === undefined) throw new Error(`the variable ${name} is not set in the agent's environment`);
    return value;
  }
}

/** Asked each time: the directory may be a link that is swapped when its secrets are rotated. */
function realDirectory(path: string): string {
  try {
    return realpathSync(path);
  } catch {
    return path;
  }
}

/** `echo` and editors end a file with a line break, which is no part of the password. */
function passwordIn(text: string, source: string): string {
  const [password = '', ...laterLines] = text.split(/[\r\n]/);
  if (laterLines.some(Boolean)) throw new Error(`${source} has several lines; it must hold the password alone`);
  if (password === '') throw new Error(`${source} is empty`);
  if (password.includes('\0')) throw new Error(`${source} has a NUL character`);
  return password;
}
