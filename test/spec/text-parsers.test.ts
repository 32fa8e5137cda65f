import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { formatSetting, listItems, parseConfText } from '../../src/spec/conf-text.ts';
import { formatConnstring, formatHostAndPort, parseConnstring, parseHostAndPort } from '../../src/spec/connstring.ts';
import { formatLsn, parseLsn } from '../../src/spec/lsn.ts';
import { SEEDED } from './documents.ts';

const awkward = (minLength = 0): fc.Arbitrary<string> =>
  fc.string({ unit: fc.constantFrom(...'an07 \t\r\n\u00a0\u2028\'"\\=#%@:/?&,é🐘'), minLength });

describe('LSNs', () => {
  test('all 64 bits survive, in either case', () => {
    const property = fc.property(fc.bigInt(0n, 2n ** 64n - 1n), (lsn) => {
      expect(parseLsn(formatLsn(lsn))).toBe(lsn);
      expect(parseLsn(formatLsn(lsn).toLowerCase())).toBe(lsn);
    });
    fc.assert(property, SEEDED);
  });

  test('the halves are 32 bits each', () => {
    expect(parseLsn('1/2')).toBe(0x1_00000002n);
    expect(formatLsn(0xffffffff_0000000an)).toBe('FFFFFFFF/A');
  });

  test.each(['', '0', '0/', '/0', '0/0/0', '0/123456789', '0x1/0', '-1/0', ' 0/0', '0/0\n'])(
    '%j is refused',
    (text) => {
      expect(() => parseLsn(text)).toThrow('is not an LSN');
    },
  );
});

describe('connection strings', () => {
  const parts = fc.record({ user: awkward(1), password: awkward(1), dbname: awkward(1), options: awkward(1) });
  const read = (text: string): object => Object.fromEntries(parseConnstring(text));

  test('any value survives the keyword form, quoted or escaped', () => {
    const property = fc.property(parts, (values) => {
      const escaped = Object.entries(values).map(([key, value]) => `${key} = ${value.replace(/[\t-\r '\\]/g, '\\$&')}`);
      expect(read(formatConnstring(Object.entries(values)))).toEqual(values);
      expect(read(escaped.join(' '))).toEqual(values);
    });
    fc.assert(property, SEEDED);
  });

  test('any value survives the URL form', () => {
    const property = fc.property(parts, fc.ipV6(), fc.integer({ min: 1, max: 65535 }), (values, host, port) => {
      const [user, password, dbname, options] = Object.values(values).map(encodeURIComponent);
      const address = formatHostAndPort({ host, port });
      expect(parseHostAndPort(address)).toEqual({ host, port });
      const url = `postgresql://${user}:${password}@${address}/${dbname}?options=${options}`;
      expect(read(url)).toEqual({ ...values, host, port: String(port) });
    });
    fc.assert(property, SEEDED);
  });

  test('any text is read, or refused without being quoted', () => {
    const start = fc.constantFrom('postgres://u:hunter2', 'password=hunter2', "password='hunter2");
    const property = fc.property(start, awkward(), (secret, rest) => {
      try {
        parseConnstring(secret + rest);
      } catch (error) {
        expect(String(error)).toMatch(/^Error: (is|has|names) /);
        expect(String(error)).not.toContain('hunter2');
      }
    });
    fc.assert(property, SEEDED);
  });

  test.each<[string, object]>([
    ['postgres://', {}],
    ['postgresql://%2Frun%2Fpg/db', { host: '/run/pg', dbname: 'db' }],
    ['postgresql://a:1/db?host=/run&ssl=true', { host: '/run', port: '1', dbname: 'db', sslmode: 'require' }],
    ['postgresql://u:p@ss@h', { user: 'u', password: 'p@ss', host: 'h' }],
    ["host=a host=b password='' user=", { host: 'b' }],
  ])('%s', (text, values) => {
    expect(read(text)).toEqual(values);
  });

  test.each([
    ['mysql://h', 'is not a URL of the form'],
    ['localhost:5432', 'is neither'],
    ["host=h password='open", 'is neither'],
    ['host=a,b', 'names several hosts'],
    ['postgresql://h:0', 'has a port that is not'],
    ['postgresql://u:100%@h', 'write a percent sign as %25'],
    ['postgresql://u:%00@h', 'has a NUL'],
    ['postgresql://h?ssl_mode=require', 'did you mean "sslmode"'],
  ])('%s is refused', (text, reason) => {
    expect(() => parseConnstring(text)).toThrow(reason);
  });
});

describe('configuration text', () => {
  test('any value is written on one line and read back', () => {
    const setting = fc.record({ name: fc.stringMatching(/^[a-z_]{1,8}(\.[a-z]{1,4})?$/), value: awkward() });
    const property = fc.property(
      fc.array(setting),
      fc.constantFrom('\n', '\r\n', " # it's\n\n"),
      (settings, between) => {
        const lines = settings.map(formatSetting);
        expect(lines.join('')).not.toMatch(/[\r\n]/);
        expect(parseConfText(lines.join(between))).toEqual(settings);
      },
    );
    fc.assert(property, SEEDED);
  });

  test('any item survives a quoted list', () => {
    const property = fc.property(fc.array(awkward(1)), (items) => {
      expect(listItems(items.map((item) => `"${item.replaceAll('"', '""')}"`).join(', '))).toEqual(items);
    });
    fc.assert(property, SEEDED);
  });

  test.each([
    ['Work_Mem 8MB', 'work_mem', '8MB'],
    ['\ta=-1.5# note', 'a', '-1.5'],
    ["a 'x # y'", 'a', 'x # y'],
    ["a = ''", 'a', ''],
    ["a = 'it''s \\'\\t\\q\\101'", 'a', "it's '\tqA"],
    ["a = 'caf\\303\\251'", 'a', 'café'],
  ])('%s', (line, name, value) => {
    expect(parseConfText(line)).toEqual([{ name, value }]);
  });

  test.each(['fsync', 'fsync # off', 'a =', '= 1', 'a = b c', "a = 'open", 'a = "b"', "a = '\\0'", "a = '\\351'"])(
    '%s is refused, by its line',
    (line) => {
      expect(() => parseConfText(`# first\n${line}`)).toThrow(/^line 2 /);
    },
  );
});
