import type { IncomingMessage } from 'node:http';
import { Aws } from '../../../system/aws.ts';
import { readBody, sendRequest } from '../../../system/http-request.ts';
import { ForbiddenError, type Store } from './archive-file.ts';
import { isAnswer, openRemoteFile, refusalWith } from './remote-file.ts';

const LONGEST_ERROR_BYTES = 1 << 20;
const CHECK_KEYS = 'check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and AWS_SESSION_TOKEN';
const ADVICE: Record<string, string | undefined> = {
  InvalidAccessKeyId: CHECK_KEYS,
  SignatureDoesNotMatch: CHECK_KEYS,
  ExpiredToken: CHECK_KEYS,
  AuthorizationHeaderMalformed: 'check AWS_REGION',
  NoSuchBucket: "check the bucket's name and AWS_ENDPOINT_URL",
  RequestTimeTooSkewed: "set this machine's clock",
  InvalidObjectState: 'restore it from the archive tier first',
};

/** `s3://bucket/key`, where the key is as it stands in the bucket, like the AWS command line takes it. */
export function s3Store(address: string, idleTimeoutMs: number, signal: AbortSignal): Store {
  const [bucket = '', ...keyParts] = address.slice('s3://'.length).split('/');
  const key = keyParts.join('/');
  const aws = new Aws();
  const get = async (url: URL, conditions: Record<string, string>): Promise<IncomingMessage | undefined> => {
    const headers = aws.sign({ service: 's3', method: 'GET', url, headers: conditions });
    const response = await sendRequest({ url, headers, idleTimeoutMs, signal });
    // An error before the body is read is kept by the stream, and thrown to its reader.
    response.on('error', () => undefined);
    if (isAnswer(response)) return response;
    const code = /<Code>(\w+)</.exec((await readBody(response, LONGEST_ERROR_BYTES)).toString())?.[1];
    if (response.statusCode === 404 && code !== 'NoSuchBucket') return undefined;
    throw refusal(aws, url, response, code);
  };
  return {
    name: address,
    isDirectory: key === '' || key.endsWith('/'),
    open: (member) => openRemoteFile((conditions) => get(aws.objectUrl(bucket, key + member), conditions), signal),
  };
}

function refusal(aws: Aws, url: URL, { statusCode = 0, headers }: IncomingMessage, code = 'without a reason'): Error {
  const answer = `${url.host} answered ${statusCode} ${code}`;
  const region = headers['x-amz-bucket-region'];
  if (code === 'AccessDenied') {
    const advice = aws.hasCredentials
      ? 'check the key, and that these credentials may get it'
      : 'set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY';
    return new ForbiddenError(`${answer}; ${advice}`);
  }
  const advice = typeof region === 'string' && region !== aws.region ? `set AWS_REGION to ${region}` : ADVICE[code];
  return refusalWith(statusCode, advice ? `${answer}; ${advice}` : answer);
}
