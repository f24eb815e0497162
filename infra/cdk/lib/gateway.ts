// The HTTP API and its stage. It names no function, so the functions and the pool client can be given its URL.

import { Duration, Stack } from 'aws-cdk-lib';
import { AccessLogFormat } from 'aws-cdk-lib/aws-apigateway';
import { CorsHttpMethod, HttpApi, HttpStage, LogGroupLogDestination } from 'aws-cdk-lib/aws-apigatewayv2';
import { Construct } from 'constructs';

import { logGroupIn } from './logs';
import type { Settings } from './settings';

/** No query string, since one can hold a token. `$context.path` ends before it. */
const ACCESS_LOG = {
  requestId: '$context.requestId',
  time: '$context.requestTime',
  ip: '$context.identity.sourceIp',
  route: '$context.routeKey',
  path: '$context.path',
  status: '$context.status',
  ms: '$context.responseLatency',
  error: '$context.integrationErrorMessage',
};

/** An account's default in 13 regions. A stage that asks for more fails to deploy. */
const LOWEST_BURST_QUOTA = 1250;

export function throttleOf({ gatewayRateLimit, gatewayBurstLimit }: Settings): {
  rateLimit: number;
  burstLimit: number;
} {
  const burstLimit = gatewayBurstLimit ?? Math.min(2 * gatewayRateLimit, LOWEST_BURST_QUOTA);
  return { rateLimit: gatewayRateLimit, burstLimit };
}

export class Gateway extends Construct {
  readonly api: HttpApi;

  constructor(scope: Construct, id: string, settings: Settings) {
    super(scope, id);
    this.api = new HttpApi(this, 'Api', {
      apiName: Stack.of(this).stackName,
      createDefaultStage: false,
      // Any origin is safe without credentials. In the Fetch standard `*` does not cover Authorization.
      corsPreflight: {
        allowOrigins: ['*'],
        allowMethods: [CorsHttpMethod.ANY],
        allowHeaders: ['*', 'authorization'],
        exposeHeaders: ['*'],
        maxAge: Duration.hours(2),
      },
    });
    new HttpStage(this, 'Stage', {
      httpApi: this.api,
      autoDeploy: true,
      throttle: throttleOf(settings),
      accessLogSettings: {
        destination: new LogGroupLogDestination(logGroupIn(this, settings.logRetentionDays)),
        format: AccessLogFormat.custom(JSON.stringify(ACCESS_LOG)),
      },
    });
  }
}
