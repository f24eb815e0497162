// Ready-made zips, sealed by the script that seals a release's.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { appendFileSync, cpSync, readFileSync, rmSync, truncateSync, writeFileSync } from 'node:fs';
import path from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

import { App, Stack } from 'aws-cdk-lib';

import { codeByBinary } from '../lib/code.ts';
import { propsFromContext } from '../lib/context.ts';
import { MANIFEST } from '../lib/manifest.ts';
import { settingsFrom } from '../lib/settings.ts';
import { scratch, synthesise, zips } from './assembly.mjs';

const script = (name, folder) =>
  execFileSync(fileURLToPath(new URL(`../../../release/${name}`, import.meta.url)), [folder]);
const sealed = (folder) => (script('seal', folder), folder);
const release = sealed(zips(MANIFEST));
const arm = sealed(zips(MANIFEST, 183));
const ZIP = 'leasehold-work-api/bootstrap.zip';

const load = (props) => codeByBinary(new Stack(new App({ outdir: scratch() })), settingsFrom(props));

/** A copy of the release in which one file has been changed. */
function changed(name, change) {
  const copy = scratch();
  cpSync(release, copy, { recursive: true });
  change(path.join(copy, name));
  return copy;
}

function rebuilt(name, text) {
  const copy = changed(name, (file) => writeFileSync(file, text));
  script('checksums', copy);
  return copy;
}

test("each function runs the release's zip of its binary", () => {
  const functions = [...new Map(MANIFEST.functions.map((spec) => [spec.binary, spec])).values()];
  const manifest = {
    ...MANIFEST,
    functions: MANIFEST.functions.filter((spec) => functions.includes(spec) || spec.routes.length === 0),
  };
  const props = propsFromContext(new App({ context: { releaseDirectory: release } }).node);
  const { lambda, outdir, templates } = synthesise({ ...props, manifest });
  for (const { name, binary } of manifest.functions) {
    const deployed = readFileSync(`${outdir}/asset.${lambda(name).Properties.Code.S3Key}`);
    assert.deepEqual(deployed, readFileSync(`${release}/${binary}/bootstrap.zip`), name);
  }
  assert.equal(templates[0].json.Rules.CodeIsBuilt, undefined);
});

test('a release that is missing, or lacks a file, is refused', () => {
  for (const [releaseDirectory, message] of [
    [path.join(scratch(), 'none'), /none does not exist\. Unpack leasehold-functions-.+-x86_64\.tar\.gz/],
    ['', /does not exist/],
    [path.join(release, ZIP), /is not a folder/],
    [zips(MANIFEST), /has no SHA256SUMS/],
    [changed('VERSION', rmSync), /has no VERSION/],
    [changed(ZIP, rmSync), /has no leasehold-work-api\/bootstrap.zip/],
  ]) {
    assert.throws(() => load({ releaseDirectory }), message);
  }
});

test('a damaged release is refused, and the file is named', () => {
  const withoutZip = (file) => writeFileSync(file, readFileSync(file, 'utf8').replace(/.*work-api.*\n/, ''));
  for (const [releaseDirectory, name] of [
    [changed(ZIP, (file) => truncateSync(file, 10)), ZIP],
    [changed(ZIP, (file) => cpSync(path.join(arm, ZIP), file)), ZIP],
    [changed('SHA256SUMS', withoutZip), ZIP],
    [changed('manifest.json', (file) => appendFileSync(file, '{')), 'manifest.json'],
  ]) {
    assert.throws(() => load({ releaseDirectory }), new RegExp(`is damaged: ${name} does not match`));
  }
});

test('a release of another version or commit is refused', () => {
  assert.throws(() => load({ releaseDirectory: rebuilt('VERSION', '0.0.9\n') }), /is version 0.0.9, but/);
  const other = JSON.stringify({ ...MANIFEST, functions: MANIFEST.functions.slice(1) });
  assert.throws(() => load({ releaseDirectory: rebuilt('manifest.json', other) }), /another commit/);
});

test('a release serves its own architecture and no other', () => {
  assert.ok(load({ releaseDirectory: arm, architecture: 'arm64' }).size > 0);
  assert.throws(() => load({ releaseDirectory: arm }), /built for arm64, but .* x86_64/);
  assert.throws(() => load({ releaseDirectory: release, architecture: 'arm64' }), /built for x86_64, but .* arm64/);
});

test('a release and zips of your own cannot both be given', () => {
  assert.throws(() => load({ releaseDirectory: release, codeDirectory: zips(MANIFEST) }), /not both/);
});
