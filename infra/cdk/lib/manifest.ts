// The shape of manifest.json, which the crate in infra/manifest generates.

import generated from '../manifest.json';

export interface Manifest {
  readonly table: TableSpec;
  readonly queues: readonly QueueSpec[];
  readonly rules: readonly RuleSpec[];
  readonly functions: readonly FunctionSpec[];
}

export interface KeySpec {
  readonly partitionKey: string;
  readonly sortKey: string;
}

export interface TableSpec extends KeySpec {
  readonly ttlAttribute: string;
  readonly indexes: readonly (KeySpec & { readonly name: string })[];
}

export interface QueueSpec {
  readonly name: string;
  readonly consumer: string;
  readonly batchSize: number;
  readonly maxReceiveCount: number;
}

export interface RuleSpec {
  readonly name: string;
  readonly pattern: object;
  readonly queue: string;
}

export interface FunctionSpec {
  readonly name: string;
  readonly binary: string;
  readonly timeoutSeconds: number;
  readonly waits: boolean;
  readonly scheduleSeconds: number | null;
  /** Whether it serves the WebSocket API. */
  readonly sockets?: boolean;
  readonly permissions: readonly { readonly resource: string; readonly actions: readonly string[] }[];
  readonly routes: readonly string[];
}

export const MANIFEST: Manifest = generated;

export function isBackground(spec: FunctionSpec): boolean {
  return spec.routes.length === 0 && !spec.sockets;
}

/** Finds something that another part of the manifest, or a setting, refers to by name. */
export function named<T>(items: ReadonlyMap<string, T>, name: string, kind: string): T {
  const item = items.get(name);
  if (item === undefined) throw new Error(`The manifest has no ${kind} named ${name}`);
  return item;
}
