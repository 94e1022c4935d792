//! Running a batch's jobs to a confirmed end, whoever started them.

use std::sync::Arc;
use std::time::Duration;

use super::Result;
use super::head::{JobKind, JobPlan};
use super::store::{LedgerStore, RecordKey};
use crate::runtime::Runtime;
use crate::schema::{Change, Field, TableId, TableSpec};
use crate::warehouse::{
    self, Disposition, ErrorKind, Failure, FailureKind, Job, JobRef, JobState, Load, Merge, Polling,
    Supersede, Warehouse,
};

/// Long enough for a merge that waits in BigQuery's queue, which it may for seven hours.
const SCRATCH_LIFE: Duration = Duration::from_secs(24 * 3_600);

/// How a job ended.
pub(super) type Ending = std::result::Result<(), Failed>;

pub(super) struct Failed {
    pub failure: Failure,
    /// Whether it was a statement, and not a load job.
    pub is_statement: bool,
}

/// What is known about a job before it is run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Start {
    /// This process sealed it, so nobody can have submitted it.
    Fresh,
    /// Another process may have submitted it.
    Resume,
    /// It is no longer wanted. Unless it has been submitted, its id is used up by a job that fails.
    Cancel,
}

#[derive(Clone)]
pub(super) struct JobRunner {
    table: TableId,
    store: LedgerStore,
    warehouse: Arc<dyn Warehouse>,
    runtime: Runtime,
}

impl JobRunner {
    pub fn new(table: TableId, store: LedgerStore, warehouse: Arc<dyn Warehouse>, runtime: Runtime) -> Self {
        Self { table, store, warehouse, runtime }
    }

    /// Runs `plan` on the rows staged under `staged`.
    pub async fn run(&self, plan: &JobPlan, staged: &[&str], start: Start) -> Result<Ending> {
        let (target, fields) = (self.table.clone(), plan.fields.clone());
        let load = |table: &TableId, fields: Vec<Field>, disposition| Load {
            table: table.clone(),
            fields,
            sources: staged.iter().map(|staged| self.store.url(RecordKey::Rows(staged))).collect(),
            format: plan.format,
            disposition,
        };
        let load = match &plan.kind {
            JobKind::Append => load(&target, fields, Disposition::Append),
            JobKind::Replace { partition } => {
                load(&target, fields, Disposition::Replace { partition: partition.clone() })
            }
            JobKind::Supersede(job) => {
                let load =
                    load(&job.scratch, fields.clone(), Disposition::Create { kms_key: job.kms_key.clone() });
                let (source, objects, filter_on) =
                    (job.scratch.clone(), job.objects.clone(), job.filter_on.clone());
                let statement = Job::Supersede(Supersede { source, target, fields, objects, filter_on });
                return self.run_through_scratch(&plan.job, load, statement, start).await;
            }
            JobKind::Merge(job) => {
                let create = Disposition::Create { kms_key: job.kms_key.clone() };
                let load = load(&job.scratch, Merge::staged_fields(&fields), create);
                let merge = Merge {
                    source: job.scratch.clone(),
                    target,
                    fields,
                    keys: job.keys.clone(),
                    filter_on: job.filter_on.clone(),
                    versions: job.versions.clone(),
                };
                if let Some(versions) = &job.versions {
                    self.prepare_versions(&versions.table, &merge.versions_spec(job.kms_key.clone())).await?;
                }
                return self.run_through_scratch(&plan.job, load, Job::Merge(merge), start).await;
            }
        };
        self.run_job(&plan.job, &Job::Load(load), start).await
    }

    /// Creates the table of versions, or gives it the policy tags that its keys have gained since.
    async fn prepare_versions(&self, table: &TableId, spec: &TableSpec) -> Result<()> {
        let Some(live) = self.warehouse.table(table).await? else {
            return match self.warehouse.create_table(table, spec).await {
                // Without the table the job fails, which ends the batch and tells why.
                Err(error) if matches!(error.kind, ErrorKind::Exists | ErrorKind::Invalid) => Ok(()),
                created => Ok(created?),
            };
        };
        let lacks_tag = |field: &&Field| {
            let old = Field::find(&live.spec.fields, &field.name);
            !field.policy_tags.is_empty() && old.is_some_and(|old| old.policy_tags != field.policy_tags)
        };
        let tag =
            |field: &Field| Change::Tag { path: vec![field.name.clone()], tags: field.policy_tags.clone() };
        let changes: Vec<_> = spec.fields.iter().filter(lacks_tag).map(tag).collect();
        if !changes.is_empty() {
            self.warehouse.alter_table(table, &live.etag, &changes).await?;
        }
        Ok(())
    }

