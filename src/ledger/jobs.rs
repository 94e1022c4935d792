//! Running a batch's jobs to a confirmed end, whoever started them.

use std::sync::Arc;
use std::time::Duration;

use super::Result;
use super::head::{JobKind, JobPlan, MergePlan};
use super::store::{LedgerStore, RecordKey};
use crate::runtime::Runtime;
use crate::schema::{Field, FieldType, MergeKeys, TableId};
use crate::warehouse::{
    Disposition, ErrorKind, Failure, Job, JobRef, JobState, Load, Merge, Polling, Warehouse,
};

/// Long enough for a merge that waits in BigQuery's queue, which it may for seven hours.
const SCRATCH_LIFE: Duration = Duration::from_secs(24 * 3_600);

/// How a job ended.
pub(super) type Ending = std::result::Result<(), Failed>;

pub(super) struct Failed {
    pub failure: Failure,
    /// Whether the job read the staged files. If not, none of them can be at fault.
    pub read_files: bool,
}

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

    pub async fn table_exists(&self) -> Result<bool> {
        Ok(self.warehouse.table(&self.table).await?.is_some())
    }

    /// Runs `plan` on the rows staged under `staged`. `own` if nobody can have submitted it yet.
    pub async fn run(&self, plan: &JobPlan, staged: &[&str], own: bool) -> Result<Ending> {
        let mut load = Load {
            table: self.table.clone(),
            fields: plan.fields.clone(),
            sources: staged.iter().map(|staged| self.store.url(RecordKey::Rows(staged))).collect(),
            format: plan.format,
            disposition: Disposition::Append,
        };
        match &plan.kind {
            JobKind::Append => {}
            JobKind::Replace { partition } => {
                load.disposition = Disposition::Replace { partition: partition.clone() }
            }
            JobKind::Merge(merge) => return self.run_merge(&plan.job, load, merge, own).await,
        }
        self.run_job(&plan.job, &Job::Load(load), own).await
    }

    async fn run_merge(&self, id: &JobRef, mut load: Load, plan: &MergePlan, own: bool) -> Result<Ending> {
        let merge = Merge {
            source: plan.scratch.clone(),
            target: self.table.clone(),
            fields: load.fields.clone(),
            keys: plan.keys.clone(),
            filter_on: plan.filter_on.clone(),
        };
        // The load job creates the temporary table, since a job runs only once. If a repeatable
        // call did, a table that had expired could come back empty and be merged as a success.
        load.table = plan.scratch.clone();
        load.disposition = Disposition::Create { kms_key: plan.kms_key.clone() };
        load.fields.push(Field::new(MergeKeys::FILE_ORDER, FieldType::String));
        load.fields.push(Field::new(MergeKeys::ROW_ORDER, FieldType::Int64));
        let mut ending = self.run_job(id, &Job::Load(load), own).await?;
        if ending.is_ok() {
            self.warehouse.expire_table(&plan.scratch, self.runtime.now() + SCRATCH_LIFE).await?;
            let id = JobRef { id: format!("{}_merge", id.id), ..id.clone() };
            ending = self.run_job(&id, &Job::Merge(merge), own).await?;
        }
        if let Err(error) = self.warehouse.drop_table(&plan.scratch).await {
            tracing::warn!(table = %plan.scratch, "cannot drop a temporary table, which is left to expire: {error}");
        }
        Ok(ending)
    }

    async fn run_job(&self, id: &JobRef, job: &Job, own: bool) -> Result<Ending> {
        let mut state = if own { None } else { self.warehouse.job(id).await? };
        let (mut polling, mut refusal) = (Polling::new(self.runtime.clone()), None);
        loop {
            let known = match state {
                Some(known) => known,
                None => self.submit(id, job, &mut refusal).await?,
            };
            match known {
                JobState::Succeeded => return Ok(Ok(())),
                JobState::Failed(failure) => {
                    let failure = Failure { message: refusal.unwrap_or(failure.message), ..failure };
                    return Ok(Err(Failed { failure, read_files: matches!(job, Job::Load(_)) }));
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
