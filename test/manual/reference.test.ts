import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { TABLES } from './tables.ts';

const ROOT = join(import.meta.dirname, '../..');
const GENERATED = /(<!-- generated: (.+?) -->\n)[^]*?(<!-- end -->)/g;
const read = (page: string) => readFileSync(join(ROOT, page), 'utf8');
const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'), { recursive: true }).map((name) => `docs/${name}`),
].filter((name) => name.endsWith('.md'));

test.each(PAGES.filter((page) => read(page).match(GENERATED)))(
  '%s is current; "npm run schema" writes its tables again',
  async (page) => {
    const current = read(page).replace(GENERATED, (_, begin, name, end) => `${begin}\n${TABLES[name]()}\n\n${end}`);
    await expect(current).toMatchFileSnapshot(join(ROOT, page));
  },
);

test('each generated table is on one page', () => {
  const names = PAGES.flatMap((page) => [...read(page).matchAll(GENERATED)].map(([, , name]) => name));
  expect(names.sort()).toEqual(Object.keys(TABLES).sort());
});

test('every link leads to a file, and to a heading in it', () => {
  const anchorsOf = (page: string) =>
    read(page)
      .match(/(?<=^#+ ).*/gm)
      .map((heading) =>
        heading
          .toLowerCase()
          .replace(/[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
  const broken = PAGES.flatMap((page) =>
    [...read(page).matchAll(/\]\((?!https?:)([^)#]*)#?([^)]*)\)/g)].flatMap(([link, path, anchor]) => {
      const target = path ? join(dirname(page), path) : page;
      return existsSync(join(ROOT, target)) && (!anchor || anchorsOf(target).includes(anchor))
        ? []
        : `${page}: ${link}`;
    }),
  );
  expect(broken).toEqual([]);
});

test('every message on the page of errors is in the product', () => {
  const files = readdirSync(join(ROOT, 'src'), { recursive: true }).filter((name) => name.endsWith('.ts'));
  const source = files.map((name) => read(`src/${name}`)).join('\n');
  const messages = read('docs/errors.md').match(/(?<=^\| `)[^`]+/gm);
  expect(messages.filter((message) => !source.includes(message))).toEqual([]);
});
