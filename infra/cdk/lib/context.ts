// The ready stack's props, from CDK context. A value is a string from `-c`, or JSON from cdk.context.json.

import type { Node } from 'constructs';

import type { LeaseholdProps, OidcProps } from './props';
import type { LeaseholdStackProps } from './stack';

type Read = (key: string) => string | undefined;

export function propsFromContext(node: Node): LeaseholdStackProps {
  const read = new Set<string>();
  const text: Read = (key) => {
    read.add(key);
    const value: unknown = node.tryGetContext(key);
    return value === undefined || typeof value === 'string' ? value : JSON.stringify(value);
  };
  const number = (key: string): number | undefined => toNumber(text(key));
  const reservations = list(text('reservedConcurrency'))?.map((pair): [string, number] => {
    const [name = '', count] = pair.split(':');
    return [name, toNumber(count) ?? NaN];
  });
  const props = {
    stackName: text('stackName'),
    oidc: oidcFrom(text),
    launchers: json(text, 'launchers') as LeaseholdProps['launchers'],
    releaseDirectory: text('releaseDirectory'),
    codeDirectory: text('codeDirectory'),
    architecture: text('architecture') as LeaseholdProps['architecture'],
    memoryMb: number('memoryMb'),
    waitMemoryMb: number('waitMemoryMb'),
    publicUrl: text('publicUrl'),
    waitConcurrency: text('waitConcurrency') === 'uncapped' ? 'uncapped' : number('waitConcurrency'),
    reservedConcurrency: reservations && Object.fromEntries(reservations),
    queueConcurrency: number('queueConcurrency'),
    gatewayRateLimit: number('gatewayRateLimit'),
    gatewayBurstLimit: number('gatewayBurstLimit'),
    rateLimit: number('rateLimit'),
    retentionDays: number('retentionDays'),
    workerSilenceSeconds: number('workerSilenceSeconds'),
    publishUnheardEvents: flag(text, 'publishUnheardEvents'),
    routingSelectorEnabled: flag(text, 'routingSelectorEnabled'),
    logRetentionDays: number('logRetentionDays'),
    alarmEmail: text('alarmEmail'),
  } satisfies LeaseholdStackProps;
  // CDK's own keys have punctuation in them.
  for (const key of Object.keys(node.getAllContext() as object)) {
    if (/^\w+$/.test(key) && !read.has(key)) console.error(`warning: There is no setting named ${key}.`);
  }
  return props;
}

function oidcFrom(text: Read): OidcProps | undefined {
  const issuer = text('oidcIssuer');
  const rest = {
    audiences: list(text('oidcAudiences')),
    algorithms: list(text('oidcAlgorithms')),
    jwksUrl: text('oidcJwksUrl'),
    clientId: text('oidcClientId'),
  };
  if (issuer !== undefined) return { issuer, ...rest, audiences: rest.audiences ?? [] };
  if (Object.values(rest).some((value) => value !== undefined))
    throw new Error('The other oidc settings need oidcIssuer');
  return undefined;
}

/** What is not a number becomes NaN, which the construct refuses by name. */
function toNumber(text: string | undefined): number | undefined {
  if (text === undefined) return undefined;
  return /^\d+$/.test(text) ? Number(text) : NaN;
}

function list(text: string | undefined): string[] | undefined {
  if (text !== undefined && /^[[{]/.test(text))
    throw new Error(`Write ${text} as one string, with commas between its parts`);
  return text
    ?.split(',')
    .map((part) => part.trim())
    .filter((part) => part !== '');
}

function json(text: Read, key: string): unknown {
  const value = text(key);
  try {
    return value === undefined ? undefined : JSON.parse(value);
  } catch (cause) {
    throw new Error(`${key} must be JSON: ${String(cause)}`, { cause });
  }
}

function flag(text: Read, key: string): boolean | undefined {
  const value = text(key);
  if (value !== undefined && value !== 'true' && value !== 'false') throw new Error(`${key} must be true or false`);
  return value === undefined ? undefined : value === 'true';
}
