const PROTOCOL_3_0 = 3 << 16;
const TLS_REQUEST_CODE = 80_877_103;

function int32(value: number): Buffer {
  const bytes = Buffer.alloc(4);
  bytes.writeInt32BE(value);
  return bytes;
}

function text(value: string): Buffer {
  // It would end the text early, and what follows would be read as another field.
  if (value.includes('\0')) throw new Error('a text with a NUL character cannot be sent to a server');
  return Buffer.from(`${value}\0`);
}

/** The two messages that open a connection have no type. */
function message(type: string, ...parts: Uint8Array[]): Buffer {
  const size = parts.reduce((sum, part) => sum + part.length, 4);
  return Buffer.concat([Buffer.from(type), int32(size), ...parts]);
}

export const frontend = {
  tlsRequest: (): Buffer => message('', int32(TLS_REQUEST_CODE)),
  startup: (parameters: Record<string, string>): Buffer =>
    message('', int32(PROTOCOL_3_0), ...Object.entries(parameters).flat().map(text), text('')),
  password: (password: string): Buffer => message('p', text(password)),
  saslStart: (mechanism: string, response: string): Buffer =>
    message('p', text(mechanism), int32(Buffer.byteLength(response)), Buffer.from(response)),
  saslResponse: (response: string): Buffer => message('p', Buffer.from(response)),
  query: (sql: string): Buffer => message('Q', text(sql)),
  copyData: (data: Uint8Array): Buffer => message('d', data),
  copyDone: (): Buffer => message('c'),
  terminate: (): Buffer => message('X'),
};
