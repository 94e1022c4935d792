//! A file that is sent the whole way from a source bucket, through the service, to a table.
//!
//! `doctor` leaves a request in the state, and uploads files that name it. The service loads the first
//! that reaches it, runs the checks with its own account, and leaves its findings beside the request.
//! A file without a request starts nothing, so being able to upload is not enough to set the service to work.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::datasets::Dataset;
use super::fix::Member;
use super::scratch::{Objects, Scratch};
use super::{Doctor, Error, Finding, Result, Status};
use crate::backend::Backend;
use crate::catalog::Catalog;
use crate::config::Table;
use crate::google::Api;
use crate::ledger::{Budget, Ledger, State, Upload};
use crate::loader::{self, Feed, Loader, OutcomeKind, Report};
use crate::message::describe;
use crate::runtime::Runtime;
use crate::schema::{Field, FieldType, TableId, TableSpec};
use crate::store::{Condition, ErrorKind, Store};
use crate::warehouse::Polling;

const ROW: &str = "{\"probe\":1}\n";
/// A new trigger drops the events of its first minutes, so the file is sent again, ever less often.
const FIRST_REPEAT: Duration = Duration::from_secs(2);
const LONGEST_REPEAT: Duration = Duration::from_secs(20);

/// The names of the objects through which the two sides talk.
const REQUEST: &str = "request";
const RECEIVED: &str = "received";
const ANSWER: &str = "answer";

#[derive(Serialize, Deserialize)]
struct Request {
    table: TableId,
    /// The service's account.
    account: Option<String>,
    /// Whether the service is to run all checks, which one probe of several does.
    examines: bool,
}

fn fields() -> Vec<Field> {
    vec![Field::new("probe", FieldType::Int64)]
}

fn subject(bucket: &str) -> String {
    format!("probe from gs://{bucket}")
}

/// The request that the object of this name is a probe for, if it is one.
pub fn id_in(name: &str) -> Option<&str> {
    let (id, _) = name
        .strip_prefix(State::FOLDER)?
        .strip_prefix('/')?
        .strip_prefix(Objects::FOLDER)?
        .split_once('/')?;
    id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_').then_some(id)
}

/// One probe, as `doctor` sends it.
pub(super) struct Probe<'a> {
    pub doctor: &'a Doctor<'a>,
    /// The service's account, and the command that shows its log.
    pub account: Option<String>,
    pub read_log: String,
    pub dataset: &'a Dataset<'a>,
    pub bucket: &'a str,
    pub examines: bool,
    pub wait: Duration,
}

impl Probe<'_> {
    pub async fn run(self) -> Vec<Finding> {
        let run = async {
            let (scratch, source) = (self.dataset.scratch(true)?, self.doctor.backend.bucket(self.bucket)?);
            let mut sent = Vec::new();
            let findings = self.exchange(&scratch, &*source, &mut sent).await;
            let mut removed = self.dataset.remove(scratch).await;
            for name in sent {
                removed = removed.and(source.delete(&name, None).await.map_err(Error::from));
            }
            findings.and_then(|findings| removed.map(|()| findings))
        };
        run.await.unwrap_or_else(|error| {
            let mut grants = self.dataset.grants();
            grants.push(self.doctor.member.grant_on_bucket("roles/storage.objectUser", self.bucket));
            vec![self.doctor.failure(&subject(self.bucket), Api::STORAGE, &error, &grants)]
        })
    }

    /// `sent` gets the names of the files that are uploaded.
    async fn exchange(
        &self,
        scratch: &Scratch,
        source: &dyn Store,
        sent: &mut Vec<String>,
    ) -> Result<Vec<Finding>> {
        let (objects, table) =
            (&scratch.objects, scratch.create(TableSpec { fields: fields(), ..TableSpec::default() }).await?);
        let request =
            Request { table: table.id.clone(), account: self.account.clone(), examines: self.examines };
        create(objects.store(), &objects.name(REQUEST), json(&request)).await?;

        let (started, mut polling) = (Instant::now(), Polling::new(Runtime::system()));
        let (mut next_upload, mut pause, mut is_received) = (started, FIRST_REPEAT, false);
        let mut findings: Vec<Finding> = loop {
            if !is_received && Instant::now() >= next_upload {
                let name = format!("{}/{}{}/{}.json", State::FOLDER, Objects::FOLDER, objects.id, sent.len());
                create(source, &name, ROW.into()).await?;
                sent.push(name);
                (next_upload, pause) = (Instant::now() + pause, (pause * 2).min(LONGEST_REPEAT));
            }
            polling.wait().await;
            if let Some(findings) = read(objects, ANSWER).await? {
                break findings;
            }
            is_received = is_received || objects.store().stat(&objects.name(RECEIVED), None).await?.is_some();
            if started.elapsed() > self.wait {
                return Ok(vec![self.unanswered(is_received)]);
            }
        };
        if !findings.iter().any(|finding| finding.subject == subject(self.bucket)) {
            scratch
                .expect_rows(&table, ROW, "the service reported a load, but the table lacks its row")
                .await?;
            let took = format!("its row was in BigQuery within {} s", started.elapsed().as_secs() + 1);
            findings.push(Finding::new(Status::Ok, subject(self.bucket), took));
        }
        Ok(findings)
    }

    fn unanswered(&self, is_received: bool) -> Finding {
        let seconds = self.wait.as_secs();
        let why = if is_received {
            format!("the service received the file, and did not finish within {seconds} s; its log tells why")
        } else {
            format!(
                "the service did not answer within {seconds} s: no event reached it, it cannot write to the state, or \
                 it runs a release without `doctor`; its log tells which"
            )
        };
        Finding::new(Status::Failed, subject(self.bucket), why).fixed_by(self.read_log.clone())
    }
}

