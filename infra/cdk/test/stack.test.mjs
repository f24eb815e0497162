// The ready stack, from the real manifest and with no settings.

import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { test } from 'node:test';

import { MANIFEST } from '../lib/manifest.ts';
import { synthesise, zips } from './assembly.mjs';
import { arnsOf, denied, grants } from './roles.mjs';
import { assertNagPasses, assertNoCycle, assertRoutesServed, assertWithinLimits } from './rules.mjs';

const codeDirectory = zips(MANIFEST);
const stack = synthesise({ codeDirectory }, { nag: true });
const { all, lambda, target } = stack;
const only = (type) => (assert.equal(all(type).length, 1), all(type)[0]);
const http = (type) => all(type).find(({ id }) => id.startsWith('Gateway'));
const repository = (file) => readFileSync(new URL(`../../../${file}`, import.meta.url), 'utf8');
const { Variables: environment } = lambda(MANIFEST.functions[0].name).Properties.Environment;

test('every route is served by its function', () => assertRoutesServed(stack, MANIFEST));
test('every stack is within the limits', () => assertWithinLimits(stack));
test('no resource depends on itself', () => assertNoCycle(stack));
test('cdk-nag passes, and each suppression has a reason', () => assertNagPasses(stack));

test('cfn-lint passes on every template', () => {
  const command = process.env.CFN_LINT ?? 'cfn-lint';
  const lint = spawnSync(command, ['--', ...stack.templates.map(({ file }) => file)], {
    encoding: 'utf8',
    timeout: 600_000,
  });
  assert.ok(!lint.error, `Could not run ${command} (${lint.error}). Install requirements.txt, or set CFN_LINT.`);
  assert.equal(lint.status, 0, lint.stdout + lint.stderr);
});

test('each role allows every AWS call that the Rust tests saw its function make', () => {
  const file = process.env.LEASEHOLD_TEST_AWS_ACTIONS;
  const advice = 'Set LEASEHOLD_TEST_AWS_ACTIONS to the absolute path of a file, run `cargo test`, then these tests.';
  assert.ok(file, advice);
  const lines = existsSync(file) ? readFileSync(file, 'utf8').split('\n').filter(Boolean) : [];
  assert.ok(lines.length > 0, `${file} holds no recorded action. ${advice}`);
  assert.deepEqual(denied(stack, [...new Set(lines)]), []);
});

test('the Rust tests saw a call from every function', () => {
  const recorded = readFileSync(process.env.LEASEHOLD_TEST_AWS_ACTIONS, 'utf8').split('\n');
  const seen = new Set(recorded.map((line) => line.split(' ')[0]));
  assert.deepEqual(
    MANIFEST.functions.map(({ name }) => name).filter((name) => !seen.has(name)),
    [],
  );
});

test('that check refuses a wrong action, resource or function', () => {
  const wrong = [
    'renew dynamodb:Scan table',
    'renew dynamodb:PutItem indexes',
    'dashboard-stream dynamodb:UpdateItem table',
    'dashboard-stream dynamodb:PutItem meters',
    'renew sqs:SendMessage queue:events',
    'renew sqs:SendMessage queue:none',
    'none dynamodb:Query table',
    'renew',
  ];
  const right = [
    'renew dynamodb:UpdateItem table',
    'poll sqs:ReceiveMessage lanes',
    'dashboard-stream dynamodb:UpdateItem meters',
  ];
  assert.deepEqual(denied(stack, [...right, ...wrong]), wrong);
});

test("each function has a role of its own, with exactly the manifest's permissions", () => {
  for (const { name, permissions } of MANIFEST.functions) {
    const consumed = MANIFEST.queues
      .filter(({ consumer }) => consumer === name)
      .map((queue) => ({
        resource: `queue:${queue.name}`,
        actions: ['sqs:ReceiveMessage', 'sqs:DeleteMessage', 'sqs:GetQueueAttributes'],
      }));
    const wanted = [...permissions, ...consumed].flatMap(({ resource, actions }) =>
      arnsOf(stack, name, resource).flatMap((arn) =>
        actions.map((action) => `${action} ${arn.replace(/0{32}$/, '*')}`),
      ),
    );
    const logs = `<${target(lambda(name).Properties.LoggingConfig.LogGroup).id}.Arn>`;
    wanted.push(`logs:CreateLogStream ${logs}`, `logs:PutLogEvents ${logs}`);
    assert.deepEqual(
      grants(stack, name)
        .map(({ action, arn }) => `${action} ${arn}`)
        .sort(),
      wanted.sort(),
      name,
    );
  }
  const roles = all('Lambda::Function').map(({ Properties }) => Properties.Role);
  assert.equal(new Set(roles).size, roles.length);
});

