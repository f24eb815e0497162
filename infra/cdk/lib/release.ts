// Checks a release's ready-made zips. `release/seal` writes the files that this reads.

import { createHash } from 'node:crypto';
import { readFileSync, statSync } from 'node:fs';
import path from 'node:path';
import { isDeepStrictEqual } from 'node:util';

import { version } from '../package.json';
import { MANIFEST } from './manifest';

/** Throws unless the folder has an undamaged zip of each binary, built for the routes and roles that this package makes. */
export function checkRelease(directory: string, binaries: readonly string[], architecture: string): void {
  const refusal = (fault: string): Error =>
    new Error(
      `The release in ${path.resolve(directory)} ${fault}. ` +
        `Unpack leasehold-functions-${version}-${architecture}.tar.gz, and name the folder that it makes.`,
    );
  const read = (name: string): Buffer => {
    const file = path.join(directory, name);
    if (!statSync(file, { throwIfNoEntry: false })?.isFile()) throw refusal(`has no ${name}`);
    return readFileSync(file);
  };

  const folder = statSync(directory, { throwIfNoEntry: false });
  if (!folder?.isDirectory()) throw refusal(folder ? 'is not a folder' : 'does not exist');
  const sums = read('SHA256SUMS').toString().split(/\r?\n/);
  const verified = (name: string): Buffer => {
    const bytes = read(name);
    const line = `${createHash('sha256').update(bytes).digest('hex')}  ${name}`;
    if (!sums.includes(line)) throw refusal(`is damaged: ${name} does not match SHA256SUMS`);
    return bytes;
  };

  const built = verified('VERSION').toString().trim();
  if (built !== version) throw refusal(`is version ${built}, but this construct is ${version}`);
  // Commits between two releases share a version.
  if (!isDeepStrictEqual(JSON.parse(verified('manifest.json').toString()), MANIFEST)) {
    throw refusal('was built from another commit than this construct: their functions, routes or permissions differ');
  }
  for (const binary of binaries) verified(`${binary}/bootstrap.zip`);
}