/// The service's part: does what the request `id` asks for, unless that has been begun.
pub async fn answer(backend: &Backend, catalog: &Catalog, upload: &Upload, id: &str) -> Report {
    let url = format!("gs://{}/{}", upload.bucket, upload.name);
    let answered = async {
        let objects = Objects::of(&backend.state()?, id);
        let Some(request) = read::<Request>(&objects, REQUEST).await? else { return Ok(()) };
        let token = Runtime::system().fresh_name();
        create(objects.store(), &objects.name(RECEIVED), json(&token)).await?;
        if read(&objects, RECEIVED).await? != Some(token) {
            return Ok(());
        }
        let findings = examine(backend, catalog, upload, &request, &objects).await;
        create(objects.store(), &objects.name(ANSWER), json(&findings)).await
    };
    match answered.await {
        Ok(()) => Report::without_table(&url, OutcomeKind::Ignored, "it is a probe of `bqloader doctor`"),
        Err(error) => Report::without_table(&url, OutcomeKind::Failed, describe(&error)),
    }
}

/// Has a finding about the probe itself only if that did not load.
async fn examine(
    backend: &Backend,
    catalog: &Catalog,
    upload: &Upload,
    request: &Request,
    objects: &Objects,
) -> Vec<Finding> {
    let doctor = Doctor {
        backend,
        feeds: catalog.latest().await,
        dataset: request.table.dataset.clone(),
        buckets: vec![upload.bucket.clone()],
        member: Member(request.account.clone()),
    };
    let checks = async { if request.examines { doctor.examine().await } else { Vec::new() } };
    let (mut findings, loaded) = futures::join!(checks, load(backend, upload, &request.table, objects));
    findings.iter_mut().for_each(|finding| finding.subject.insert_str(0, "the service's "));
    if let Err(error) = loaded {
        let dataset =
            Dataset::all(&doctor).into_iter().find(|dataset| dataset.table == request.table.sibling(""));
        let mut grants = dataset.map(|dataset| dataset.grants()).unwrap_or_default();
        grants.push(doctor.member.grant_on_bucket("roles/storage.objectViewer", &upload.bucket));
        findings.push(doctor.failure(&subject(&upload.bucket), Api::BIGQUERY, &*error, &grants));
    }
    findings
}

/// Loads the file as any other is loaded, but under a ledger that is removed with the request.
async fn load(
    backend: &Backend,
    upload: &Upload,
    table: &TableId,
    objects: &Objects,
) -> std::result::Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let state = State::new(Arc::clone(&backend.state()?.store), &objects.name("ledger"));
    let ledger = Ledger::new(state, backend.warehouse()?, Runtime::system(), None);
    let feed = Feed::new(
        Table::new(table.clone(), fields().into_iter().map(Into::into).collect()),
        Budget::UNLIMITED,
    )?;
    let source = backend.upload(&upload.bucket, &upload.name, upload.generation)?;
    let report =
        Loader::new(ledger, Runtime::system(), None).load(&feed, source, loader::Request::Load, None).await;
    match report.outcome {
        OutcomeKind::Loaded => Ok(()),
        _ => Err(format!("the service could not load it: {}", report.detail.unwrap_or_default()).into()),
    }
}

fn json(value: &impl Serialize) -> Vec<u8> {
    serde_json::to_vec(value).expect("it is plain data")
}

/// Finding the object there is no error.
async fn create(store: &dyn Store, name: &str, content: Vec<u8>) -> Result {
    match store.put(name, content.into(), Condition::Absent).await {
        Err(error) if error.kind != ErrorKind::Changed => Err(error.into()),
        _ => Ok(()),
    }
}

async fn read<T: serde::de::DeserializeOwned>(objects: &Objects, name: &str) -> Result<Option<T>> {
    let Some((content, _)) = objects.store().get(&objects.name(name)).await? else { return Ok(None) };
    let differ =
        |_| Error::Unexpected("the service and this command are of releases that do not match".into());
    serde_json::from_slice(&content).map_err(differ)
}
