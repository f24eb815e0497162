// The default stack fits the quotas of a new account, beside another stack.

import assert from 'node:assert/strict';
import { test } from 'node:test';

import { answer } from '../lambda/lane-cleanup.mjs';
import { MANIFEST } from '../lib/manifest.ts';
import { synthesise } from './assembly.mjs';
import { RELEASED } from './released.mjs';
import { assertNoCycle } from './rules.mjs';

const { all } = synthesise();
const small = { ...MANIFEST, functions: MANIFEST.functions.filter(({ routes, waits }) => waits || !routes.length) };

/** The most that can be in progress at once is the number of chains, if each resource has one follower at most. */
function chains(resources) {
  const ids = new Set(resources.map(({ id }) => id));
  const followed = resources.flatMap(({ DependsOn = [] }) => DependsOn.filter((id) => ids.has(id)));
  assert.equal(new Set(followed).size, followed.length);
  return resources.length - followed.length;
}

test('there are under 150 routes, and few resources are made at once', () => {
  const routes = all('ApiGatewayV2::Route');
  assert.ok(routes.length < 150, `${routes.length} routes`);
  assert.ok(routes.filter(({ DependsOn }) => !DependsOn).length <= 40);
  const nested = (type) => all(type).filter(({ stack }) => stack !== 'root');
  assert.equal(chains([...nested('ApiGatewayV2::Route'), ...nested('ApiGatewayV2::Integration')]), 4);
  assert.equal(chains(routes.filter(({ stack }) => stack === 'root')), 1);
  assert.ok(chains(nested('Lambda::Function')) <= 15);
  assert.ok(chains(nested('Logs::LogGroup')) <= 15);
});

test('no concurrency is reserved unless a setting asks for it', () => {
  const reserved = (functions) => functions.flatMap(({ Properties }) => Properties.ReservedConcurrentExecutions ?? []);
  assert.deepEqual(reserved(all('Lambda::Function')), []);
  assert.deepEqual(
    reserved(synthesise({ manifest: small, waitConcurrency: 7 }).all('Lambda::Function')),
    MANIFEST.functions.filter(({ waits }) => waits).map(() => 7),
  );
});

test("a burst is within every region's quota unless a setting raises it", () => {
  const burst = (props) =>
    synthesise({ manifest: small, ...props }).all('ApiGatewayV2::Stage')[0].Properties.DefaultRouteSettings
      .ThrottlingBurstLimit;
  assert.equal(burst({ gatewayRateLimit: 100 }), 200);
  assert.equal(burst({ gatewayRateLimit: 2500 }), 1250);
  assert.equal(burst({ gatewayBurstLimit: 5000 }), 5000);
});

test('a stack of another name gets a bus of its own if it is new, and keeps its bus if it is not', async () => {
  const staging = synthesise({ manifest: small, stackName: 'Staging' });
  assertNoCycle(staging);
  const elder = staging.resources.find(({ Type }) => Type === 'Custom::LeaseholdLaneCleanup');
  assert.equal(staging.all('Events::EventBus')[0].Properties.Name, `<${elder.id}.BusName>`);
  const { Properties: ResourceProperties } = elder;
  const tell = (RequestType, PhysicalResourceId) => answer({ RequestType, PhysicalResourceId, ResourceProperties });

  const created = await tell('Create');
  assert.equal(created.Data.BusName, `leasehold-<${staging.all('ApiGatewayV2::Api')[0].id}>`);
  assert.deepEqual(await tell('Update', created.PhysicalResourceId), created);

  // The first release made the same resource, and gave it the prefix for an id.
  assert.equal(RELEASED.Resources[elder.id].Type, elder.Type);
  const upgraded = await tell('Update', ResourceProperties.Prefix);
  const bus = Object.values(RELEASED.Resources).find(({ Type }) => Type === 'AWS::Events::EventBus');
  assert.deepEqual(
    [upgraded.Data.BusName, upgraded.PhysicalResourceId],
    [bus.Properties.Name, ResourceProperties.Prefix],
  );
});
