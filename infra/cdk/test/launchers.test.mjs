import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import path from 'node:path';
import { test } from 'node:test';

import { App } from 'aws-cdk-lib';

import { propsFromContext } from '../lib/context.ts';
import { MANIFEST } from '../lib/manifest.ts';
import { synthesise, zips } from './assembly.mjs';
import { grants } from './roles.mjs';
import { assertNagPasses, assertNoCycle, assertWithinLimits } from './rules.mjs';

const manifest = {
  ...MANIFEST,
  functions: MANIFEST.functions.filter(({ name, routes }) => routes.length === 0 || name === 'claim'),
};
const withLaunchers = (launchers, options) =>
  synthesise(
    { ...propsFromContext(new App({ context: { launchers } }).node), manifest, codeDirectory: zips(manifest) },
    options,
  );
const network = { subnets: ['subnet-1'], securityGroups: ['sg-1'] };
const image = '111122223333.dkr.ecr.us-east-1.amazonaws.com/team/worker:7';
const stack = withLaunchers(
  JSON.stringify({
    default: { command: ['claude-agent-acp'], mode: 'acp', secrets: { ANTHROPIC_API_KEY: 'anthropic' } },
    large: { command: ['cat'], image, cpu: 4, spot: true, network, maxRunning: 2, flags: ['--restarts', '0'] },
  }),
  { nag: true },
);
const variables = (name) => stack.lambda(name).Properties.Environment.Variables;
const networking = ({ resources }) => resources.filter(({ Type }) => Type.startsWith('AWS::EC2::'));

test('with no launcher there is no VPC and no cluster, and with a network of its own no VPC', () => {
  const bare = withLaunchers(undefined);
  assert.deepEqual([networking(bare), bare.all('ECS::Cluster')], [[], []]);
  assert.deepEqual(networking(withLaunchers({ own: { command: ['cat'], image, network } })), []);
});

test("the stack's network has no NAT gateway and no way in", () => {
  assert.equal(stack.all('EC2::VPC').length, 1);
  assert.deepEqual([stack.all('EC2::NatGateway'), stack.all('EC2::EIP')], [[], []]);
  assert.doesNotMatch(JSON.stringify(networking(stack)), /Ingress/);
});

test('a task runs the worker, with time to save, and its role has no rights', () => {
  const [standard, large] = stack.all('ECS::TaskDefinition');
  const [container] = standard.Properties.ContainerDefinitions;
  assert.deepEqual(
    [container.Name, container.StopTimeout, [...container.EntryPoint, ...container.Command].join(' ')],
    ['worker', 120, 'leasehold worker --acp -- claude-agent-acp'],
  );
  assert.match(container.Secrets[0].ValueFrom, /:secret:anthropic$/);
  assert.deepEqual([large.Properties.Cpu, large.Properties.Memory], ['4096', '16384']);
  assert.deepEqual(large.Properties.ContainerDefinitions[0].Command, ['--restarts', '0', '--', 'cat']);
  assert.equal(large.Properties.ContainerDefinitions[0].Image, image);
  assert.deepEqual(large.Metadata.Leasehold, { vCpus: 8, spot: true });
  for (const { Properties } of [standard, large]) {
    const role = stack.target(Properties.TaskRoleArn);
    assert.deepEqual(Object.keys(role.Properties), ['AssumeRolePolicyDocument']);
    assert.ok(stack.all('IAM::Policy').every(({ Properties }) => !Properties.Roles.includes(`<${role.id}>`)));
  }
});

test('one function may call ECS, and hears of stopped tasks', () => {
  const actions = (name) =>
    [...new Set(grants(stack, name).map(({ action }) => action))].filter((it) => /^(ecs|iam):/.test(it));
  assert.deepEqual(actions('timers').sort(), ['ecs:DescribeTasks', 'ecs:RunTask', 'ecs:StopTask', 'iam:PassRole']);
  assert.deepEqual([actions('sweeper'), actions('claim'), variables('claim').LEASEHOLD_FARGATE], [[], [], undefined]);
  assert.deepEqual(JSON.parse(variables('claim').LEASEHOLD_LAUNCHERS).large, { maxRunning: 2, lingerSeconds: 60 });
  const { launchers } = JSON.parse(variables('timers').LEASEHOLD_FARGATE);
  const taskDefinition = stack.all('ECS::TaskDefinition')[1].Properties.Family;
  assert.deepEqual(launchers.large, { taskDefinition, spot: true, ...network, publicIp: false });
  assert.deepEqual([launchers.default.subnets.length, launchers.default.publicIp], [2, true]);
  const rule = stack.all('Events::Rule').find(({ Properties }) => Properties.EventPattern?.source[0] === 'aws.ecs');
  assert.equal(
    stack.target(rule.Properties.Targets[0].Arn),
    stack.target(variables('timers').LEASEHOLD_TIMERS_QUEUE_URL),
  );
});

test("the image's context has the source, and no build or secret", () => {
  const contexts = readdirSync(stack.outdir, { withFileTypes: true }).filter((it) => it.isDirectory());
  const listed = contexts.flatMap(({ name }) => readdirSync(path.join(stack.outdir, name), { recursive: true }));
  // Cargo reads every member of the workspace, even to build one.
  const [, members] = /^members = (\[[^\]]*\])/m.exec(
    readFileSync(new URL('../../../Cargo.toml', import.meta.url), 'utf8'),
  );
  const needed = [...members.matchAll(/"(.+?)(\/\*)?"/g)].map(([, folder, all]) =>
    all ? folder : `${folder}/Cargo.toml`,
  );
  for (const file of ['Dockerfile', 'Cargo.lock', 'cli/src/main.rs', ...needed]) {
    assert.ok(listed.includes(file), `.dockerignore leaves out ${file}`);
  }
  assert.deepEqual(
    listed.filter((file) => /^(target|\.git|\.leasehold|infra\/cdk)\/|node_modules\//.test(file)),
    [],
  );
});

test('the templates pass cdk-nag and cfn-lint', () => {
  assertNagPasses(stack);
  assertNoCycle(stack);
  assertWithinLimits(stack);
  const lint = spawnSync(
    process.env.CFN_LINT ?? 'cfn-lint',
    ['--non-zero-exit-code', 'error', '--', stack.templates[0].file],
    { encoding: 'utf8' },
  );
  assert.equal(lint.status, 0, lint.stdout);
});

test('a bad launcher is refused by name', () => {
  const one = (fields) => ({ big: { command: ['cat'], image, ...fields } });
  for (const [launchers, message] of [
    ['{"big":', /launchers must be JSON/],
    [[], /must be an object/],
    [{ 'a b': {} }, /launcher's name/],
    [one({ command: 'cat -n' }), /big.command/],
    [one({ memory: 2048 }), /no field memory/],
    [one({ mode: 'ACP' }), /big.mode/],
    [one({ cpu: 1024 }), /big.cpu/],
    [one({ memoryMb: 512 }), /big.memoryMb .* 2048 to 8192/],
    [one({ maxRunning: 0 }), /big.maxRunning/],
    [one({ secrets: { KEY: 'anthropic-apikey' } }), /whole ARN/],
    [one({ secrets: { LEASEHOLD_URL: 'url' } }), /LEASEHOLD_URL/],
    [one({ spot: 'yes' }), /big.spot/],
    [one({ flags: ['--sandbox'] }), /bubblewrap/],
    [one({ network: { subnets: ['subnet-1'] } }), /securityGroups/],
  ]) {
    assert.throws(() => withLaunchers(launchers), message);
  }
});
