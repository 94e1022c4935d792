"""Stands in for gcloud, bq, sleep and `bqloader doctor`: records each call, and keeps a project in a JSON file.

Like the real tools it refuses an unknown command or flag, a call to an API that is not enabled
or was enabled a moment ago, a second resource of one name, and a grant to an account that does not exist.
"""

import json
import os
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

Project = dict[str, Any]
Flags = dict[str, str]

GRANT = "member role"
# Each command's API, and those flags of its entry in the gcloud reference that may be used.
COMMANDS = {
    "artifacts docker tags list": ("artifactregistry", ""),
    "artifacts repositories add-iam-policy-binding": ("artifactregistry", f"{GRANT} condition location"),
    "artifacts repositories create": ("artifactregistry", "location repository-format"),
    "artifacts repositories list": ("artifactregistry", "location"),
    "beta services identity create": ("", "service"),
    "builds list": ("cloudbuild", "limit"),
    "builds submit": ("cloudbuild", "config gcs-source-staging-dir service-account substitutions"),
    "eventarc triggers create": (
        "eventarc",
        "destination-run-region destination-run-service event-filters location service-account transport-topic",
    ),
    "eventarc triggers describe": ("eventarc", "location"),
    "eventarc triggers list": ("eventarc", "location"),
    "iam roles create": ("iam", "permissions title"),
    "iam roles list": ("iam", ""),
    "iam roles update": ("iam", "add-permissions"),
    "iam service-accounts add-iam-policy-binding": ("iam", f"{GRANT} condition"),
    "iam service-accounts create": ("iam", "display-name"),
    "iam service-accounts list": ("iam", ""),
    "monitoring policies create": ("monitoring", "notification-channels policy"),
    "monitoring policies list": ("monitoring", "help"),
    "monitoring policies update": ("monitoring", "set-notification-channels"),
    "projects add-iam-policy-binding": ("", f"{GRANT} condition"),
    "projects describe": ("", ""),
    "pubsub subscriptions add-iam-policy-binding": ("pubsub", GRANT),
    "pubsub subscriptions create": ("pubsub", "expiration-period message-retention-duration topic"),
    "pubsub subscriptions list": ("pubsub", ""),
    "pubsub subscriptions update": (
        "pubsub",
        (
            "ack-deadline dead-letter-topic expiration-period max-delivery-attempts max-retry-delay"
            " message-retention-duration min-retry-delay"
        ),
    ),
    "pubsub topics add-iam-policy-binding": ("pubsub", GRANT),
    "pubsub topics create": ("pubsub", ""),
    "pubsub topics list": ("pubsub", ""),
    "run deploy": (
        "run",
        (
            "concurrency cpu image ingress max-instances memory no-allow-unauthenticated region service-account"
            " timeout update-env-vars update-secrets"
        ),
    ),
    "run services add-iam-policy-binding": ("run", f"{GRANT} condition region"),
    "run services describe": ("run", "region"),
    "secrets add-iam-policy-binding": ("secretmanager", f"{GRANT} condition"),
    "run services list": ("run", "region"),
    "services enable": ("", ""),
    "services list": ("", "enabled"),
    "storage buckets add-iam-policy-binding": ("", f"{GRANT} billing-project condition"),
    "storage buckets create": (
        "",
        "default-encryption-key location public-access-prevention soft-delete-duration uniform-bucket-level-access",
    ),
    "storage buckets get-iam-policy": ("", "flatten"),
    "storage buckets list": ("", ""),
    "storage buckets notifications create": ("", "event-types object-prefix payload-format topic"),
    "storage buckets notifications list": ("", ""),
    "storage buckets remove-iam-policy-binding": ("", f"{GRANT} condition"),
    "storage buckets update": ("", "default-encryption-key"),
    "storage cp": ("", ""),
    "storage service-agent": ("", "authorize-cmek"),
}


def require(holds: object, complaint: str) -> None:
    if not holds:
        sys.exit(f"ERROR: {complaint}")


def parse(words: list[str]) -> tuple[str, list[str], Flags]:
    """A gcloud call's command, operands and flags."""
    plain = [word for word in words if not word.startswith("--")]
    flags = {word[2:].partition("=")[0]: word.partition("=")[2] for word in words if word.startswith("--")}
    command = next((known for known in COMMANDS if plain[: len(known.split())] == known.split()), "")
    require(command, f"unknown command: {plain}")
    unknown = set(flags) - {"format", "project", "quiet", *COMMANDS[command][1].split()}
    require(not unknown, f"unrecognized arguments: {unknown}")
    return command, plain[len(command.split()) :], flags


def listing(kind: str, resources: dict[str, Flags]) -> None:
    for name, flags in resources.items():
        columns = [name]
        if kind == "storage buckets":
            columns.append(flags["location"].upper())
        elif kind == "eventarc triggers":
            columns += [flags["destination-run-service"], flags["destination-run-region"]]
        elif kind == "monitoring policies":
            columns.insert(0, json.loads(flags["policy"])["displayName"])
        print(*columns, sep="\t")


