import aws4 from 'aws4';
import { PermanentError } from './errors.ts';

export interface AwsRequest {
  service: 's3' | 'kms';
  method: string;
  url: URL;
  headers?: Record<string, string>;
  body?: string | Buffer;
}

type Environment = Record<string, string | undefined>;

/** Where AWS, or a service like it, is and who we are there. From the usual variables, and from nowhere else. */
export class Aws {
  readonly region: string;
  readonly #environment: Environment;
  readonly #credentials: aws4.Credentials | undefined;

  constructor(environment: Environment = process.env) {
    const { AWS_ACCESS_KEY_ID: accessKeyId, AWS_SECRET_ACCESS_KEY: secretAccessKey } = environment;
    if (Boolean(accessKeyId) !== Boolean(secretAccessKey)) {
      throw new PermanentError('only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both');
    }
    const sessionToken = environment.AWS_SESSION_TOKEN || undefined;
    this.#credentials = accessKeyId && secretAccessKey ? { accessKeyId, secretAccessKey, sessionToken } : undefined;
    this.#environment = environment;
    this.region = environment.AWS_REGION || environment.AWS_DEFAULT_REGION || 'us-east-1';
  }

  get hasCredentials(): boolean {
    return this.#credentials !== undefined;
  }

  serviceUrl(service: AwsRequest['service']): URL {
    const domain = this.region.startsWith('cn-') ? 'amazonaws.com.cn' : 'amazonaws.com';
    return this.#givenEndpoint(service) ?? new URL(`https://${service}.${this.region}.${domain}`);
  }

  /** `key` is as it stands in the bucket, with no escapes. */
  objectUrl(bucket: string, key: string): URL {
    const url = this.serviceUrl('s3');
    // AWS's certificate covers only one more label, and other servers seldom have a name for each bucket.
    const isInHostname = !this.#givenEndpoint('s3') && /^[a-z0-9-]+$/.test(bucket);
    if (isInHostname) url.hostname = `${bucket}.${url.hostname}`;
    const parts = [...(isInHostname ? [] : [bucket]), ...key.split('/')];
    url.pathname = [url.pathname.replace(/\/$/, ''), ...parts.map(encodeURIComponent)].join('/');
    return url;
  }

  /** The headers to send. Without credentials they are unsigned, which a public bucket accepts. */
  sign({ service, method, url, headers = {}, body }: AwsRequest): Record<string, string> {
    if (!this.#credentials) return headers;
    const request = { service, method, body, region: this.region, host: url.host, path: url.pathname + url.search };
    return aws4.sign({ ...request, headers: { ...headers } }, this.#credentials).headers as Record<string, string>;
  }

  #givenEndpoint(service: AwsRequest['service']): URL | undefined {
    const name = [`AWS_ENDPOINT_URL_${service.toUpperCase()}`, 'AWS_ENDPOINT_URL'].find((n) => this.#environment[n]);
    if (name === undefined) return undefined;
    const endpoint = this.#environment[name] ?? '';
    if (/^https?:\/\//.test(endpoint) && URL.canParse(endpoint)) return new URL(endpoint);
    throw new PermanentError(`${name} must be an http or https URL`);
  }
}
