// The functions' zips: a release's, or those that `infra/cdk/build` makes.

import { existsSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { constants, inflateRawSync } from 'node:zlib';

import { Annotations, Aws, CfnRule, Fn } from 'aws-cdk-lib';
import { Code } from 'aws-cdk-lib/aws-lambda';
import type { Construct } from 'constructs';

import { checkRelease } from './release';
import type { Settings } from './settings';

const ELF_MACHINES = new Map([
  [62, 'x86_64'],
  [183, 'arm64'],
]);

/** Where a zip is missing the template still synthesises, with a rule that makes CloudFormation refuse it. */
export function codeByBinary(scope: Construct, settings: Settings): Map<string, Code> {
  const code = new Map<string, Code>();
  const missing: string[] = [];
  const { releaseDirectory, codeDirectory, manifest, architecture } = settings;
  const binaries = [...new Set(manifest.functions.map((spec) => spec.binary))];
  if (releaseDirectory !== undefined) checkRelease(releaseDirectory, binaries, architecture);
  for (const binary of binaries) {
    const zip = path.join(releaseDirectory ?? codeDirectory, binary, 'bootstrap.zip');
    if (!existsSync(zip)) {
      missing.push(binary);
      code.set(binary, Code.fromAsset(path.join(__dirname, '../lambda')));
      continue;
    }
    const built = architectureOf(readFileSync(zip));
    if (built !== undefined && built !== architecture) {
      throw new Error(`${zip} was built for ${built}, but the architecture setting is ${architecture}`);
    }
    code.set(binary, Code.fromAsset(zip));
  }
  if (missing.length > 0) {
    const advice =
      'This template holds placeholder code and cannot be deployed. Set releaseDirectory, or run `infra/cdk/build` first.';
    Annotations.of(scope).addWarningV2('leasehold:missingCode', `No zip for ${missing.join(', ')}. ${advice}`);
    new CfnRule(scope, 'CodeIsBuilt', {
      assertions: [{ assert: Fn.conditionContains(['no-region'], Aws.REGION), assertDescription: advice }],
    });
  }
  return code;
}

/** Reads the ELF header of the zip's first file. Lambda would accept the wrong one and then fail every call. */
function architectureOf(zip: Buffer): string | undefined {
  const deflated = zip.readUInt16LE(8) === 8;
  const start = 30 + zip.readUInt16LE(26) + zip.readUInt16LE(28);
  const stored = zip.subarray(start, start + 4096);
  const file = deflated ? inflateRawSync(stored, { finishFlush: constants.Z_SYNC_FLUSH }) : stored;
  return file.toString('latin1', 0, 4) === '\x7fELF' ? ELF_MACHINES.get(file.readUInt16LE(18)) : undefined;
}
