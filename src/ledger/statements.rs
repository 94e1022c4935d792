//! `after_load.sql`: the statement that each batch owes, from before its receipts are written until it has succeeded.
//!
//! The id of each try follows from the batch's job and the number of failures before it. So whoever
//! comes to a record, also to one that a frozen instance has written again, finds the same jobs, and
//! starts a new one only once all of those are known to have failed.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use super::head::Pending;
use super::jobs::{JobRunner, Start};
use super::store::{LedgerStore, RecordKey};
use super::{Error, Result};
use crate::runtime::Runtime;
use crate::warehouse::{Job, JobRef, JobState, Query, Warehouse};

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Owed {
    /// The job that has loaded the batch.
    job: JobRef,
    objects: Vec<String>,
}

/// How the tries for the oldest batch have gone. It only saves looking at their jobs again.
#[derive(Serialize, Deserialize)]
struct Failures {
    job: String,
    count: u32,
    last_reason: String,
}

/// The batches whose statement has not succeeded yet.
#[derive(Clone, Debug, Serialize)]
pub struct OwedStatements {
    pub batches: usize,
    pub since: Timestamp,
    /// Why that of the oldest has failed, if it has.
    pub failure: Option<String>,
}

/// Records what a batch that has succeeded owes, if anything.
pub(super) async fn record(store: &LedgerStore, job: &JobRef, files: &[Pending]) -> Result<()> {
    if files.iter().any(|file| file.marker.owes_sql) {
        let objects = files.iter().map(|file| file.marker.file.url.clone()).collect();
        let owed = Owed { job: job.clone(), objects };
        store.write(RecordKey::OwedStatement(&job.id), &owed, None).await?;
    }
    Ok(())
}

pub struct Statements {
    store: LedgerStore,
    jobs: JobRunner,
    warehouse: Arc<dyn Warehouse>,
    runtime: Runtime,
    /// Lets one of a batch's requests do the work. It has when and why that last failed.
    turn: Mutex<Option<(Timestamp, Error)>>,
}

impl Statements {
    pub(super) fn new(
        store: LedgerStore,
        jobs: JobRunner,
        warehouse: Arc<dyn Warehouse>,
        runtime: Runtime,
    ) -> Self {
        Self { store, jobs, warehouse, runtime, turn: Mutex::default() }
    }

    /// Returns once `sql` has succeeded for the batch of `job`. Earlier batches come first.
    pub async fn finish(&self, job: &str, sql: &str) -> Result<()> {
        let (asked_at, key) = (self.runtime.now(), RecordKey::OwedStatement(job));
        if self.store.stat(key).await?.is_none() {
            return Ok(());
        }
        let mut turn = self.turn.lock().await;
        if let Some((_, error)) = turn.as_ref().filter(|&&(failed_at, _)| failed_at > asked_at) {
            return Err(error.clone());
        }
        let ended = self.run_through(job, sql).await;
        *turn = ended.as_ref().err().map(|error| (self.runtime.now(), error.clone()));
        ended
    }

    pub async fn owed(&self) -> Result<Option<OwedStatements>> {
        let listed = self.list().await?;
        let Some((since, job)) = listed.first() else { return Ok(None) };
        let failures = self.store.record::<Failures>(RecordKey::StatementFailures).await?;
        let failure = failures.filter(|failures| failures.job == *job).map(|failures| failures.last_reason);
        Ok(Some(OwedStatements { batches: listed.len(), since: *since, failure }))
    }

    /// The jobs of the batches that owe a statement, the oldest first.
    async fn list(&self) -> Result<Vec<(Timestamp, String)>> {
        let folder = self.store.name(RecordKey::OwedStatements);
        let objects = self.store.list(RecordKey::OwedStatements).await?.into_iter();
        let mut jobs: Vec<_> =
            objects.map(|object| (object.created, object.name[folder.len()..].to_owned())).collect();
        jobs.sort();
        Ok(jobs)
    }

    async fn run_through(&self, last: &str, sql: &str) -> Result<()> {
        let listed = self.list().await?;
        let count = listed.iter().position(|(_, job)| job == last).map_or(0, |index| index + 1);
        for (_, job) in &listed[..count] {
            self.run(job, sql).await?;
        }
        Ok(())
    }

    async fn run(&self, job: &str, sql: &str) -> Result<()> {
        let key = RecordKey::OwedStatement(job);
        let Some(owed) = self.store.record::<Owed>(key).await? else { return Ok(()) };
        let (failures, generation) =
            self.store.read_or_discard::<Failures>(RecordKey::StatementFailures).await?.unzip();
        let mut count = failures.filter(|failures| failures.job == job).map_or(0, |failures| failures.count);
        let statement = Job::Statement(Query::after_load(sql, &owed.objects));
        loop {
            let id = JobRef { id: format!("{job}_after{count}"), ..owed.job.clone() };
            let has_failed_before = matches!(self.warehouse.job(&id).await?, Some(JobState::Failed(_)));
            let Err(failed) = self.jobs.run_job(&id, &statement, Start::Resume).await? else {
                return self.store.delete(key, None).await;
            };
            count += 1;
            if !has_failed_before {
                let failures = Failures { job: job.into(), count, last_reason: failed.failure.message };
                self.store.write(RecordKey::StatementFailures, &failures, generation).await?;
                return Err(Error::Config(failures.last_reason));
            }
        }
    }
}
