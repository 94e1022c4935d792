//! Whether each dataset exists, where it is, and whether rows can be loaded and merged in it.

use std::collections::{BTreeMap, BTreeSet};

use reqwest::Method;
use serde::de::IgnoredAny;
use serde_json::Value;

use super::fix::{Grant, Member, command};
use super::scratch::Scratch;
use super::trial::{self, Feature};
use super::{Doctor, Finding, Result, Status, each};
use crate::google::Api;
use crate::loader::Feed;
use crate::runtime::Runtime;
use crate::schema::TableId;

/// A dataset that feeds load into.
pub struct Dataset<'a> {
    doctor: &'a Doctor<'a>,
    /// One of its tables, which need not exist.
    pub table: TableId,
    feeds: Vec<&'a Feed>,
}

pub async fn check(doctor: &Doctor<'_>) -> Vec<Finding> {
    let state = doctor.state_settings().await.ok().map(|bucket| bucket.location);
    each(Dataset::all(doctor).iter().map(|dataset| dataset.check(state.as_deref()))).await.concat()
}

impl<'a> Dataset<'a> {
    /// There is at least one.
    pub fn all(doctor: &'a Doctor<'a>) -> Vec<Self> {
        let mut datasets = BTreeMap::<_, Vec<_>>::new();
        for feed in doctor.feeds() {
            datasets.entry(feed.table.id.sibling("")).or_default().push(&**feed);
        }
        if datasets.is_empty() {
            datasets.insert(TableId::new(&doctor.dataset, ""), Vec::new());
        }
        datasets.into_iter().map(|(table, feeds)| Self { doctor, table, feeds }).collect()
    }

    /// The first that exists, or else the first.
    pub async fn any(doctor: &'a Doctor<'a>) -> Result<(Self, bool)> {
        let mut all = Self::all(doctor);
        for index in 0..all.len() {
            if all[index].location().await?.is_some() {
                return Ok((all.swap_remove(index), true));
            }
        }
        Ok((all.swap_remove(0), false))
    }

    fn project(&self) -> &str {
        self.table.project_or(self.doctor.project())
    }

    fn subject(&self) -> String {
        format!("dataset {}", self.table.to_string().trim_end_matches('.'))
    }

    async fn call<T: serde::de::DeserializeOwned>(&self, method: Method, dataset: &str) -> Result<Option<T>> {
        let path = ["bigquery", "v2", "projects", self.project(), "datasets", dataset];
        match self.doctor.backend.rest(Api::BIGQUERY)?.call(method, &path, &[], None).await {
            Err(error) if error.status() == Some(404) => Ok(None),
            reply => Ok(Some(reply?)),
        }
    }

    /// `None` if the dataset does not exist.
    async fn location(&self) -> Result<Option<String>> {
        let dataset: Option<Value> = self.call(Method::GET, &self.table.dataset).await?;
        Ok(dataset.map(|dataset| dataset["location"].as_str().unwrap_or_default().to_owned()))
    }

    /// Room for tables in this dataset. If it does not exist they go to a temporary one, since
    /// creating it would fix its location for good.
    pub fn scratch(&self, exists: bool) -> Result<Scratch> {
        let temporary = || format!("bqloader_doctor_{}", Runtime::system().fresh_name());
        let dataset = if exists { self.table.dataset.clone() } else { temporary() };
        Scratch::new(self.doctor.backend, TableId { dataset, ..self.table.clone() })
    }

    pub async fn remove(&self, scratch: Scratch) -> Result {
        let removed = scratch.remove().await;
        if scratch.beside.dataset != self.table.dataset {
            self.call::<IgnoredAny>(Method::DELETE, &scratch.beside.dataset).await?;
        }
        removed
    }

    async fn check(&self, state_location: Option<&str>) -> Vec<Finding> {
        let (doctor, subject) = (self.doctor, self.subject());
        if doctor.backend.is_local() {
            return self.trials(true).await;
        }
        let location = match self.location().await {
            Ok(location) => location,
            Err(error) => {
                let grant = self.grant("roles/bigquery.dataEditor");
                return vec![doctor.cannot_read(&subject, "its settings", Api::BIGQUERY, &error, grant)];
            }
        };
        let place = match (&location, state_location) {
            (None, _) => self.missing(Status::Warning),
            (Some(here), Some(state)) if !is_colocated(here, state) => {
                let why =
                    format!("it is in {here} and the state in {state}, so each load pays for a transfer");
                Finding::new(Status::Warning, subject, why)
            }
            (Some(here), _) => Finding::new(Status::Ok, subject, format!("it is in {here}")),
        };
        [vec![place], self.trials(location.is_some()).await].concat()
    }