def create(project: Project, kind: str, name: str, flags: Flags) -> None:
    if kind == "iam service-accounts":
        name = f"{name}@{flags['project']}.iam.gserviceaccount.com"
    elif kind == "monitoring policies":
        name = f"policy-{len(project[kind])}"
    require(name not in project[kind], f"{name} already exists")
    project[kind][name] = flags
    if topic := flags.get("topic") or flags.get("transport-topic"):
        require(topic.split("/")[-1] in project["pubsub topics"], "no such topic")
    if kind == "eventarc triggers":
        require(flags["destination-run-service"] in project["run services"], "no such service")
        project["pubsub subscriptions"][f"eventarc-{name}"] = {"ack-deadline": "10"}


def binding(project: Project, kind: str, name: str, flags: Flags) -> str:
    """`ACCOUNT ROLE RESOURCE`, and then any condition."""
    account, condition = flags["member"].removeprefix("serviceAccount:"), flags.get("condition", "None")
    require(kind == "projects" or name in project[kind], f"no such resource: {name}")
    require(
        account in project["iam service-accounts"] or account in project["agents"], f"no account {account}"
    )
    return f"{account} {flags['role']} {name}" + ("" if condition == "None" else f" {condition}")


def print_policy(project: Project, name: str) -> None:
    for account, role, resource, *condition in map(str.split, project["grants"]):
        if resource == name:
            print(f"serviceAccount:{account}", role, "conditional" if condition else "", sep=",")


def environment(flag: str) -> Flags:
    """The variables of a flag such as `^@^A=1@B=2`; see `gcloud topic escaping`."""
    separator, pairs = flag[1:].split("^", 1) if flag.startswith("^") else (",", flag)
    return dict(pair.split("=", 1) for pair in pairs.split(separator))


def gcloud(project: Project, words: list[str]) -> None:
    command, operands, flags = parse(words)
    if "help" in flags:
        return
    if api := COMMANDS[command][0]:
        require(f"{api}.googleapis.com" in project["services"], f"the {api} API is not enabled")
        require(not project["slow apis"].pop(api, False), f"the {api} API was enabled a moment ago")
    if key := flags.get("default-encryption-key"):
        require(key in project["usable keys"], "Cloud Storage may not use that key")
    require(flags.get("project") == "acme-data" and "quiet" in flags, "wrong project, or a prompt")
    if "service-account" in flags:
        require(flags["service-account"].split("/")[-1] in project["iam service-accounts"], "no such account")
    kind, verb = command.rsplit(" ", 1)
    name = operands[0].removeprefix("gs://").split("/subscriptions/")[-1] if operands else ""
    match kind, verb:
        case "storage buckets notifications", "list":
            require(name in project["storage buckets"], "no such bucket")
            print(json.dumps(project[kind].get(name, [])))
        case "beta services identity", "create":
            service = flags["service"].removesuffix(".googleapis.com")
            project["agents"][f"service-123456@gcp-sa-{service}.iam.gserviceaccount.com"] = {}
        case "iam roles", "update":
            held = project[kind][name]["permissions"].split(",")
            project[kind][name]["permissions"] = ",".join(
                sorted({*held, *flags["add-permissions"].split(",")})
            )
        case _, "list":
            listing(kind, project[kind])
        case _, "create":
            create(project, kind, name, flags)
        case _, "add-iam-policy-binding":
            project["grants"][binding(project, kind, name, flags)] = {}
        case _, "remove-iam-policy-binding":
            del project["grants"][binding(project, kind, name, flags)]
        case _, "get-iam-policy":
            print_policy(project, name)
        case _, "update":
            project[kind][name] |= flags
        case "projects", "describe":
            print(123456)
        case "run services", "describe":
            print(json.dumps(project[kind][name]))
        case "eventarc triggers", "describe":
            require(project[kind][name]["location"] == flags["location"], "no such trigger there")
            print(f"projects/acme-data/subscriptions/eventarc-{name}")
        case _, "enable":
            project[kind] |= {api: {} for api in operands}
        case _, "deploy":
            project["run services"][name] = flags | environment(flags["update-env-vars"])
        case _, "submit":
            require(Path(flags["config"]).is_file(), "no such build configuration")
            project["artifacts docker tags"][flags["substitutions"].rsplit(":", 1)[1]] = {}
        case _, "cp":
            require(operands[1].split("/")[2] in project["storage buckets"], "no such bucket")
            project["objects"][operands[1]] = Path(name).read_text()
        case _, "service-agent":
            project["agents"]["service-123456@gs-project-accounts.iam.gserviceaccount.com"] = {}
            if key := flags.get("authorize-cmek"):
                project["usable keys"][key] = {}


def main(tool: str, *words: str) -> None:
    path = Path(os.environ["STAND_IN_PROJECT"])
    project = defaultdict(dict, json.loads(path.read_text()))
    call = " ".join([tool, *words])
    project["calls"].append(call)
    try:
        for pattern, times in project["failures"].items():
            if pattern in call and times:
                project["failures"][pattern] -= 1
                require(False, "permission denied")
        if tool == "gcloud":
            gcloud(project, list(words))
        elif tool == "bq":
            project["statements"][words[-1]] = {}
    finally:
        path.write_text(json.dumps(project))


if __name__ == "__main__":
    main(*sys.argv[1:])
