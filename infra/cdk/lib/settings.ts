// Checks the construct's props and fills in their defaults.

import path from 'node:path';

import { RetentionDays } from 'aws-cdk-lib/aws-logs';

import { checkHttps, checkRange } from './checks';
import { MANIFEST, named } from './manifest';
import type { LeaseholdProps, OidcProps } from './props';

const DEFAULTS = {
  codeDirectory: path.join(__dirname, '../../../target/lambda'),
  architecture: 'x86_64',
  memoryMb: 256,
  waitMemoryMb: 128,
  waitConcurrency: 'uncapped',
  reservedConcurrency: {},
  queueConcurrency: 25,
  gatewayRateLimit: 1000,
  rateLimit: 50,
  workerSilenceSeconds: 180,
  logRetentionDays: RetentionDays.ONE_MONTH,
  manifest: MANIFEST,
} satisfies LeaseholdProps;

export type Settings = LeaseholdProps & Required<Pick<LeaseholdProps, keyof typeof DEFAULTS>>;

export function settingsFrom(props: LeaseholdProps): Settings {
  const given: LeaseholdProps = Object.fromEntries(Object.entries(props).filter(([, value]) => value !== undefined));
  const settings: Settings = { ...DEFAULTS, ...given };

  if (given.releaseDirectory !== undefined && given.codeDirectory !== undefined) {
    throw new Error('Give releaseDirectory or codeDirectory, not both');
  }
  if (!['x86_64', 'arm64'].includes(settings.architecture)) throw new Error('architecture must be x86_64 or arm64');
  if (typeof RetentionDays[settings.logRetentionDays] !== 'string') {
    throw new Error('logRetentionDays must be a period that CloudWatch Logs offers, such as 7, 30, 90 or 365');
  }
  checkRange('memoryMb', settings.memoryMb, 128, 10_240);
  checkRange('waitMemoryMb', settings.waitMemoryMb, 128, 10_240);
  checkRange('queueConcurrency', settings.queueConcurrency, 2, 1000);
  checkRange('gatewayRateLimit', settings.gatewayRateLimit, 1);
  checkRange('gatewayBurstLimit', settings.gatewayBurstLimit, 1);
  checkRange('rateLimit', settings.rateLimit, 0);
  checkRange('retentionDays', settings.retentionDays, 1);
  checkRange('workerSilenceSeconds', settings.workerSilenceSeconds, 1);
  // To Lambda, a reservation of 0 means that the function never runs.
  if (settings.waitConcurrency !== 'uncapped') checkRange('waitConcurrency', settings.waitConcurrency, 1);
  const functions = new Map(settings.manifest.functions.map((spec) => [spec.name, spec]));
  for (const [name, count] of Object.entries(settings.reservedConcurrency)) {
    named(functions, name, 'function');
    checkRange(`reservedConcurrency of ${name}`, count, 1);
  }
  checkHttps('publicUrl', settings.publicUrl);
  if (settings.oidc) checkOidc(settings.oidc);
  return settings;
}

/** The functions would refuse these only when they start, after the deploy had succeeded. */
function checkOidc(oidc: OidcProps): void {
  checkHttps('The OIDC issuer', oidc.issuer);
  checkHttps('The OIDC JWKS URL', oidc.jwksUrl);
  if (oidc.audiences.length === 0) throw new Error('An OIDC issuer needs at least one audience');
  const refused = oidc.algorithms?.find((name) => !/^([RP]S(256|384|512)|ES(256|384)|EdDSA)$/.test(name));
  if (refused !== undefined) throw new Error(`${refused} is not a supported public-key algorithm`);
}