    /// The finding that the dataset does not exist.
    pub fn missing(&self, status: Status) -> Finding {
        let location = self.doctor.backend.settings().location.as_deref().unwrap_or("US");
        let name = format!("{}:{}", self.project(), self.table.dataset);
        let why = format!("it does not exist; a load by an account that may create it does so in {location}");
        Finding::new(status, self.subject(), why)
            .fixed_by(command("bq --location", &[location, "mk", "--dataset", &name]))
    }

    async fn trials(&self, exists: bool) -> Vec<Finding> {
        let scratch = match self.scratch(exists) {
            Ok(scratch) => scratch,
            Err(_) => {
                return vec![Finding::new(
                    Status::Skipped,
                    self.subject(),
                    "no load is tried without a state",
                )];
            }
        };
        let mut findings = vec![self.trial(&scratch, &Feature::Plain).await];
        if findings[0].status == Status::Ok && !self.doctor.backend.is_local() {
            let features = self.features(&scratch).await;
            findings.extend(each(features.iter().map(|feature| self.trial(&scratch, feature))).await);
        }
        // What stopped the trial has been told, and may stop the removal too.
        if let (Err(error), Status::Ok) = (self.remove(scratch).await, findings[0].status) {
            findings.push(self.doctor.failure(&self.subject(), Api::BIGQUERY, &error, &self.grants()));
        }
        findings
    }

    pub async fn features(&self, scratch: &Scratch) -> BTreeSet<Feature> {
        let tables = each(self.feeds.iter().map(|feed| scratch.warehouse.table(&feed.table.id))).await;
        let specs = tables.into_iter().map(|live| Some(live.ok()??.spec));
        self.feeds.iter().zip(specs).flat_map(|(feed, live)| Feature::of(feed, live.as_ref())).collect()
    }

    async fn trial(&self, scratch: &Scratch, feature: &Feature) -> Finding {
        let Err(error) = trial::run(scratch, feature).await else {
            return Finding::new(Status::Ok, self.subject(), feature.shown());
        };
        let grants = [self.grants(), self.grants_for(feature).await].concat();
        let finding = self.doctor.failure(&self.subject(), Api::BIGQUERY, &error, &grants);
        Finding { detail: format!("a trial load{} failed: {}", feature.detail(), finding.detail), ..finding }
    }

    fn grant(&self, role: &'static str) -> Grant {
        self.doctor.member.grant_on_dataset(role, self.project(), &self.table.dataset)
    }

    /// All that a plain load can lack.
    pub fn grants(&self) -> Vec<Grant> {
        let Doctor { member, .. } = self.doctor;
        let own = [
            member.grant_on_project("roles/bigquery.jobUser", self.doctor.project()),
            member.grant_on_project("roles/bigquery.user", self.project()),
            self.grant("roles/bigquery.dataViewer"),
            self.grant("roles/bigquery.dataEditor"),
        ];
        own.into_iter().chain(self.doctor.state_grants()).collect()
    }

    async fn grants_for(&self, feature: &Feature) -> Vec<Grant> {
        match feature {
            Feature::Plain | Feature::Range => Vec::new(),
            Feature::KmsKey(key) => {
                let account = self.encryption_account().await.ok().flatten();
                let placeholder = || "bq-PROJECT_NUMBER@bigquery-encryption.iam.gserviceaccount.com".into();
                let agent = Member(Some(account.unwrap_or_else(placeholder)));
                vec![agent.grant("roles/cloudkms.cryptoKeyEncrypterDecrypter", "kms keys", key)]
            }
            Feature::PolicyTag { tag, merges } => {
                let taxonomy = tag.split("/policyTags/").next().unwrap_or(tag);
                let roles = ["roles/datacatalog.viewer", "roles/datacatalog.categoryFineGrainedReader"];
                let roles = roles.into_iter().take(1 + usize::from(*merges));
                let on_taxonomy =
                    roles.map(|role| self.doctor.member.grant(role, "data-catalog taxonomies", taxonomy));
                [self.grant("roles/bigquery.dataOwner")].into_iter().chain(on_taxonomy).collect()
            }
        }
    }

    async fn encryption_account(&self) -> Result<Option<String>> {
        let path = ["bigquery", "v2", "projects", self.project(), "serviceAccount"];
        let account: Value = self.doctor.backend.rest(Api::BIGQUERY)?.get(&path).await?;
        Ok(account["email"].as_str().map(str::to_owned))
    }
}

/// Whether BigQuery reads a bucket in the location `bucket` without a charge for the transfer.
fn is_colocated(dataset: &str, bucket: &str) -> bool {
    let (dataset, bucket) = (dataset.to_lowercase(), bucket.to_lowercase());
    let pairs = [("us", "us-central1"), ("us", "nam4"), ("eu", "europe-west4"), ("eu", "eur4")];
    dataset == bucket || pairs.contains(&(&dataset, &bucket))
}
