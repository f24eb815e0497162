import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';

import { App, Stack } from 'aws-cdk-lib';
import { Template } from 'aws-cdk-lib/assertions';

import { propsFromContext } from '../lib/context.ts';
import { Leasehold } from '../lib/index.ts';
import { MANIFEST } from '../lib/manifest.ts';
import { scratch, synthesise, zips } from './assembly.mjs';

const functions = MANIFEST.functions.filter(
  ({ name, routes }) => routes.length === 0 || ['poll', 'claim-next'].includes(name),
);
const manifest = { ...MANIFEST, functions };
const withContext = (context) =>
  synthesise({
    ...propsFromContext(new App({ context }).node),
    manifest,
    codeDirectory: context.codeDirectory ?? zips(manifest),
  });
const ARM64 = 183;

test('context reaches the functions, and another issuer replaces Cognito', () => {
  const { lambda, all } = withContext({
    oidcIssuer: 'https://id.example.com/',
    oidcAudiences: 'one, two',
    oidcAlgorithms: 'ES256,RS256',
    oidcClientId: 'people',
    publicUrl: 'https://agents.example.com/',
    routingSelectorEnabled: 'true',
    rateLimit: '0',
    memoryMb: '512',
    retentionDays: 90,
    workerSilenceSeconds: '60',
    waitConcurrency: 'uncapped',
    reservedConcurrency: 'claim-next:200',
    architecture: 'arm64',
    codeDirectory: zips(manifest, ARM64),
    alarmEmail: 'ops@example.com',
    stackName: 'Staging',
  });
  const poll = lambda('poll').Properties;
  const wanted = {
    LEASEHOLD_OIDC_ISSUER: 'https://id.example.com/',
    LEASEHOLD_OIDC_AUDIENCES: 'one,two',
    LEASEHOLD_OIDC_ALGORITHMS: 'ES256,RS256',
    LEASEHOLD_OIDC_CLIENT_ID: 'people',
    LEASEHOLD_OIDC_JWKS_URL: undefined,
    LEASEHOLD_PUBLIC_URL: 'https://agents.example.com',
    LEASEHOLD_RATE_LIMIT: '0',
    LEASEHOLD_RETENTION_DAYS: '90',
    LEASEHOLD_WORKER_SILENCE_SECONDS: '60',
    LEASEHOLD_METRICS_STACK: 'Staging',
    ROUTING_SELECTOR_ENABLED: 'true',
  };
  for (const [name, value] of Object.entries(wanted)) assert.equal(poll.Environment.Variables[name], value, name);
  assert.deepEqual([poll.Architectures, poll.ReservedConcurrentExecutions], [['arm64'], undefined]);
  assert.equal(lambda('claim-next').Properties.ReservedConcurrentExecutions, 200);
  assert.deepEqual([poll.MemorySize, lambda('sweeper').Properties.MemorySize], [128, 512]);
  assert.deepEqual(all('Cognito::UserPool'), []);
  assert.equal(all('SNS::Subscription')[0].Properties.Endpoint, 'ops@example.com');
});

test('every setting that the Rust code reads can be given', () => {
  const source = readFileSync(new URL('../../../shared/http/src/settings.rs', import.meta.url), 'utf8');
  // AWS_ENDPOINT_URL is for emulators, and would open loopback to webhooks.
  const read = new Set([...source.matchAll(/\("((?!AWS_)[A-Z]+_[A-Z_]+)"\)/g)].map(([, name]) => name));
  const { lambda } = withContext({
    retentionDays: 1,
    routingSelectorEnabled: false,
    publishUnheardEvents: false,
    launchers: { default: { command: ['cat'], image: 'worker' } },
  });
  const given = Object.keys(lambda('poll').Properties.Environment.Variables);
  // Only the bus's rule sends to the events queue.
  assert.deepEqual(given.sort(), [...read, 'LEASEHOLD_EVENTS_QUEUE_URL'].sort());
});

test('a bad setting is refused by name', () => {
  const issuer = { oidcIssuer: 'https://id.example.com', oidcAudiences: 'one' };
  for (const [context, message] of [
    [{ waitConcurrency: '0' }, /waitConcurrency/],
    [{ rateLimit: 'fast' }, /rateLimit/],
    [{ retentionDays: '' }, /retentionDays/],
    [{ logRetentionDays: '31' }, /logRetentionDays/],
    [{ reservedConcurrency: 'pol:5' }, /no function named pol/],
    [{ reservedConcurrency: 'poll' }, /reservedConcurrency of poll/],
    [{ routingSelectorEnabled: 'yes' }, /true or false/],
    [{ architecture: 'arm' }, /architecture/],
    [{ codeDirectory: zips(manifest, ARM64) }, /built for arm64/],
    [{ oidcAudiences: 'one' }, /need oidcIssuer/],
    [{ oidcIssuer: issuer.oidcIssuer }, /audience/],
    [{ ...issuer, oidcAudiences: ['one'] }, /one string/],
    [{ ...issuer, oidcIssuer: 'http://id.example.com' }, /https/],
    [{ ...issuer, oidcAlgorithms: 'HS256' }, /HS256/],
  ]) {
    assert.throws(() => withContext(context), message);
  }
});

test('a route that the gateway would refuse fails the synth', () => {
  const withRoutes = (...routes) =>
    synthesise({ manifest: { ...manifest, functions: [...functions, { ...functions[0], name: 'extra', routes }] } });
  assert.throws(() => withRoutes('GET /files/{*path}'), /cannot route/);
  assert.throws(() => withRoutes('POST /things/{id}:stop'), /cannot route/);
  assert.throws(() => withRoutes('GET /things/{a}', 'GET /things/{b}'), /twice/);
});

test('without zips the synth warns, and CloudFormation would refuse the template', () => {
  const { messages, templates } = withContext({ codeDirectory: scratch() });
  assert.match(messages.find(({ level }) => level === 'warning').entry.data, /No zip for .*cannot be deployed/);
  assert.deepEqual(templates[0].json.Rules.CodeIsBuilt.Assertions[0].Assert, {
    'Fn::Contains': [['no-region'], { Ref: 'AWS::Region' }],
  });
});

test("two constructs in a team's own stack share no name", () => {
  const stack = new Stack(new App({ outdir: scratch() }), 'Platform');
  for (const id of ['Blue', 'Green']) new Leasehold(stack, id, { manifest, codeDirectory: zips(manifest) });
  const names = Object.values(Template.fromStack(stack).toJSON().Resources)
    .map(
      ({ Type, Properties: { AlarmName, Prefix, Domain, Name } = {} }) =>
        AlarmName ?? Prefix ?? Domain ?? (Type === 'AWS::Events::EventBus' && Name),
    )
    .filter(Boolean)
    .map((name) => JSON.stringify(name));
  assert.ok(names.includes('"Platform-Blue-api-errors"'));
  assert.equal(new Set(names).size, names.length);
});
