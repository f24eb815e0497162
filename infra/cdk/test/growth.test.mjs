// A manifest far larger than today's, and what an upgrade to it would move.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { MANIFEST } from '../lib/manifest.ts';
import { synthesise } from './assembly.mjs';
import { denied } from './roles.mjs';
import { assertNoCycle, assertRoutesServed, assertWithinLimits } from './rules.mjs';

const permissions = [
  ...MANIFEST.functions.find(({ name }) => name === 'sweeper').permissions,
  { resource: 'secret', actions: ['secretsmanager:GetSecretValue'] },
];
const spec = (name, binary, routes) => ({
  name,
  binary,
  routes,
  permissions,
  timeoutSeconds: 29,
  waits: false,
  scheduleSeconds: null,
});
const route = (place) => `POST /api/v1/workspaces/{workspaceId}/things-${place}/{thingId}`;
const background = MANIFEST.functions.filter(({ routes }) => routes.length === 0);

const small = { ...MANIFEST, functions: [...background, spec('first', 'api-0', [route(0), route(1), route(2)])] };
// 80 functions in 7 binaries, half of them in one, and the 300 routes that the gateway allows.
const served = Array.from({ length: 79 - background.length }, (_, place) =>
  spec(`function-${place}`, `api-${place % 2 === 0 ? 0 : 1 + (place % 5)}`, []),
);
for (let place = 0; place < 300; place++) served[place < 150 ? place % served.length : 0].routes.push(route(place));
served[2].routes[0] = route(2).replace('thingId', 'renamed');
const large = {
  ...MANIFEST,
  queues: [...MANIFEST.queues, { name: 'late-work', consumer: 'late', batchSize: 1, maxReceiveCount: 5 }],
  rules: [...MANIFEST.rules, { name: 'late', pattern: { 'detail-type': [{ prefix: 'late.' }] }, queue: 'late-work' }],
  functions: [
    ...served,
    ...background,
    {
      ...spec('late', background[0].binary, []),
      permissions: [{ resource: 'queue:late-work', actions: ['sqs:SendMessage'] }],
    },
  ],
};

const [before, after] = [synthesise({ manifest: small }), synthesise({ manifest: large })];

test('80 functions and 300 routes fit', () => {
  assert.equal(large.functions.length, 80);
  assertRoutesServed(after, large);
  assertWithinLimits(after);
  assertNoCycle(after);
});

test('a new queue and rule need no code', () => {
  assert.deepEqual(
    denied(after, ['late sqs:SendMessage queue:late-work', 'late sqs:ReceiveMessage queue:late-work']),
    [],
  );
  const { Properties: rule } = after.all('Events::Rule').find(({ id }) => id.includes('laterule'));
  assert.deepEqual(rule.EventPattern, large.rules.at(-1).pattern);
  const mapping = after
    .all('Lambda::EventSourceMapping')
    .find(({ Properties }) => Properties.EventSourceArn === rule.Targets[0].Arn);
  assert.equal(after.target(mapping.Properties.FunctionName), after.lambda('late'));
});

test('an upgrade moves nothing, not even a route that changes function, binary or parameter name', () => {
  const places = ({ resources }) => resources.map(({ stack, id }) => `${stack}/${id}`);
  const kept = new Set(places(after));
  // Only the function named "first" is gone from the manifest.
  assert.deepEqual(
    places(before).filter((place) => !kept.has(place) && !place.includes('/first')),
    [],
  );
  assert.equal(before.all('ApiGatewayV2::Route').filter(({ id }) => id.startsWith('Route')).length, 3);
});
