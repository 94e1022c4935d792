//! Whether a deployed service gets the events of its buckets, and can load their files.

mod resources;
mod settings;

use std::collections::BTreeSet;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde_json::Value;

use self::resources::{Service, Subscription, Trigger};
use super::datasets::Dataset;
use super::fix::command;
use super::probe::Probe;
use super::{Doctor, Finding, Result, Status, each};
use crate::google::Api;

/// A step that the later ones need fails with its finding.
type Step<T> = std::result::Result<T, Finding>;

impl Doctor<'_> {
    /// Reads the settings of the Cloud Run service `name`, and sends it a file from each of its
    /// buckets, for whose row it waits at most `wait`.
    pub async fn examine_service(&self, name: &str, wait: Duration) -> Vec<Finding> {
        let service = match self.find_service(name).await {
            Ok(service) => service,
            Err(finding) => return vec![finding],
        };
        let mut findings = vec![settings::check_service(&service, self.project())];
        let named = service.variable("BQLOADER_BUCKET").into_iter().flat_map(|list| list.split(','));
        let mut buckets: BTreeSet<_> = named
            .map(bucket_name)
            .chain(self.buckets.iter().map(String::as_str))
            .map(str::to_owned)
            .collect();
        findings.extend(self.check_delivery(&service, &mut buckets).await);
        findings.extend(self.check_reminders(&service).await);
        findings.extend(self.probe(&service, &buckets, wait).await.unwrap_or_else(|finding| vec![finding]));
        findings
    }

    async fn list<T: DeserializeOwned>(&self, api: Api, path: &[&str], key: &str) -> Result<Vec<T>> {
        Ok(self.backend.rest(api)?.list(path, key).await?)
    }

    async fn find_service(&self, name: &str) -> Step<Service> {
        let (subject, project) = (format!("service {name}"), self.project());
        let path = ["apis", "serving.knative.dev", "v1", "namespaces", project, "services"];
        let mut services: Vec<Service> = self.list(Api::RUN, &path, "items").await.map_err(|error| {
            let grant = self.member.grant_on_project("roles/run.viewer", project);
            self.cannot_read(&subject, "the services", Api::RUN, &error, grant)
        })?;
        services.retain(|service| service.name() == name);

        // Several regions may have a service of this name, and its state tells which one is meant.
        let own = self.backend.settings().state.as_deref().map(|state| state.trim_end_matches('/'));
        let state = |service: &Service| {
            service.variable("BQLOADER_STATE").map(|state| state.trim_end_matches('/').to_owned())
        };
        if let Some(index) = services.iter().position(|service| state(service).as_deref() == own) {
            return Ok(services.swap_remove(index));
        }
        let failed = |why: String| Finding::new(Status::Failed, &subject, why);
        Err(match services.first().map(state) {
            None => failed(format!("project {project} has no such service"))
                .fixed_by(command("gcloud run services list --project", &[project])),
            Some(None) => failed("it has no variable BQLOADER_STATE".into()),
            Some(Some(state)) => {
                failed(format!("it keeps its state in {state}, which is not this command's --state"))
                    .fixed_by(command("export", &[&format!("BQLOADER_STATE={state}")]))
            }
        })
    }

    /// Checks the triggers and subscriptions that lead to `service`, and adds the triggers' `buckets`.
    async fn check_delivery(&self, service: &Service, buckets: &mut BTreeSet<String>) -> Vec<Finding> {
        let project = self.project();
        let cannot_read = |what, api, role, error| {
            self.cannot_read("events", what, api, &error, self.member.grant_on_project(role, project))
        };
        let mut findings = Vec::new();
        let triggers = self
            .list(Api::EVENTARC, &["v1", "projects", project, "locations", "-", "triggers"], "triggers")
            .await;
        let all: Vec<Subscription> = match self
            .list(Api::PUBSUB, &["v1", "projects", project, "subscriptions"], "subscriptions")
            .await
        {
            Ok(all) => all,
            Err(error) => {
                return vec![cannot_read("the subscriptions", Api::PUBSUB, "roles/pubsub.viewer", error)];
            }
        };
        let mut triggers: Vec<Trigger> = triggers.unwrap_or_else(|error| {
            // A service that Pub/Sub pushes to directly does without Eventarc, whose API may then be off.
            if !all.iter().any(|own| service.is_at(own.endpoint()) && !own.name.contains("/eventarc-")) {
                findings.push(cannot_read("the triggers", Api::EVENTARC, "roles/eventarc.viewer", error));
            }
            Vec::new()
        });
        triggers.retain(|trigger| trigger.feeds(service));
        buckets.extend(triggers.iter().filter_map(Trigger::bucket).map(str::to_owned));
        findings.extend(triggers.iter().map(|trigger| check_trigger(trigger, service, project)));

        let delivers = |own: &&Subscription| {
            service.is_at(own.endpoint())
                || triggers.iter().any(|trigger| trigger.subscription() == Some(&own.name))
        };
        findings.extend(
            all.iter()
                .filter(delivers)
                .flat_map(|own| settings::check_subscription(own, &all, service, project)),
        );
        if findings.is_empty() {
            let why = "no trigger or subscription leads to the service; deploy.sh creates them";
            findings.push(Finding::new(Status::Failed, "events", why));
        }
        findings
    }

    /// A service that holds events sends itself one by writing to the state.
    async fn check_reminders(&self, service: &Service) -> Option<Finding> {
        const NO: [&str; 6] = ["0", "f", "false", "n", "no", "off"];
        service.variable("BQLOADER_HOLD").filter(|holds| !NO.contains(&&*holds.to_lowercase()))?;
        let (bucket, folder) = (self.state_bucket(), self.backend.state().ok()?.name("reminders/"));
        let covers = |notification: &Value| {
            folder.starts_with(notification["object_name_prefix"].as_str().unwrap_or_default())
        };
        Some(
            match self
                .list(Api::STORAGE, &["storage", "v1", "b", bucket, "notificationConfigs"], "items")
                .await
            {
                Ok(notifications) if notifications.iter().any(covers) => {
                    Finding::new(Status::Ok, "reminders", "the state bucket has their notification")
                }
                Ok(_) => {
                    let topic = format!("projects/{}/topics/{}-reminders", self.project(), service.name());
                    let words = [
                        &format!("gs://{bucket}"),
                        "--topic",
                        &topic,
                        "--project",
                        self.project(),
                        "--event-types=OBJECT_FINALIZE",
                        "--object-prefix",
                        &folder,
                    ];
                    let why =
                        "the state bucket has no notification for them, so held files may wait for ever";
                    Finding::new(Status::Failed, "reminders", why)
                        .fixed_by(command("gcloud storage buckets notifications create", &words))
                }
                Err(error) => {
                    let grant = self.member.grant_on_bucket("roles/storage.legacyBucketReader", bucket);
                    self.cannot_read(
                        "reminders",
                        "the state bucket's notifications",
                        Api::STORAGE,
                        &error,
                        grant,
                    )
                }
            },
        )
    }

    async fn probe(
        &self,
        service: &Service,
        buckets: &BTreeSet<String>,
        wait: Duration,
    ) -> Step<Vec<Finding>> {
        if buckets.is_empty() {
            return Err(Finding::new(
                Status::Failed,
                "probe",
                "the service names no bucket; name one with --bucket",
            ));
        }
        let (dataset, exists) =
            Dataset::any(self).await.map_err(|error| self.failure("probe", Api::BIGQUERY, &error, &[]))?;
        if !exists {
            return Err(dataset.missing(Status::Failed));
        }
        let probes = buckets.iter().enumerate().map(|(index, bucket)| {
            let (account, read_log) = (service.account(), service.gcloud("logs read", self.project(), &[]));
            Probe { doctor: self, account, read_log, dataset: &dataset, bucket, examines: index == 0, wait }
                .run()
        });
        Ok(each(probes).await.concat())
    }
}

