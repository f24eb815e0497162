// Judges a call by a function's role in the synthesised template.

const many = (value) => [value ?? []].flat();

/** Every `{ action, arn }` that the function's role allows, from its own policies and any attached to it. */
export function grants({ lambda, target, all }, name) {
  const role = target(lambda(name).Properties.Role);
  const attached = all('IAM::Policy').filter(({ Properties }) => Properties.Roles.includes(`<${role.id}>`));
  return [...many(role.Properties.Policies), ...attached.map(({ Properties }) => Properties)]
    .flatMap(({ PolicyDocument }) => PolicyDocument.Statement)
    .filter(({ Effect }) => Effect === 'Allow')
    .flatMap(({ Action, Resource, Condition }) => {
      const keys = many(Condition?.['ForAllValues:StringLike']?.['dynamodb:LeadingKeys']);
      return many(Action).flatMap((action) => many(Resource).map((arn) => ({ action, arn: [arn, ...keys].join(' ') })));
    });
}

/** The ARNs that a call would touch, worked out from what the function's environment tells it. */
export function arnsOf({ lambda, target }, name, resource) {
  const environment = lambda(name).Properties.Environment.Variables;
  const arn = (reference) => `<${target(reference).id}.Arn>`;
  const table = environment.LEASEHOLD_TABLE;
  const [bucket] = environment.LEASEHOLD_BUCKET.split('.s3.');
  switch (resource) {
    case 'table':
      return [arn(table)];
    case 'meters':
      return [`${arn(table)} L#*`];
    case 'indexes':
      return target(table).Properties.GlobalSecondaryIndexes.map(({ IndexName }) => `${arn(table)}/index/${IndexName}`);
    case 'bus':
      return [arn(environment.LEASEHOLD_BUS)];
    case 'connections': {
      const [, api, stage] = /^<(\w+)\.ApiEndpoint>\/(\w+)$/.exec(environment.LEASEHOLD_DOORBELL_URL);
      const start = `arn:aws:execute-api:us-east-1:111122223333:<${api}>/${stage}`;
      return ['POST', 'DELETE'].map((method) => `${start}/${method}/@connections/${'0'.repeat(32)}`);
    }
    case 'rules':
      return ['*'];
    case 'secret':
      return [environment.LEASEHOLD_SECRET_ARN];
    case 'bucket':
      return [arn(bucket)];
    case 'objects':
      return [`${arn(bucket)}/${'0'.repeat(32)}`];
    case 'lanes': {
      const [, region, account, prefix] = /^https:\/\/sqs\.(.+)\.amazonaws\.com\/(\d+)\/(.+)$/.exec(
        environment.LEASEHOLD_LANE_QUEUE_URL_PREFIX,
      );
      return [`arn:aws:sqs:${region}:${account}:${prefix}${'0'.repeat(32)}`];
    }
    default: {
      const url =
        environment[
          `LEASEHOLD_${resource
            .replace(/^queue:/, '')
            .toUpperCase()
            .replaceAll('-', '_')}_QUEUE_URL`
        ];
      return url ? [arn(url)] : [];
    }
  }
}

/** Those of the `<function> <action> <resource>` lines that IAM would refuse. */
export function denied(assembly, lines) {
  const matches = (pattern, arn) => (pattern.endsWith('*') ? arn.startsWith(pattern.slice(0, -1)) : pattern === arn);
  return lines.filter((line) => {
    const [name, action, resource] = line.split(' ');
    if (!resource || !assembly.lambda(name)) return true;
    const allowed = grants(assembly, name).filter((grant) => grant.action === action);
    const arns = arnsOf(assembly, name, resource);
    return arns.length === 0 || !arns.every((arn) => allowed.some((grant) => matches(grant.arn, arn)));
  });
}
