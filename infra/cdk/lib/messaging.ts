// The fixed queues, the bus and its rules.

import { Duration } from 'aws-cdk-lib';
import { EventBus, Rule } from 'aws-cdk-lib/aws-events';
import { SqsQueue } from 'aws-cdk-lib/aws-events-targets';
import { Queue, QueueEncryption } from 'aws-cdk-lib/aws-sqs';
import { Construct } from 'constructs';

import { type Manifest, named, type QueueSpec } from './manifest';

/** AWS's advice: it leaves Lambda time to retry a batch that was throttled. */
const VISIBILITY_IN_TIMEOUTS = 6;

export const RULE_WILDCARD = {
  id: 'AwsSolutions-IAM5',
  reason: 'IAM cannot narrow ListRules to one bus, and it only reads names and patterns.',
  appliesTo: ['Resource::*'],
};

export interface WorkQueue {
  readonly spec: QueueSpec;
  readonly queue: Queue;
  readonly deadLetters: Queue;
}

export class Messaging extends Construct {
  readonly bus: EventBus;
  readonly queues = new Map<string, WorkQueue>();

  constructor(scope: Construct, id: string, manifest: Manifest) {
    super(scope, id);
    const functions = new Map(manifest.functions.map((spec) => [spec.name, spec]));
    const secure = { encryption: QueueEncryption.SQS_MANAGED, enforceSSL: true };
    for (const spec of manifest.queues) {
      const consumer = named(functions, spec.consumer, 'function');
      const deadLetters = new Queue(this, `${spec.name}-dead-letters`, {
        ...secure,
        retentionPeriod: Duration.days(14),
      });
      // A standard queue, since FIFO has no per-message delay. A MessageGroupId makes it fair.
      const queue = new Queue(this, `${spec.name}-queue`, {
        ...secure,
        visibilityTimeout: Duration.seconds(VISIBILITY_IN_TIMEOUTS * consumer.timeoutSeconds),
        deadLetterQueue: { queue: deadLetters, maxReceiveCount: spec.maxReceiveCount },
      });
      this.queues.set(spec.name, { spec, queue, deadLetters });
    }

    this.bus = new EventBus(this, 'Bus');
    for (const spec of manifest.rules) {
      const { queue, deadLetters } = named(this.queues, spec.queue, 'queue');
      new Rule(this, `${spec.name}-rule`, {
        eventBus: this.bus,
        eventPattern: spec.pattern,
        targets: [new SqsQueue(queue, { deadLetterQueue: deadLetters })],
      });
    }
  }
}