/// A bucket as an option may spell it.
pub fn bucket_name(text: &str) -> &str {
    text.trim().trim_start_matches("gs://").trim_end_matches('/')
}

fn check_trigger(trigger: &Trigger, service: &Service, project: &str) -> Finding {
    let subject = format!("trigger {}", trigger.name.rsplit('/').next().unwrap_or_default());
    let (complaints, read) = (trigger.complaints(), service.variable("BQLOADER_BUCKET"));
    match (trigger.bucket(), read) {
        _ if !complaints.is_empty() => Finding::new(Status::Failed, subject, complaints.join("; "))
            .fixed_by(command("gcloud eventarc triggers describe", &[&trigger.name])),
        (Some(bucket), Some(read)) if read.split(',').all(|other| bucket_name(other) != bucket) => {
            // ^@^ makes @ the separator, since the list has commas of its own.
            let variable = format!("^@^BQLOADER_BUCKET={read},{bucket}");
            Finding::new(
                Status::Failed,
                subject,
                format!("the service ignores gs://{bucket}, which BQLOADER_BUCKET lacks"),
            )
            .fixed_by(service.gcloud("update", project, &["--update-env-vars", &variable]))
        }
        _ => Finding::new(Status::Ok, subject, "Eventarc reports no fault"),
    }
}
