import type { ContainerImage } from 'aws-cdk-lib/aws-ecs';
import type { RetentionDays } from 'aws-cdk-lib/aws-logs';

import type { Manifest } from './manifest';

export interface OidcProps {
  /** Exactly as it stands in a token's `iss`. */
  readonly issuer: string;
  /** Matched against `aud`, or against `client_id` in a token that has no `aud`. */
  readonly audiences: readonly string[];
  /** @default RS256 */
  readonly algorithms?: readonly string[];
  /** @default found through the issuer's discovery document */
  readonly jwksUrl?: string;
  /**
   * The public PKCE client that `leasehold login` and the dashboard use. Unless the issuer is Cognito, keep it out of
   * `audiences`, or its ID tokens pass for access tokens.
   */
  readonly clientId?: string;
}

export interface NetworkProps {
  /** Ids. They must reach the internet. */
  readonly subnets: readonly string[];
  readonly securityGroups: readonly string[];
  /** @default false */
  readonly publicIp?: boolean;
}

/** A way to start a worker, as a Fargate task. */
export interface LauncherProps {
  /** The agent, as it follows `leasehold worker --`. */
  readonly command: readonly string[];
  /** @default plain */
  readonly mode?: 'plain' | 'jsonl' | 'acp';
  /** Further flags of `leasehold worker`. */
  readonly flags?: readonly string[];
  /** It must have `leasehold` on its PATH. @default built from the repository's Dockerfile, with Docker */
  readonly image?: string | ContainerImage;
  /** In vCPUs. @default 1 */
  readonly cpu?: number;
  /** @default 4096 for each vCPU */
  readonly memoryMb?: number;
  /** @default false */
  readonly spot?: boolean;
  /** Variables, each from the Secrets Manager secret that has this name or whole ARN. */
  readonly secrets?: Readonly<Record<string, string>>;
  /** @default public subnets in a VPC of the stack's own */
  readonly network?: NetworkProps;
  /** @default 5 */
  readonly maxRunning?: number;
  /** How long a worker stays after a run. @default 60 */
  readonly lingerSeconds?: number;
}

export interface LeaseholdProps {
  /** By name. The one named `default` serves the sessions that name none. @default none, and no VPC or cluster */
  readonly launchers?: Readonly<Record<string, LauncherProps>>;
  /** @default a Cognito user pool is made */
  readonly oidc?: OidcProps;
  /**
   * An unpacked `leasehold-functions` archive of this package's version. Its zips are checked against their checksums.
   * @default the zips in `codeDirectory`
   */
  readonly releaseDirectory?: string;
  /** The folder that holds `<binary>/bootstrap.zip`, if you build them yourself. @default the repository's target/lambda */
  readonly codeDirectory?: string;
  /** @default x86_64 */
  readonly architecture?: 'x86_64' | 'arm64';
  /** @default 256 */
  readonly memoryMb?: number;
  /** Memory of the functions whose requests may wait, which are billed while they do. @default 128 */
  readonly waitMemoryMb?: number;
  /** The base URL that clients use, if a domain of yours fronts the API. @default the API's own */
  readonly publicUrl?: string;
  /** Reserved concurrency of each function whose requests may wait. A new account has none to spare. @default uncapped */
  readonly waitConcurrency?: number | 'uncapped';
  /** Reserved concurrency by function name. It overrides `waitConcurrency`. */
  readonly reservedConcurrency?: Readonly<Record<string, number>>;
  /** The most batches of one queue that are handled at once. @default 25 */
  readonly queueConcurrency?: number;
  /** Requests a second that the gateway admits to each route. @default 1000 */
  readonly gatewayRateLimit?: number;
  /** Requests that it admits to each route in a burst. @default twice the rate, up to 1250 */
  readonly gatewayBurstLimit?: number;
  /** Requests a second for each credential; 0 is off. @default 50 */
  readonly rateLimit?: number;
  /** Days to keep a finished session. @default for ever */
  readonly retentionDays?: number;
  /** How long a worker may be silent before it is stale. @default 180 */
  readonly workerSilenceSeconds?: number;
  /**
   * Whether an event goes to the bus even if no rule of yours or webhook is there to take it. If not, a new rule gets
   * events only once the sweeper has found it, in a minute or so. @default true
   */
  readonly publishUnheardEvents?: boolean;
  /** Sets ROUTING_SELECTOR_ENABLED for the Runtime API. */
  readonly routingSelectorEnabled?: boolean;
  /** @default 30 */
  readonly logRetentionDays?: RetentionDays;
  /** An address to subscribe to the alarm topic. */
  readonly alarmEmail?: string;
  /** @default the manifest that the Rust code generated */
  readonly manifest?: Manifest;
}
