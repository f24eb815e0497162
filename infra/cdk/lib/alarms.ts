// docs/operate.md says what to do when each of these fires.

import { Duration, Stack } from 'aws-cdk-lib';
import {
  Alarm,
  type AlarmProps,
  ComparisonOperator,
  MathExpression,
  TreatMissingData,
} from 'aws-cdk-lib/aws-cloudwatch';
import { SnsAction } from 'aws-cdk-lib/aws-cloudwatch-actions';
import { PolicyStatement, ServicePrincipal } from 'aws-cdk-lib/aws-iam';
import { Subscription, SubscriptionProtocol, Topic } from 'aws-cdk-lib/aws-sns';
import { Construct } from 'constructs';

import { isBackground } from './manifest';
import { ownMetric, PERIOD, tableThrottles, type Watched } from './signals';

type Condition = Pick<AlarmProps, 'metric' | 'threshold'> & Partial<AlarmProps>;

export class Alarms extends Construct {
  readonly topic: Topic;
  readonly all: Alarm[] = [];

  constructor(
    scope: Construct,
    id: string,
    private readonly watched: Watched,
    email?: string,
  ) {
    super(scope, id);
    this.topic = new Topic(this, 'Topic', { enforceSSL: true });
    // Enforcing TLS replaces the topic's default policy, which is what admitted CloudWatch.
    this.topic.addToResourcePolicy(
      new PolicyStatement({
        principals: [new ServicePrincipal('cloudwatch.amazonaws.com')],
        actions: ['sns:Publish'],
        resources: [this.topic.topicArn],
        conditions: { StringEquals: { 'aws:SourceAccount': Stack.of(this).account } },
      }),
    );
    if (email)
      new Subscription(this, 'Email', { topic: this.topic, protocol: SubscriptionProtocol.EMAIL, endpoint: email });

    const sum = { statistic: 'Sum', period: PERIOD };
    const usingMetrics = { failed: watched.api.metricServerError(sum), requests: watched.api.metricCount(sum) };
    this.add('api-errors', 'Over 1% of requests, and at least five, ended in a 5xx.', {
      metric: new MathExpression({
        expression: 'IF(failed >= 5, 100 * failed / requests, 0)',
        usingMetrics,
        period: PERIOD,
      }),
      threshold: 1,
    });
    this.add('table-throttled', 'DynamoDB has throttled requests for ten minutes.', {
      metric: tableThrottles(watched),
      threshold: 0,
      evaluationPeriods: 2,
    });
    this.add('outbox-late', 'Events have waited over five minutes to reach subscribers.', {
      metric: ownMetric(watched, 'OutboxAge', 'Maximum'),
      threshold: 300_000,
    });
    this.add('webhooks-dead', 'A webhook delivery has used all its attempts.', {
      metric: ownMetric(watched, 'DeadLetters'),
      threshold: 0,
    });

    for (const {
      spec: { name },
      queue,
      deadLetters,
    } of watched.queues) {
      this.add(`${name}-backlog`, `A message has been in the ${name} queue for over ten minutes.`, {
        metric: queue.metricApproximateAgeOfOldestMessage(),
        threshold: 600,
      });
      this.add(`${name}-dead-letters`, `Messages of the ${name} queue could not be handled.`, {
        metric: deadLetters.metricApproximateNumberOfMessagesVisible(),
        threshold: 0,
      });
    }

    for (const { spec, lambda } of watched.functions) {
      if (isBackground(spec)) {
        this.add(`${spec.name}-errors`, `The ${spec.name} function has been failing for ten minutes.`, {
          metric: lambda.metricErrors(sum),
          threshold: 0,
          evaluationPeriods: 2,
        });
      }
      if (spec.waits) {
        this.add(`${spec.name}-throttled`, `The ${spec.name} function has been at its cap for ten minutes.`, {
          metric: lambda.metricThrottles(sum),
          threshold: 0,
          evaluationPeriods: 2,
        });
      }
      if (spec.scheduleSeconds !== null) {
        this.add(`${spec.name}-stopped`, `The ${spec.name} function has missed ten runs.`, {
          metric: lambda.metricInvocations({ period: Duration.seconds(5 * spec.scheduleSeconds) }),
          threshold: 1,
          evaluationPeriods: 2,
          comparisonOperator: ComparisonOperator.LESS_THAN_THRESHOLD,
          treatMissingData: TreatMissingData.BREACHING,
        });
      }
    }
  }

  private add(name: string, meaning: string, condition: Condition): void {
    const alarm = new Alarm(this, name, {
      alarmName: `${this.watched.metricsStack}-${name}`,
      alarmDescription: `${meaning} See "Alarms" in Leasehold's docs/operate.md.`,
      evaluationPeriods: 1,
      comparisonOperator: ComparisonOperator.GREATER_THAN_THRESHOLD,
      treatMissingData: TreatMissingData.NOT_BREACHING,
      ...condition,
    });
    alarm.addAlarmAction(new SnsAction(this.topic));
    this.all.push(alarm);
  }
}
