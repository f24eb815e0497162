// What must hold of the templates, whatever the manifest.

import assert from 'node:assert/strict';
import { readdirSync, readFileSync, statSync } from 'node:fs';
import path from 'node:path';

const httpRoutes = (all) => all('ApiGatewayV2::Route').filter(({ Properties }) => !Properties.RouteKey.startsWith('$'));

export function assertRoutesServed({ all, target }, manifest) {
  const permissions = all('Lambda::Permission').map(({ Properties }) => Properties);
  const served = httpRoutes(all).map(({ Properties: route }) => {
    const { IntegrationUri, PayloadFormatVersion, ApiId } = target(route.Target).Properties;
    assert.deepEqual([PayloadFormatVersion, ApiId], ['2.0', route.ApiId]);
    // Exactly one, which keeps the function's resource policy far below 20 KB.
    const invokers = permissions.filter(({ FunctionName }) => FunctionName === IntegrationUri);
    assert.deepEqual(
      invokers.map(({ Principal, SourceArn }) => [Principal, SourceArn]),
      [['apigateway.amazonaws.com', `arn:aws:execute-api:us-east-1:111122223333:${route.ApiId}/*`]],
    );
    return `${route.RouteKey} ${target(IntegrationUri).Properties.Handler}`;
  });
  const wanted = manifest.functions.flatMap(({ name, routes }) => routes.map((route) => `${route} ${name}`));
  assert.deepEqual(served.sort(), wanted.sort());
}

export function assertWithinLimits({ templates, all }) {
  for (const { id, file, json } of templates) {
    assert.ok(Object.keys(json.Resources).length < 450, `${id} has too many resources`);
    assert.ok(statSync(file).size < 1_000_000, `${id} is too large`);
    assert.ok(Object.keys(json.Parameters ?? {}).length <= 200, `${id} has too many parameters`);
    assert.ok(Object.keys(json.Outputs ?? {}).length <= 200, `${id} has too many outputs`);
  }
  assert.ok(httpRoutes(all).length <= 300);
  assert.ok(all('ApiGatewayV2::Integration').length <= 300);
}

/** CloudFormation finds a cycle only at deploy time, and CDK sees none within one stack. */
export function assertNoCycle({ templates }) {
  for (const {
    json: { Resources },
  } of templates) {
    const done = new Set();
    const visit = (id, trail) => {
      assert.ok(!trail.includes(id), [...trail, id].join(' -> '));
      if (done.has(id) || !Resources[id]) return;
      const references = JSON.stringify(Resources[id]).matchAll(/"(?:Ref":|Fn::GetAtt":\[)"(\w+)"/g);
      for (const next of [...[...references].map((match) => match[1]), ...(Resources[id].DependsOn ?? [])])
        visit(next, [...trail, id]);
      done.add(id);
    };
    Object.keys(Resources).forEach((id) => visit(id, []));
  }
}

export function assertNagPasses({ outdir, messages, templates }) {
  assert.deepEqual(
    messages.filter(({ level }) => level !== 'info').map(({ id, entry }) => `${id}: ${entry.data}`),
    [],
  );
  const reports = readdirSync(outdir).filter((name) => name.endsWith('NagReport.csv'));
  assert.equal(reports.length, templates.length, 'cdk-nag must look at every stack');
  for (const report of reports)
    assert.doesNotMatch(readFileSync(path.join(outdir, report), 'utf8'), /"(Non-Compliant|UNKNOWN)"/);
  const suppressions = templates
    .flatMap(({ json }) => [json, ...Object.values(json.Resources)])
    .flatMap(({ Metadata }) => Metadata?.cdk_nag?.rules_to_suppress ?? []);
  assert.ok(suppressions.length > 0);
  for (const { id, reason } of suppressions) assert.ok(reason.split(' ').length > 5, `${id} needs a reason`);
}
