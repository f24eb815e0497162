import { type CfnResource, NestedStack, Stack } from 'aws-cdk-lib';
import type { HttpApi } from 'aws-cdk-lib/aws-apigatewayv2';
import type { Dashboard } from 'aws-cdk-lib/aws-cloudwatch';
import type { Table } from 'aws-cdk-lib/aws-dynamodb';
import type { EventBus } from 'aws-cdk-lib/aws-events';
import type { Function as Lambda } from 'aws-cdk-lib/aws-lambda';
import type { Bucket } from 'aws-cdk-lib/aws-s3';
import type { Secret } from 'aws-cdk-lib/aws-secretsmanager';
import type { Topic } from 'aws-cdk-lib/aws-sns';
import { Construct } from 'constructs';

import { Alarms } from './alarms';
import { keepBusApart } from './bus-name';
import { codeByBinary } from './code';
import { Cognito } from './cognito';
import { dashboardOf } from './dashboard';
import { Doorbell } from './doorbell';
import { environmentOf } from './environment';
import { ManifestFunction, type Surroundings } from './function';
import { Gateway } from './gateway';
import { Lanes } from './lanes';
import { launchersFrom } from './launcher-settings';
import { Launchers } from './launchers';
import { named } from './manifest';
import { Messaging } from './messaging';
import { pace } from './pacing';
import type { LeaseholdProps } from './props';
import { Routes } from './routes';
import { settingsFrom } from './settings';
import { Storage } from './storage';

/** In each binary's stack. A function takes several seconds and a few calls, and Lambda allows 15 calls a second. */
const FUNCTIONS_AT_ONCE = 2;

/** A whole Leasehold deployment. Its functions and routes are in nested stacks. */
export class Leasehold extends Construct {
  /** The base URL for clients, with no trailing slash. */
  readonly url: string;
  readonly api: HttpApi;
  readonly table: Table;
  readonly secret: Secret;
  /** Sessions' checkpoints and diffs. */
  readonly bucket: Bucket;
  /** Add rules to this to act on sessions' events. */
  readonly bus: EventBus;
  /** Absent when `oidc` names another issuer. */
  readonly cognito?: Cognito;
  /** Absent when there are none. */
  readonly launchers?: Launchers;
  /** By the manifest's name. */
  readonly functions: ReadonlyMap<string, Lambda>;
  readonly alarmTopic: Topic;
  readonly dashboard: Dashboard;

  constructor(scope: Construct, id: string, props: LeaseholdProps = {}) {
    super(scope, id);
    const settings = settingsFrom(props);
    const { manifest } = settings;

    const storage = new Storage(this, 'Storage', manifest.table);
    const messaging = new Messaging(this, 'Messaging', manifest);
    const { api } = new Gateway(this, 'Gateway', settings);
    const doorbell = new Doorbell(this, 'Doorbell', settings);
    const doorbellUrl = manifest.functions.some(({ sockets }) => sockets) ? doorbell.url : undefined;
    const publicUrl = settings.publicUrl?.replace(/\/+$/, '') ?? api.apiEndpoint;
    // An API's id is ten characters, unique in its region, and never changes.
    const uniqueName = `leasehold-${api.apiId}`;
    const lanes = new Lanes(this, 'Lanes', uniqueName, settings.logRetentionDays);
    keepBusApart(messaging.bus, lanes.cleanup, uniqueName);
    const oidc = settings.oidc ?? (this.cognito = new Cognito(this, 'Cognito', uniqueName, publicUrl)).oidc;
    const metricsStack = metricsStackOf(this);
    const defined = launchersFrom(settings.launchers);
    if (defined.length > 0) {
      const queue = named(messaging.queues, 'timers', 'queue');
      const url = api.apiEndpoint;
      this.launchers = new Launchers(this, 'Launchers', { launchers: defined, settings, uniqueName, url, queue });
    }
    const { launchers } = this;

    const queues = [...messaging.queues.values()];

    const surroundings: Surroundings = {
      settings,
      queues,
      apiId: api.apiId,
      code: codeByBinary(this, settings),
      environment: environmentOf(settings, {
        storage,
        messaging,
        lanes,
        launchers,
        oidc,
        publicUrl,
        doorbellUrl,
        metricsStack,
      }),
      ecsCaller: launchers?.caller,
      arns: new Map([
        ['table', [storage.table.tableArn]],
        ['meters', [storage.table.tableArn]],
        ['indexes', storage.indexArns],
        ['secret', [storage.secret.secretArn]],
        ['bucket', [storage.bucket.bucketArn]],
        ['objects', [storage.bucket.arnForObjects('*')]],
        ['bus', [messaging.bus.eventBusArn]],
        ['rules', ['*']],
        ['connections', doorbell.connectionArns],
        ['lanes', [lanes.arnPattern]],
        ...queues.map(({ spec, queue }): [string, string[]] => [`queue:${spec.name}`, [queue.queueArn]]),
      ]),
    };
    const functions = [...surroundings.code.keys()].flatMap((binary) => {
      const stack = new NestedStack(this, binary, {
        description: `Leasehold: functions of ${binary}`,
        suppressTemplateIndentation: true,
      });
      // So on teardown the functions go first, and none makes a lane's queue again after the cleanup.
      stack.nestedStackResource?.node.addDependency(lanes.cleanup, ...(launchers ? [launchers] : []));
      const own = manifest.functions
        .filter((spec) => spec.binary === binary)
        .map((spec) => new ManifestFunction(stack, spec, surroundings));
      // A role waits for its log group, so this paces IAM's calls too.
      for (const kind of [own.map(({ lambda }) => lambda.logGroup), own.map(({ lambda }) => lambda)]) {
        const resources = kind.map(({ node }) => node.defaultChild as CfnResource);
        pace(resources, FUNCTIONS_AT_ONCE);
      }
      return own;
    });
    new Routes(this, 'Routes', api.apiId, functions);
    for (const { lambda } of functions.filter(({ spec }) => spec.sockets)) doorbell.servedBy(lambda);

    const watched = {
      metricsStack,
      api,
      table: storage.table,
      indexes: manifest.table.indexes.map(({ name }) => name),
      queues,
      functions,
    };
    const alarms = new Alarms(this, 'Alarms', watched, settings.alarmEmail);
    this.dashboard = dashboardOf(this, watched, alarms.all);
    this.alarmTopic = alarms.topic;
    this.url = publicUrl;
    this.api = api;
    this.table = storage.table;
    this.secret = storage.secret;
    this.bucket = storage.bucket;
    this.bus = messaging.bus;
    this.functions = new Map(functions.map(({ spec, lambda }) => [spec.name, lambda]));
  }
}

/** The stack's name, then the construct's path in it, so that two deployments in one stack stay apart. */
function metricsStackOf(construct: Construct): string {
  const stack = Stack.of(construct);
  const ids = construct.node.scopes.slice(stack.node.scopes.length).map(({ node }) => node.id);
  return [stack.stackName, ...ids.filter((id) => id !== 'Default')].join('-');
}