test('the bucket is private and encrypted, takes only TLS, and outlives the stack', () => {
  const [{ Properties, DeletionPolicy }] = all('S3::Bucket');
  assert.deepEqual(Object.values(Properties.PublicAccessBlockConfiguration), [true, true, true, true]);
  assert.match(JSON.stringify(Properties.BucketEncryption), /AES256/);
  assert.match(DeletionPolicy, /^Retain/);
  const [policy] = all('S3::BucketPolicy');
  assert.deepEqual(
    policy.Properties.PolicyDocument.Statement.map(({ Effect, Condition }) => [Effect, Condition]),
    [['Deny', { Bool: { 'aws:SecureTransport': 'false' } }]],
  );
});

test('no role has a wildcard action or a managed policy', () => {
  assert.equal(all('IAM::Role').length, all('Lambda::Function').length);
  for (const { Properties } of all('Lambda::Function')) {
    const role = target(Properties.Role);
    assert.equal(role.Properties.ManagedPolicyArns, undefined);
    assert.doesNotMatch(JSON.stringify(role), /NotAction|NotResource/);
    for (const { action } of grants(stack, Properties.Handler)) assert.match(action, /^[a-z0-9-]+:[A-Za-z]+$/);
  }
});

test("each function runs its binary's zip, and is free to loop if it is in the background", () => {
  for (const { name, binary, timeoutSeconds, routes, sockets } of MANIFEST.functions) {
    const { Runtime, Architectures, Timeout, ReservedConcurrentExecutions, RecursiveLoop, Code } =
      lambda(name).Properties;
    assert.deepEqual(
      [Runtime, Architectures, Timeout, ReservedConcurrentExecutions, RecursiveLoop],
      ['provided.al2023', ['x86_64'], timeoutSeconds, undefined, routes.length === 0 && !sockets ? 'Allow' : undefined],
    );
    const digest = (file) => createHash('sha256').update(readFileSync(file)).digest('hex');
    assert.equal(digest(`${stack.outdir}/asset.${Code.S3Key}`), digest(`${codeDirectory}/${binary}/bootstrap.zip`));
  }
  assert.deepEqual(Object.keys(stack.templates[0].json.Rules), ['CheckBootstrapVersion']);
});

test('the functions get every variable that the Rust code requires', () => {
  const required = [...repository('shared/http/src/settings.rs').matchAll(/required\("(LEASEHOLD_\w+)"\)/g)];
  assert.ok(required.length > 0);
  for (const [, name] of required) assert.ok(environment[name], name);
  assert.equal(environment.LEASEHOLD_PUBLIC_URL, `<${http('ApiGatewayV2::Api').id}.ApiEndpoint>`);
  assert.deepEqual([environment.LEASEHOLD_RATE_LIMIT, environment.LEASEHOLD_RETENTION_DAYS], ['50', undefined]);
});

test('the data outlives the stack, under logical ids that must never change', () => {
  const kept = stack.resources.filter(({ DeletionPolicy = 'Delete' }) => DeletionPolicy !== 'Delete');
  assert.deepEqual(
    kept.map(({ id, DeletionPolicy, UpdateReplacePolicy }) => `${id} ${DeletionPolicy} ${UpdateReplacePolicy}`),
    [
      'StorageTableB43FDCE7 RetainExceptOnCreate Retain',
      'StorageSecretAF41D9AB RetainExceptOnCreate Retain',
      'StorageBucket5CB7C8EA RetainExceptOnCreate Retain',
      'CognitoPoolB9CB508B RetainExceptOnCreate Retain',
    ],
  );
  const table = only('DynamoDB::Table').Properties;
  assert.equal(table.PointInTimeRecoverySpecification.PointInTimeRecoveryEnabled, true);
  assert.deepEqual(table.TimeToLiveSpecification, { AttributeName: MANIFEST.table.ttlAttribute, Enabled: true });
  assert.deepEqual(
    table.GlobalSecondaryIndexes.map(({ IndexName, KeySchema }) => [
      IndexName,
      ...KeySchema.map((key) => key.AttributeName),
    ]),
    MANIFEST.table.indexes.map(({ name, partitionKey, sortKey }) => [name, partitionKey, sortKey]),
  );
  assert.deepEqual(only('SecretsManager::Secret').Properties.GenerateSecretString, {
    ExcludePunctuation: true,
    PasswordLength: 64,
  });
});

