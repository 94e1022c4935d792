//! `bqloader doctor --service`, with a real `serve` in the place of the Cloud Run service.

use std::process::Stdio;

use serde_json::{Value, json};

use super::{contents, in_use};
use crate::cloud::Cloud;
use crate::fake::resources::FakeResources;
use crate::fake::storage::{Call, Restriction};
use crate::support::{ORDERS, Ran, Service, eventually};

const SERVICES: &str = "/apis/serving.knative.dev/v1/namespaces/test-project/services";
const TRIGGERS: &str = "/v1/projects/test-project/locations/-/triggers";
const FIRST_PAGE: &str = "/v1/projects/test-project/subscriptions";
const SUBSCRIPTIONS: &str = "/v1/projects/test-project/subscriptions?pageToken=next";
const SUBSCRIPTION: &str = "projects/test-project/subscriptions/eventarc-1";

/// What `deploy.sh` leaves.
struct Deployment {
    cloud: Cloud,
    resources: FakeResources,
    service: Service,
}

impl Deployment {
    fn new() -> Self {
        let cloud = in_use(ORDERS);
        let resources = cloud.runtime.block_on(FakeResources::start());
        let variables =
            [("BQLOADER_STATE", "gs://state"), ("BQLOADER_BUCKET", "inbox"), ("BQLOADER_HOLD", "true")];
        let service = json!({
            "metadata": {"name": "loader", "labels": {"cloud.googleapis.com/location": "us-east1"}},
            "spec": {"template": {"spec": {
                "serviceAccountName": "loader@test-project.iam.gserviceaccount.com",
                "timeoutSeconds": 600,
                "containers": [{"env": variables.map(|(name, value)| json!({"name": name, "value": value}))}],
            }}},
            "status": {"url": "https://loader.example", "conditions": [{"type": "Ready", "status": "True"}]},
        });
        let trigger = json!({
            "name": "projects/test-project/locations/us/triggers/files",
            "eventFilters": [{"attribute": "bucket", "value": "inbox"}],
            "destination": {"cloudRun": {"service": "loader", "region": "us-east1"}},
            "transport": {"pubsub": {"subscription": SUBSCRIPTION}},
            "conditions": {"transport.pubsub.topic": {}},
        });
        let dead_letters = "projects/test-project/topics/dead";
        let subscription = json!({
            "name": SUBSCRIPTION,
            "ackDeadlineSeconds": 600,
            "messageRetentionDuration": "604800s",
            "expirationPolicy": {},
            "deadLetterPolicy": {"deadLetterTopic": dead_letters},
        });
        for (path, reply) in [
            (SERVICES, json!({"items": [service]})),
            (TRIGGERS, json!({"triggers": [trigger]})),
            (
                FIRST_PAGE,
                json!({"subscriptions": [{"name": "dead", "topic": dead_letters}], "nextPageToken": "next"}),
            ),
            (SUBSCRIPTIONS, json!({"subscriptions": [subscription]})),
        ] {
            resources.edit(path, |old| *old = reply);
        }
        let notifications = json!([{"object_name_prefix": "_bqloader/reminders/"}]);
        cloud.storage.configure("state", json!({"location": "US", "notifications": notifications}));
        let service = Service::start(cloud.command(&["serve"]).envs(variables));
        Self { cloud, resources, service }
    }

    /// Runs `doctor`, and calls `deliver` with the event of each of its probe files.
    fn doctor_with(&self, wait: &str, mut deliver: impl FnMut(Value)) -> Ran {
        let before = contents(&self.cloud);
        let mut command = self.cloud.command(&["doctor", "--service", "loader", "--wait", wait]);
        command.envs(
            ["RUN", "EVENTARC", "PUBSUB"].map(|api| (format!("{api}_EMULATOR_HOST"), &self.resources.url)),
        );
        let mut process = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut seen = self.cloud.storage.names("inbox");
        eventually(|| {
            if let Some(name) =
                self.cloud.storage.names("inbox").into_iter().find(|name| !seen.contains(name))
            {
                deliver(json!({"bucket": "inbox", "name": name}));
                seen.push(name);
            }
            process.try_wait().unwrap().is_some()
        });
        let ran = Ran::from(process.wait_with_output().unwrap());
        assert_eq!(contents(&self.cloud), before, "{ran:#?}");
        ran
    }

    fn doctor(&self) -> Ran {
        self.doctor_with("100", |event| assert_eq!(self.service.post(&event).0, 200))
    }

    fn set(&self, path: &str, pointer: &str, value: Value) {
        self.resources.edit(path, |reply| *reply.pointer_mut(pointer).unwrap() = value);
    }
}

