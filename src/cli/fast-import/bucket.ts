import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { InvalidArgumentError } from 'commander';
import { inParallel } from '../../catalog/in-parallel.ts';
import { Aws } from '../../system/aws.ts';
import { log } from '../../telemetry/log.ts';
import { callAws } from './aws-call.ts';

const UPLOADS_AT_ONCE = 10;

export interface S3Prefix {
  bucket: string;
  key: string;
}

export function parseS3Prefix(text: string): S3Prefix {
  const [, bucket, key] = /^s3:\/\/([\w.-]+)\/(.*)$/s.exec(text) ?? [];
  if (bucket === undefined || key === undefined) throw new InvalidArgumentError('It must be s3://bucket/prefix.');
  return { bucket, key };
}

/** The objects under one prefix. */
export class Bucket {
  readonly aws = new Aws();
  readonly #prefix: S3Prefix;

  constructor(prefix: S3Prefix) {
    if (!this.aws.hasCredentials) throw new Error('--s3-prefix needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY');
    this.#prefix = prefix;
  }

  download(name: string, signal: AbortSignal): Promise<Buffer> {
    return callAws(this.aws, { service: 's3', method: 'GET', url: this.#urlOf(name) }, signal);
  }

  async upload(name: string, content: { file: string } | { body: string }, signal: AbortSignal): Promise<void> {
    const headers = { 'Content-Type': 'application/octet-stream' };
    await callAws(this.aws, { service: 's3', method: 'PUT', url: this.#urlOf(name), headers, ...content }, signal);
  }

  /** S3 has no empty directories and no links. */
  async uploadDirectory(name: string, directory: string, signal: AbortSignal): Promise<void> {
    const paths = [...filesIn(directory, '')];
    log.info({ files: paths.length }, `uploading ${name}`);
    await inParallel(paths, UPLOADS_AT_ONCE, (path) =>
      this.upload(`${name}/${path}`, { file: join(directory, path) }, signal),
    );
  }

  #urlOf(name: string): URL {
    return this.aws.objectUrl(this.#prefix.bucket, `${this.#prefix.key}/${name}`);
  }
}

function* filesIn(root: string, directory: string): Generator<string> {
  for (const entry of readdirSync(join(root, directory), { withFileTypes: true })) {
    const path = join(directory, entry.name);
    if (entry.isDirectory()) yield* filesIn(root, path);
    else if (entry.isFile()) yield path;
    else log.warn(`${path} is not a plain file, and is not uploaded`);
  }
}