test('each queue feeds its consumer with partial batch responses, and has a dead-letter queue', () => {
  for (const { name, consumer, batchSize, maxReceiveCount } of MANIFEST.queues) {
    const [arn] = arnsOf(stack, consumer, `queue:${name}`);
    const mapping = all('Lambda::EventSourceMapping').find(
      ({ Properties }) => Properties.EventSourceArn === arn,
    ).Properties;
    assert.deepEqual(
      [target(mapping.FunctionName), mapping.BatchSize, mapping.FunctionResponseTypes],
      [lambda(consumer), batchSize, ['ReportBatchItemFailures']],
    );
    const queue = target(arn).Properties;
    assert.deepEqual(
      [queue.FifoQueue, queue.VisibilityTimeout, queue.RedrivePolicy.maxReceiveCount],
      [undefined, 6 * lambda(consumer).Properties.Timeout, maxReceiveCount],
    );
    assert.equal(target(queue.RedrivePolicy.deadLetterTargetArn).Properties.MessageRetentionPeriod, 14 * 86_400);
  }
});

test('the rules reach their queues, and the sweeper runs each minute', () => {
  const rules = all('Events::Rule').map(({ Properties }) => Properties);
  assert.deepEqual(
    rules
      .filter((rule) => rule.EventPattern)
      .map((rule) => [rule.EventBusName, rule.EventPattern, rule.Targets.map(({ Arn }) => Arn)]),
    MANIFEST.rules.map(({ pattern, queue }) => [
      environment.LEASEHOLD_BUS,
      pattern,
      arnsOf(stack, 'sweeper', `queue:${queue}`),
    ]),
  );
  const schedule = rules.find(({ Targets }) => target(Targets[0].Arn) === lambda('sweeper'));
  assert.equal(schedule.ScheduleExpression, 'rate(1 minute)');
});

test('lane queues have names of this stack alone, and are deleted after the functions', () => {
  const cleanup = stack.resources.find(({ Type }) => Type === 'Custom::LeaseholdLaneCleanup');
  const { Prefix } = cleanup.Properties;
  assert.equal(
    environment.LEASEHOLD_LANE_QUEUE_URL_PREFIX,
    `https://sqs.us-east-1.amazonaws.com/111122223333/${Prefix}`,
  );
  assert.match(Prefix.replace(`<${http('ApiGatewayV2::Api').id}>`, 'a1b2c3d4e5') + '0'.repeat(32), /^[\w-]{1,80}$/);
  assert.match(Prefix, /<.+>/);
  for (const { name } of MANIFEST.functions)
    assert.ok(target(`<${lambda(name).stack}>`).DependsOn.includes(cleanup.id));
});

test('the gateway throttles, logs no query string, and allows any origin without credentials', () => {
  const stage = http('ApiGatewayV2::Stage').Properties;
  assert.deepEqual(stage.DefaultRouteSettings, { ThrottlingBurstLimit: 1250, ThrottlingRateLimit: 1000 });
  assert.equal(JSON.parse(stage.AccessLogSettings.Format).requestId, '$context.requestId');
  assert.doesNotMatch(stage.AccessLogSettings.Format, /query/i);
  const cors = http('ApiGatewayV2::Api').Properties.CorsConfiguration;
  assert.deepEqual([cors.AllowOrigins, cors.AllowCredentials], [['*'], undefined]);
  for (const { Properties } of all('Logs::LogGroup')) assert.equal(Properties.RetentionInDays, 30);
});

