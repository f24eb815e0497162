// Synthesises the ready stack, and reads its templates as CloudFormation would: across nested stacks.

import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import path from 'node:path';
import { deflateRawSync } from 'node:zlib';

import { App, Aspects, NestedStack } from 'aws-cdk-lib';
import { AwsSolutionsChecks } from 'cdk-nag';

import { LeaseholdStack } from '../lib/index.ts';
import { MANIFEST } from '../lib/manifest.ts';

// CDK's own template check takes most of a synth's time. `npm run synth` still runs it.
process.env.CDK_VALIDATION = 'false';

const root = mkdtempSync(path.join(tmpdir(), 'leasehold-cdk-'));
process.on('exit', () => rmSync(root, { recursive: true, force: true }));
export const scratch = () => mkdtempSync(path.join(root, 'dir-'));

/** A folder like target/lambda. Each zip is only an entry's header and an ELF header, and differs by binary. */
export function zips(manifest, machine = 62) {
  const directory = scratch();
  for (const { binary } of manifest.functions) {
    const [header, elf] = [Buffer.alloc(30), Buffer.alloc(64)];
    header.write('PK\x03\x04');
    header.writeUInt16LE(8, 8);
    header.writeUInt16LE('bootstrap'.length, 26);
    elf.write('\x7fELF');
    elf.writeUInt16LE(machine, 18);
    mkdirSync(path.join(directory, binary), { recursive: true });
    const entry = [header, Buffer.from('bootstrap'), deflateRawSync(elf), Buffer.from(binary)];
    writeFileSync(path.join(directory, binary, 'bootstrap.zip'), Buffer.concat(entry));
  }
  return directory;
}

const PSEUDO = {
  'AWS::AccountId': '111122223333',
  'AWS::Partition': 'aws',
  'AWS::Region': 'us-east-1',
  'AWS::URLSuffix': 'amazonaws.com',
};

/** A reference reads `<logical id>`, and an attribute `<logical id.Name>`. */
function resolve(value, template) {
  if (Array.isArray(value)) return value.map((item) => resolve(item, template));
  if (value === null || typeof value !== 'object') return value;
  if ('Fn::Join' in value) return resolve(value['Fn::Join'][1], template).join(value['Fn::Join'][0]);
  if ('Ref' in value) {
    const passed = template.parent?.json.Resources[template.id].Properties.Parameters?.[value.Ref];
    return passed ? resolve(passed, template.parent) : (PSEUDO[value.Ref] ?? `<${value.Ref}>`);
  }
  if ('Fn::GetAtt' in value) {
    const [id, attribute] = value['Fn::GetAtt'];
    const child = template.children.find((nested) => nested.id === id);
    return child ? resolve(child.json.Outputs[attribute.replace('Outputs.', '')].Value, child) : `<${id}.${attribute}>`;
  }
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [key, resolve(item, template)]));
}

export function synthesise(props = {}, { nag = false } = {}) {
  const app = new App({ outdir: scratch() });
  const code = props.releaseDirectory === undefined && { codeDirectory: zips(props.manifest ?? MANIFEST) };
  const stack = new LeaseholdStack(app, 'Leasehold', { ...code, ...props });
  if (nag) Aspects.of(app).add(new AwsSolutionsChecks());
  const { messages } = app.synth().getStackArtifact(stack.artifactId);

  const read = ({ templateFile }, id, parent) => {
    const file = path.join(app.outdir, templateFile);
    return { id, parent, file, json: JSON.parse(readFileSync(file, 'utf8')), children: [] };
  };
  const top = read(stack, 'root');
  top.children = stack.node
    .findAll()
    .filter(NestedStack.isNestedStack)
    .map((nested) => read(nested, stack.getLogicalId(nested.nestedStackResource), top));
  const templates = [top, ...top.children];
  const resources = templates.flatMap((template) =>
    Object.entries(template.json.Resources).map(([id, resource]) => ({
      id,
      stack: template.id,
      ...resolve(resource, template),
    })),
  );
  const all = (type) => resources.filter(({ Type }) => Type === `AWS::${type}`);
  const target = (reference) => resources.find(({ id }) => id === /<(\w+)/.exec(reference)[1]);
  const lambda = (name) => all('Lambda::Function').find(({ Properties }) => Properties.Handler === name);
  return { outdir: app.outdir, messages, templates, resources, all, target, lambda };
}
