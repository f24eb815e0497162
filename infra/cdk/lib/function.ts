// One function of the manifest, with its role and whatever invokes it.

import { Duration, Stack } from 'aws-cdk-lib';
import { Rule, Schedule } from 'aws-cdk-lib/aws-events';
import { LambdaFunction } from 'aws-cdk-lib/aws-events-targets';
import { PolicyStatement, ServicePrincipal } from 'aws-cdk-lib/aws-iam';
import { Architecture, type Code, Function as Lambda, RecursiveLoop, Runtime } from 'aws-cdk-lib/aws-lambda';
import { type NagPackSuppression, NagSuppressions } from 'cdk-nag';
import { Construct } from 'constructs';

import { CONNECTION_WILDCARD } from './doorbell';
import { LANE_WILDCARD } from './lanes';
import { type Launchers, TASK_WILDCARD } from './launchers';
import { logsAndRole } from './logs';
import { type FunctionSpec, isBackground, named } from './manifest';
import { RULE_WILDCARD, type WorkQueue } from './messaging';
import type { Settings } from './settings';
import { OBJECT_WILDCARD } from './storage';

/** Counting requests must not let a function that only reads change anything else. */
const ONLY_METERS = { 'ForAllValues:StringLike': { 'dynamodb:LeadingKeys': ['L#*'] } };

const CONSUME = ['sqs:DeleteMessage', 'sqs:GetQueueAttributes', 'sqs:ReceiveMessage'];

/** Why these resources of the manifest are named with a wildcard. */
const WILDCARDS: Record<string, NagPackSuppression> = {
  connections: CONNECTION_WILDCARD,
  lanes: LANE_WILDCARD,
  objects: OBJECT_WILDCARD,
  rules: RULE_WILDCARD,
};

/** What all functions share. */
export interface Surroundings {
  readonly settings: Settings;
  readonly apiId: string;
  readonly environment: Record<string, string>;
  /** By the manifest's name for the resource. */
  readonly arns: ReadonlyMap<string, string[]>;
  readonly queues: readonly WorkQueue[];
  readonly code: ReadonlyMap<string, Code>;
  readonly ecsCaller?: Launchers['caller'];
}

export class ManifestFunction extends Construct {
  readonly lambda: Lambda;

  constructor(
    scope: Construct,
    readonly spec: FunctionSpec,
    { settings, apiId, environment, arns, queues, code, ecsCaller }: Surroundings,
  ) {
    super(scope, spec.name);
    const consumed = queues.filter((queue) => queue.spec.consumer === spec.name);
    const ecs = ecsCaller?.name === spec.name ? ecsCaller : undefined;
    const { logGroup, role } = logsAndRole(this, settings.logRetentionDays, [
      ...spec.permissions.map(
        ({ resource, actions }) =>
          new PolicyStatement({
            actions: [...actions],
            resources: named(arns, resource, 'resource'),
            ...(resource === 'meters' && { conditions: ONLY_METERS }),
          }),
      ),
      ...consumed.map(({ queue }) => new PolicyStatement({ actions: CONSUME, resources: [queue.queueArn] })),
      ...(ecs?.statements ?? []),
    ]);
    if (ecs) NagSuppressions.addResourceSuppressions(role, [TASK_WILDCARD]);
    for (const { resource } of spec.permissions) {
      const wildcard = WILDCARDS[resource];
      if (wildcard) NagSuppressions.addResourceSuppressions(role, [wildcard]);
    }

    this.lambda = new Lambda(this, 'Function', {
      description: `Leasehold: ${spec.name}`,
      runtime: Runtime.PROVIDED_AL2023,
      architecture: settings.architecture === 'arm64' ? Architecture.ARM_64 : Architecture.X86_64,
      code: named(code, spec.binary, 'binary'),
      handler: spec.name,
      memorySize: spec.waits ? settings.waitMemoryMb : settings.memoryMb,
      timeout: Duration.seconds(spec.timeoutSeconds),
      reservedConcurrentExecutions: reservation(spec, settings),
      // Timers and deliveries send themselves messages, and Lambda would cut such a chain after 16.
      recursiveLoop: isBackground(spec) ? RecursiveLoop.ALLOW : undefined,
      environment: { ...environment, ...(ecs && { LEASEHOLD_FARGATE: ecs.fargate }) },
      logGroup,
      role,
    });

    if (spec.routes.length > 0) {
      // One statement for the whole API: one for each route could pass the policy's 20 KB.
      this.lambda.addPermission('Gateway', {
        principal: new ServicePrincipal('apigateway.amazonaws.com'),
        sourceArn: Stack.of(this).formatArn({ service: 'execute-api', resource: apiId, resourceName: '*' }),
      });
    }
    for (const {
      spec: { name, batchSize },
      queue,
    } of consumed) {
      this.lambda.addEventSourceMapping(name, {
        eventSourceArn: queue.queueArn,
        batchSize,
        reportBatchItemFailures: true,
        maxConcurrency: settings.queueConcurrency,
      });
    }
    if (spec.scheduleSeconds !== null) {
      // The next run does whatever a failed one left, so retries would only pile up.
      const period = Duration.seconds(spec.scheduleSeconds);
      this.lambda.configureAsyncInvoke({ retryAttempts: 0, maxEventAge: Duration.minutes(2) });
      new Rule(this, 'Schedule', { schedule: Schedule.rate(period), targets: [new LambdaFunction(this.lambda)] });
    }
  }
}

/** A reservation is also a cap, so long polls cannot take the concurrency that renewals need. */
function reservation(spec: FunctionSpec, { reservedConcurrency, waitConcurrency }: Settings): number | undefined {
  return reservedConcurrency[spec.name] ?? (spec.waits && waitConcurrency !== 'uncapped' ? waitConcurrency : undefined);
}