#[test]
fn the_probe_is_sent_again_until_a_new_trigger_delivers_it_and_loads_once() {
    let (deployment, mut events) = (Deployment::new(), Vec::new());
    let ran = deployment.doctor_with("100", |event| {
        events.push(event);
        events
            .iter()
            .filter(|_| events.len() > 1)
            .for_each(|late| assert_eq!(deployment.service.post(late).0, 200));
    });
    let ran = ran.exits(0).prints(&[
        "ok       service loader: it is ready in us-east1",
        "ok       trigger files",
        "ok       subscription eventarc-1: it waits 600 s",
        "ok       reminders",
        "ok       the service's dataset staging: a load and a MERGE work",
        "ok       probe from gs://inbox: its row was in BigQuery",
    ]);
    assert!(!ran.out.contains("warning"), "{}", ran.out);

    // Once the request is gone, such a file sets nothing to work.
    let jobs = deployment.cloud.bigquery.jobs().len();
    assert_eq!(deployment.service.post(&events[0]).1["outcome"], "ignored");
    assert_eq!((deployment.cloud.bigquery.jobs().len(), deployment.cloud.ids()), (jobs, vec![0]));
}

#[test]
fn a_probe_that_never_arrives_fails() {
    let logs = "$ gcloud run services logs read loader --region us-east1";
    Deployment::new().doctor_with("0", drop).exits(1).prints(&["failed   probe from gs://inbox", logs]);
}

#[test]
fn a_role_that_the_service_lacks_is_granted_to_its_account() {
    let deployment = Deployment::new();
    deployment.cloud.storage.restrict("inbox/", Restriction::Denied(Call::Download));
    deployment.doctor().exits(1).prints(&[
        "failed   probe from gs://inbox: the service could not load it",
        "gs://inbox --member serviceAccount:loader@test-project.iam.gserviceaccount.com --role roles/storage.objectViewer",
    ]);
}

#[test]
fn the_defaults_of_eventarc_and_cloud_run_each_get_their_command() {
    let deployment = Deployment::new();
    let default =
        json!({"name": SUBSCRIPTION, "ackDeadlineSeconds": 10, "messageRetentionDuration": "86400s"});
    deployment.set(SUBSCRIPTIONS, "/subscriptions/0", default);
    deployment.set(SERVICES, "/items/0/spec/template/spec/timeoutSeconds", json!(300));
    deployment.cloud.storage.configure("state", json!({"location": "US"}));
    let update = |flag| format!("$ gcloud pubsub subscriptions update {SUBSCRIPTION} {flag}");
    deployment.doctor().exits(1).prints(&[
        &update("--ack-deadline=600"),
        &update("--message-retention-duration=7d"),
        &update("--expiration-period=never"),
        &update("--dead-letter-topic="),
        "$ gcloud run services update loader --region us-east1 --project test-project --timeout 600",
        "$ gcloud storage buckets notifications create gs://state",
    ]);
}

#[test]
fn each_broken_link_between_the_bucket_and_the_service_is_named() {
    let denied = json!({"error": {"code": 403, "message": "Permission denied"}});
    let variables = "/items/0/spec/template/spec/containers/0/env";
    let cases = [
        (SERVICES, "".into(), denied.clone(), "--role roles/run.viewer"),
        (SERVICES, "/items".into(), json!([]), "has no such service"),
        (SERVICES, format!("{variables}/0/value"), json!("gs://other"), "$ export BQLOADER_STATE=gs://other"),
        (SERVICES, format!("{variables}/1/value"), json!("out"), "'^@^BQLOADER_BUCKET=out,inbox'"),
        (SERVICES, "/items/0/status/conditions/0/status".into(), json!("False"), "it is not ready"),
        (TRIGGERS, "".into(), denied.clone(), "--role roles/eventarc.viewer"),
        (TRIGGERS, "/triggers".into(), json!([]), "no trigger or subscription leads to the service"),
        (
            TRIGGERS,
            "/triggers/0/conditions".into(),
            json!({"t": {"code": "UNKNOWN", "message": "No topic"}}),
            "No topic",
        ),
        (FIRST_PAGE, "".into(), denied, "--role roles/pubsub.viewer"),
        (FIRST_PAGE, "/subscriptions".into(), json!([]), "its dead-letter topic has no subscription"),
    ];
    let deployment = Deployment::new();
    for (path, pointer, value, words) in cases {
        let mut sound = Value::Null;
        deployment.resources.edit(path, |reply| sound = reply.clone());
        deployment.set(path, &pointer, value);
        deployment.doctor_with("0", drop).prints(&[words]);
        deployment.set(path, "", sound);
    }
}

#[test]
fn a_service_that_pubsub_pushes_to_needs_no_eventarc() {
    let deployment = Deployment::new();
    deployment.set(
        TRIGGERS,
        "",
        json!({"error": {"code": 403, "message": "Eventarc API has not been used in project"}}),
    );
    deployment.resources.edit(SUBSCRIPTIONS, |reply| {
        reply["subscriptions"][0]["name"] = json!("projects/test-project/subscriptions/push");
        reply["subscriptions"][0]["pushConfig"] = json!({"pushEndpoint": "https://loader.example/"});
    });
    deployment.doctor().exits(0).prints(&["ok       subscription push", "ok       probe from gs://inbox"]);
}
