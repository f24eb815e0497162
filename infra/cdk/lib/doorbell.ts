// The WebSocket API on which workers hear "look now".

import { Stack } from 'aws-cdk-lib';
import { CfnApi, CfnIntegration, CfnRoute, CfnStage } from 'aws-cdk-lib/aws-apigatewayv2';
import { ServicePrincipal } from 'aws-cdk-lib/aws-iam';
import type { Function as Lambda } from 'aws-cdk-lib/aws-lambda';
import { type NagPackSuppression, NagSuppressions } from 'cdk-nag';
import { Construct } from 'constructs';

import { throttleOf } from './gateway';
import { pace } from './pacing';
import type { Settings } from './settings';

const STAGE = 'live';
const ROUTES = { Connect: '$connect', Disconnect: '$disconnect', Message: '$default' };

export const CONNECTION_WILDCARD: NagPackSuppression = {
  id: 'AwsSolutions-IAM5',
  reason: "Connections get their ids at run time, so a role can name only this stack's API.",
  appliesTo: [{ regex: '/^Resource::arn:.*:execute-api:.*@connections/\\*$/' }],
};

export class Doorbell extends Construct {
  readonly url: string;
  /** What a function needs in order to post to a connection, or close it. */
  readonly connectionArns: string[];
  private readonly api: CfnApi;

  /** It names no function yet, so the functions can be given its URL. */
  constructor(
    scope: Construct,
    id: string,
    private readonly settings: Settings,
  ) {
    super(scope, id);
    this.api = new CfnApi(this, 'Api', {
      name: `${Stack.of(this).stackName}-doorbell`,
      protocolType: 'WEBSOCKET',
      routeSelectionExpression: '$request.body.action',
    });
    this.url = `${this.api.attrApiEndpoint}/${STAGE}`;
    this.connectionArns = ['POST', 'DELETE'].map((method) => this.arn(`${STAGE}/${method}/@connections/*`));
  }

  servedBy(lambda: Lambda): void {
    const apiId = this.api.ref;
    const { partition, region } = Stack.of(this);
    lambda.addPermission('Doorbell', {
      principal: new ServicePrincipal('apigateway.amazonaws.com'),
      sourceArn: this.arn('*'),
    });
    const integration = new CfnIntegration(this, 'Integration', {
      apiId,
      integrationType: 'AWS_PROXY',
      integrationUri: `arn:${partition}:apigateway:${region}:lambda:path/2015-03-31/functions/${lambda.functionArn}/invocations`,
    });
    const { rateLimit, burstLimit } = throttleOf(this.settings);
    const stage = new CfnStage(this, 'Stage', {
      apiId,
      stageName: STAGE,
      autoDeploy: true,
      defaultRouteSettings: { throttlingRateLimit: rateLimit, throttlingBurstLimit: burstLimit },
    });
    const routes = Object.entries(ROUTES).map(
      ([name, routeKey]) => new CfnRoute(this, name, { apiId, routeKey, target: `integrations/${integration.ref}` }),
    );
    pace(routes, 1);
    // A stage that came before `$connect` would admit anyone.
    for (const route of routes) stage.addResourceDependency(route);
    NagSuppressions.addResourceSuppressions(
      this,
      [
        { id: 'AwsSolutions-APIG4', reason: 'The function checks the credential when a worker connects.' },
        {
          id: 'AwsSolutions-APIG1',
          reason: "A WebSocket API's access log needs a role for the whole account. The function logs each event.",
        },
      ],
      true,
    );
  }

  private arn(resourceName: string): string {
    return Stack.of(this).formatArn({ service: 'execute-api', resource: this.api.ref, resourceName });
  }
}