test('the doorbell has no stage until its function checks each connection', () => {
  const api = all('ApiGatewayV2::Api').find(({ Properties }) => Properties.ProtocolType === 'WEBSOCKET');
  const own = (type) => all(type).filter(({ Properties }) => Properties.ApiId === `<${api.id}>`);
  const routes = own('ApiGatewayV2::Route');
  assert.deepEqual(routes.map(({ Properties }) => Properties.RouteKey).sort(), ['$connect', '$default', '$disconnect']);
  const [stage] = own('ApiGatewayV2::Stage');
  for (const { id, Properties } of routes) {
    assert.ok(stage.DependsOn.includes(id));
    assert.ok(target(Properties.Target).Properties.IntegrationUri.includes(`<${lambda('doorbell').id}.Arn>`));
  }
  assert.equal(environment.LEASEHOLD_DOORBELL_URL, `<${api.id}.ApiEndpoint>/${stage.Properties.StageName}`);
  const invoker = all('Lambda::Permission').find(
    ({ Properties }) => target(Properties.FunctionName) === lambda('doorbell'),
  );
  assert.equal(invoker.Properties.SourceArn, `arn:aws:execute-api:us-east-1:111122223333:<${api.id}>/*`);
});

test('Cognito has no self sign-up, and the functions accept both of its clients', () => {
  const pool = only('Cognito::UserPool');
  assert.equal(pool.Properties.AdminCreateUserConfig.AllowAdminCreateUserOnly, true);
  assert.equal(environment.LEASEHOLD_OIDC_JWKS_URL, `<${pool.id}.ProviderURL>/.well-known/jwks.json`);
  const [people, machines] = environment.LEASEHOLD_OIDC_AUDIENCES.split(',').map((client) => target(client).Properties);
  assert.equal(target(environment.LEASEHOLD_OIDC_CLIENT_ID).Properties, people);
  assert.deepEqual([people.AllowedOAuthFlows, people.GenerateSecret], [['code'], undefined]);
  assert.deepEqual(people.CallbackURLs, [
    'http://localhost:7421/callback',
    `${environment.LEASEHOLD_PUBLIC_URL}/dashboard/callback`,
  ]);
  assert.match(repository('functions/dashboard/src/sign_in.rs'), /"\{\}\/dashboard\/callback"/);
  assert.deepEqual(
    [machines.AllowedOAuthFlows, machines.GenerateSecret, machines.ExplicitAuthFlows],
    [['client_credentials'], true, ['ALLOW_REFRESH_TOKEN_AUTH']],
  );
});

test('each alarm notifies the topic and has an entry in the manual, and each entry has an alarm', () => {
  const manual = repository('docs/operate.md');
  const entries = [...manual.matchAll(/^### `(.+)`$/gm)].map(([, name]) => name);
  const anyOf = (specs) => `(${specs.map(({ name }) => name).join('|')})`;
  const pattern = (entry) =>
    new RegExp(
      `^Leasehold-${entry.replace('<queue>', anyOf(MANIFEST.queues)).replace('<function>', anyOf(MANIFEST.functions))}$`,
    );
  const used = all('CloudWatch::Alarm').map(({ Properties: { AlarmName, AlarmActions, AlarmDescription } }) => {
    assert.deepEqual(AlarmActions, [`<${only('SNS::Topic').id}>`]);
    assert.match(AlarmDescription, /docs\/operate\.md/);
    return entries.find((entry) => pattern(entry).test(AlarmName)) ?? `no entry for ${AlarmName}`;
  });
  assert.deepEqual(new Set(used), new Set(entries));
  for (const { name, consumer } of MANIFEST.queues)
    assert.ok(manual.includes(`| \`${name}\` | \`${consumer}\` |`), name);
});

test('the dashboard shows the metrics that the Rust code writes', () => {
  const shown = JSON.parse(only('CloudWatch::Dashboard').Properties.DashboardBody)
    .widgets.flatMap(({ properties }) => properties.metrics ?? [])
    .filter(([namespace]) => namespace === 'Leasehold');
  assert.ok(shown.length > 0);
  for (const [, name, ...dimension] of shown) {
    assert.ok(repository('shared/engine/src/metrics.rs').includes(`"${name}"`), name);
    assert.deepEqual(dimension.slice(0, 2), ['Stack', environment.LEASEHOLD_METRICS_STACK]);
  }
});