    /// The load job creates the temporary table, since a job runs only once. If a repeatable call
    /// did, a table that had expired could come back empty and be merged as a success.
    async fn run_through_scratch(
        &self,
        id: &JobRef,
        load: Load,
        statement: Job,
        start: Start,
    ) -> Result<Ending> {
        let scratch = load.table.clone();
        let mut ending = self.run_job(id, &Job::Load(load), start).await?;
        if ending.is_ok() {
            self.warehouse.expire_table(&scratch, self.runtime.now() + SCRATCH_LIFE).await?;
            let id = JobRef { id: format!("{}_merge", id.id), ..id.clone() };
            ending = self.run_job(&id, &statement, start).await?;
            if let (Ok(()), Job::Merge(merge @ Merge { versions: Some(versions), .. })) =
                (&ending, &statement)
            {
                ending =
                    self.raise_versions(&id, &Job::RaiseVersions(merge.clone(), versions.clone())).await?;
            }
        }
        self.drop_or_warn(&scratch).await;
        Ok(ending)
    }

    /// The rows are in the table by now, so this is never cancelled, and is repeated under one id
    /// after another for as long as it can succeed.
    async fn raise_versions(&self, merge: &JobRef, job: &Job) -> Result<Ending> {
        /// The failures after which the batch ends, so that its files are merged again.
        const MOST_REFUSALS: usize = 3;
        let (mut number, mut refusals) = (0, 0);
        loop {
            let id = JobRef { id: format!("{}_versions{number}", merge.id), ..merge.clone() };
            let is_new = self.warehouse.job(&id).await?.is_none();
            let Err(failed) = self.run_job(&id, job, Start::Resume).await? else { return Ok(Ok(())) };
            number += 1;
            if matches!(failed.failure.kind, FailureKind::Invalid | FailureKind::NotFound) {
                refusals += 1;
                if refusals == MOST_REFUSALS {
                    return Ok(Err(Failed {
                        failure: Failure { kind: FailureKind::Transient, ..failed.failure },
                        ..failed
                    }));
                }
            } else if is_new && (number > 1 || failed.failure.kind != FailureKind::Transient) {
                // The batch stays as it is, and the next delivery goes on from here.
                return Err(warehouse::Error::new(ErrorKind::Unavailable, failed.failure.message).into());
            }
        }
    }

    /// Drops one of bqloader's own tables, whose name is never used again.
    pub async fn drop_or_warn(&self, table: &TableId) {
        if let Err(error) = self.warehouse.drop_table(table).await {
            tracing::warn!(%table, "cannot drop a table that is no longer needed: {error}");
        }
    }

    pub async fn run_job(&self, id: &JobRef, job: &Job, start: Start) -> Result<Ending> {
        let mut state = if start == Start::Fresh { None } else { self.warehouse.job(id).await? };
        let submitted = if start == Start::Cancel { &Job::Fence } else { job };
        let (mut polling, mut refusal) = (Polling::new(self.runtime.clone()), None);
        loop {
            let known = match state {
                Some(known) => known,
                None => self.submit(id, submitted, &mut refusal).await?,
            };
            match known {
                JobState::Succeeded => return Ok(Ok(())),
                JobState::Failed(failure) => {
                    let failure = match refusal {
                        Some(message) => Failure { message, ..failure },
                        // Whatever made another process withdraw the job, that is no evidence against a file.
                        None if failure.message.contains(Failure::FENCE) => {
                            Failure { kind: FailureKind::Transient, ..failure }
                        }
                        None => failure,
                    };
                    return Ok(Err(Failed { failure, is_statement: !matches!(job, Job::Load(_)) }));
                }
                JobState::Running => polling.wait().await,
            }
            state = self.warehouse.job(id).await?;
        }
    }

    /// Submits a job, or adopts the one that has its id. If it is refused, `why` gets the reason.
    async fn submit(&self, id: &JobRef, job: &Job, why: &mut Option<String>) -> Result<JobState> {
        let submitted = match self.warehouse.submit(id, job).await {
            // A refusal does not end a batch: an instance that was frozen could submit the same job
            // once the cause is gone. Only a job that has failed under this id rules that out.
            Err(refusal) if matches!(refusal.kind, ErrorKind::Invalid | ErrorKind::NotFound) => {
                *why = Some(refusal.to_string());
                self.warehouse.submit(id, &Job::Fence).await
            }
            other => other,
        };
        match submitted {
            Err(error) if error.kind == ErrorKind::Exists => Ok(JobState::Running),
            other => Ok(other?),
        }
    }
}
