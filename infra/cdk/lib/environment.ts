// The variables that shared/http/src/settings.rs reads.

import type { Lanes } from './lanes';
import type { Launchers } from './launchers';
import type { Messaging } from './messaging';
import type { OidcProps } from './props';
import type { Settings } from './settings';
import type { Storage } from './storage';

export interface Deployment {
  readonly storage: Storage;
  readonly messaging: Messaging;
  readonly lanes: Lanes;
  readonly launchers?: Launchers;
  readonly oidc: OidcProps;
  readonly publicUrl: string;
  readonly doorbellUrl?: string;
  readonly metricsStack: string;
}

export function environmentOf(
  settings: Settings,
  { storage, messaging, lanes, launchers, oidc, publicUrl, doorbellUrl, metricsStack }: Deployment,
): Record<string, string> {
  const variables: Record<string, string | number | boolean | undefined> = {
    LEASEHOLD_TABLE: storage.table.tableName,
    LEASEHOLD_SECRET_ARN: storage.secret.secretArn,
    LEASEHOLD_BUCKET: storage.bucketHost,
    LEASEHOLD_BUS: messaging.bus.eventBusName,
    LEASEHOLD_PUBLISH_UNHEARD_EVENTS: settings.publishUnheardEvents,
    LEASEHOLD_LANE_QUEUE_URL_PREFIX: lanes.urlPrefix,
    LEASEHOLD_LAUNCHERS: launchers?.terms,
    LEASEHOLD_OIDC_ISSUER: oidc.issuer,
    LEASEHOLD_OIDC_AUDIENCES: oidc.audiences.join(','),
    LEASEHOLD_OIDC_ALGORITHMS: oidc.algorithms?.join(',') ?? 'RS256',
    LEASEHOLD_OIDC_JWKS_URL: oidc.jwksUrl,
    LEASEHOLD_OIDC_CLIENT_ID: oidc.clientId,
    LEASEHOLD_PUBLIC_URL: publicUrl,
    LEASEHOLD_DOORBELL_URL: doorbellUrl,
    LEASEHOLD_METRICS_STACK: metricsStack,
    LEASEHOLD_WORKER_SILENCE_SECONDS: settings.workerSilenceSeconds,
    LEASEHOLD_RATE_LIMIT: settings.rateLimit,
    LEASEHOLD_RETENTION_DAYS: settings.retentionDays,
    ROUTING_SELECTOR_ENABLED: settings.routingSelectorEnabled,
  };
  for (const [name, { queue }] of messaging.queues) {
    variables[`LEASEHOLD_${name.toUpperCase().replaceAll('-', '_')}_QUEUE_URL`] = queue.queueUrl;
  }
  return Object.fromEntries(
    Object.entries(variables).flatMap(([name, value]) => (value === undefined ? [] : [[name, String(value)]])),
  );
}
