// The Terraform module's layout, arguments and references, without Terraform or its registry.
const assert = require("node:assert/strict");
const fs = require("node:fs");
const path = require("node:path");
const { test } = require("node:test");

// hclwrite.Format, which is what `terraform fmt` lays files out with.
const { format } = require("@cdktf/hcl-tools");
const { parse } = require("@cdktf/hcl2json");

const MODULE = path.join(__dirname, "../../deploy/terraform");
const FILES = fs.readdirSync(MODULE).filter((name) => name.endsWith(".tf"));
const META_ARGUMENTS = ["count", "depends_on", "for_each", "provider"];
const PRIMITIVES = ["string", "number", "boolean"];

const read = (name) => fs.readFileSync(path.join(MODULE, name), "utf8");
const camel = (name) => name.replace(/_(.)/g, (_, letter) => letter.toUpperCase());

/** A resource type's arguments and attributes, from the provider's generated declarations. */
function schemaOf(kind, type, body) {
  const provider = body.provider?.match(/[\w-]+/)[0] ?? type.split("_")[0];
  const folder = (kind === "data" ? `data_${type}` : type).replaceAll("_", "-").replace(new RegExp(`^${provider}-`), "");
  const file = path.join(path.dirname(require.resolve(`@cdktf/provider-${provider}`)), folder, "index.d.ts");
  if (!fs.existsSync(file)) return undefined;
  const source = fs.readFileSync(file, "utf8");
  const blocks = new Map();
  for (const [, name, body] of source.matchAll(/^export interface (\w+)[^{]*\{\n(.*?)^\}/gms)) {
    const fields = [...body.matchAll(/^ {4}readonly (\w+)(\??): (.*)$/gm)];
    blocks.set(name, new Map(fields.map(([, field, optional, type]) => [field, { optional, type: type.match(/^(\w+(\[\])?|\{)/)[0] }])));
  }
  const [, name, members] = source.match(/^export declare class (\w+) extends cdktf\.Terraform(?:Resource|DataSource) \{(.*?)^\}/ms);
  const attributes = [...members.matchAll(/ get (\w+)\(\)/g)].map((found) => found[1]);
  return { blocks, root: `${name}Config`, attributes };
}

function* blockProblems(where, body, blocks, name) {
  const fields = blocks.get(name);
  const { dynamic = {}, ...given } = body;
  for (const [key, generators] of Object.entries(dynamic)) given[key] = generators.flatMap((each) => each.content);
  for (const [key, value] of Object.entries(given)) {
    const type = fields.get(camel(key))?.type;
    const inner = type?.replace("[]", "");
    if (!type) {
      yield `${where}: no argument ${key}`;
    } else if (blocks.has(inner) && Array.isArray(value)) {
      for (const block of value) yield* blockProblems(`${where}.${key}`, block, blocks, inner);
    } else if (!fits(value, type)) {
      yield `${where}: ${key} must be ${type}`;
    }
  }
  const present = Object.keys(given).map(camel);
  for (const [field, { optional }] of fields) {
    if (!optional && !present.includes(field)) yield `${where}: ${field} is required`;
  }
}

function fits(value, type) {
  if (typeof value === "string" && value.startsWith("${")) return true;
  if (type.endsWith("[]")) return Array.isArray(value);
  return PRIMITIVES.includes(type) ? typeof value === type : type === "{" && value.constructor === Object;
}

/** Everything in `source` that the provider or Terraform would refuse, as far as can be told here. */
async function problems(source) {
  const module = await parse("module.tf", source);
  const found = [];
  for (const kind of ["resource", "data"]) {
    for (const [type, instances] of Object.entries(module[kind] ?? {})) {
      for (const [name, [body, twin]] of Object.entries(instances)) {
        const schema = schemaOf(kind, type, body);
        if (!schema) {
          found.push(`no ${kind} ${type}`);
          continue;
        }
        if (twin) found.push(`${type}.${name} is declared twice`);
        const own = Object.entries(body).filter(([key]) => !META_ARGUMENTS.includes(key));
        found.push(...blockProblems(`${type}.${name}`, Object.fromEntries(own), schema.blocks, schema.root));
      }
    }
  }
  const code = JSON.stringify(module);
  for (const [whole, data, type, name, attribute] of code.matchAll(/\b(data\.)?((?:google|time)_\w+)\.(\w+)(?:\.(\w+))?/g)) {
    const kind = data ? "data" : "resource";
    const body = module[kind]?.[type]?.[name]?.[0];
    const known = body && (!attribute || schemaOf(kind, type, body)?.attributes.includes(camel(attribute)));
    if (!known) found.push(`nothing is called ${whole}`);
  }
  const declared = { var: module.variable ?? {}, local: Object.assign({}, ...(module.locals ?? [])) };
  for (const [whole, kind, name] of code.matchAll(/\b(var|local)\.(\w+)/g)) {
    if (!(name in declared[kind])) found.push(`nothing is called ${whole}`);
  }
  return found;
}

test("every file is laid out as terraform fmt would", async () => {
  assert.notEqual(FILES.length, 0);
  for (const name of FILES) assert.equal(read(name), await format(read(name)), name);
});

test("every argument and reference is in the provider's schema", async () => {
  assert.deepEqual(await problems(FILES.map(read).join("\n")), []);
});

test("nothing is granted to Pub/Sub's agent before it exists, or created before the APIs work", async () => {
  const { resource } = await parse("module.tf", FILES.map(read).join("\n"));
  const bodies = Object.values(resource).flatMap((instances) => Object.values(instances).flat());
  const grants = bodies.filter((body) => body.member === "${local.pubsub_agent}");
  assert.equal(grants.length, 4);
  for (const grant of grants) assert.deepEqual(grant.depends_on, ["${google_project_service_identity.pubsub}"]);
  const hasty = bodies.filter((body) => body.depends_on?.includes("${google_project_service.api}"));
  assert.deepEqual(hasty, []);
});

test("the alert on dead letters counts new ones, and closes by itself", async () => {
  const [alert] = (await parse("alerts.tf", read("alerts.tf"))).resource.google_monitoring_alert_policy.dead_letters;
  assert.match(alert.conditions[0].condition_threshold[0].filter, /dead_letter_message_count.*subscription\.push\.name/s);
  assert.equal(alert.alert_strategy[0].auto_close, "1800s");
});

test("the checks catch each kind of mistake", async () => {
  assert.equal(await format("a=1\n"), "a = 1\n");
  const mistakes = `
    resource "google_pubsub_topik" "a" {}
    resource "google_pubsub_subscription" "b" {
      name                 = google_pubsub_subscription.b.nam
      project              = var.missing
      ack_deadline_seconds = "long"
      retry_policy {
        least_backoff = "1s"
      }
    }`;
  assert.deepEqual((await problems(mistakes)).sort(), [
    "google_pubsub_subscription.b.retry_policy: no argument least_backoff",
    "google_pubsub_subscription.b: ack_deadline_seconds must be number",
    "google_pubsub_subscription.b: topic is required",
    "no resource google_pubsub_topik",
    "nothing is called google_pubsub_subscription.b.nam",
    "nothing is called var.missing",
  ]);
});
