import fs from 'node:fs';
import { join } from 'node:path';

/** The licence of each package that one of these files belongs to. Paths are relative to `root`. */
export function licenceNotices(root, files) {
  const packages = new Set([...files].flatMap((path) => /^(?:node_modules\/(?:@[^/]+\/)?[^/]+\/)+/.exec(path) ?? []));
  const notices = [...packages].sort().map((path) => noticeOf(join(root, path)));
  return `The programs in this directory contain the following libraries.\n\n${notices.join('\n\n')}\n`;
}

function noticeOf(directory) {
  const read = (name) => fs.readFileSync(join(directory, name), 'utf8');
  const { name, version, license } = JSON.parse(read('package.json'));
  const names = fs.readdirSync(directory).sort();
  const texts = names.filter((file) => /^(licen[cs]e|notice|copying)/i.test(file)).map(read);
  // A few packages have theirs only at the end of the README.
  const inReadme = names
    .filter((file) => /^readme\.md$/i.test(file))
    .flatMap((file) => /^#* *licen[cs]e\b[^]*/im.exec(read(file)) ?? []);
  if (!license && texts.length === 0) throw new Error(`${name} names no licence, so it cannot be bundled`);
  return [`===== ${name} ${version} (${license ?? 'see below'})`, ...(texts.length > 0 ? texts : inReadme)]
    .join('\n\n')
    .trimEnd();
}
