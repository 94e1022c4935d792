//! Doing what a sealed batch says, and working out the head that follows. Every step can be repeated.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::sleep;

use super::head::{Batch, Head, JobKind, JobPlan, Pending, Work};
use super::jobs::{Ending, Failed, JobRunner};
use super::markers::Markers;
use super::protocol::settle::{Cause, Evidence};
use super::store::{LedgerStore, RecordKey, StoredHead, all};
use super::{File, Result};
use crate::runtime::Runtime;
use crate::schema::TableId;
use crate::warehouse::Failure;

/// How long the instance that sealed a batch is left to settle it alone.
const HEAD_START: Duration = Duration::from_secs(2);
const HEAD_START_PER_FILE: Duration = Duration::from_millis(5);
const HEAD_POLL: Duration = Duration::from_millis(300);
/// The staged rows of control jobs: an empty object.
const NO_ROWS: &str = "empty";

pub(super) struct Settler {
    table: TableId,
    store: LedgerStore,
    markers: Markers,
    jobs: JobRunner,
    runtime: Runtime,
}

impl Settler {
    pub fn new(table: TableId, store: LedgerStore, jobs: JobRunner, runtime: Runtime) -> Self {
        Self { table, markers: Markers::new(store.clone(), runtime.clone()), store, jobs, runtime }
    }

    /// Returns the head to swap in, or `None` if another instance has done that already.
    pub async fn settle(&self, seen: StoredHead, own: bool) -> Result<Option<Head>> {
        let Some(batch) = &seen.head.batch else { return Ok(None) };
        let ending = self.run_batch(batch, own).await?;
        if !own && self.head_moves_soon(seen.generation, batch.files.len()).await? {
            return Ok(None);
        }
        if let Err(Failed { failure, read_files }) = ending {
            let cause = self.diagnose(batch, &failure, read_files).await?;
            tracing::warn!(table = %self.table, files = batch.files.len(), "a job failed: {}", failure.message);
            return Ok(Some(seen.head.after_failure(cause, &failure.message, self.runtime.now())));
        }
        match &batch.work {
            Work::Load(plan) => {
                self.record_newest(plan, &batch.files).await?;
                self.markers.close(&batch.files, None, Some(&plan.job.id)).await?;
            }
            Work::Control(_) => {}
            Work::Close(outcome) => self.markers.close(&batch.files, Some(outcome), None).await?,
            Work::Withdraw => drop(all(batch.files.iter().map(|file| self.markers.withdraw(file))).await?),
        }
        Ok(Some(seen.head.after_success(self.runtime.now())))
    }

    async fn run_batch(&self, batch: &Batch, own: bool) -> Result<Ending> {
        match &batch.work {
            Work::Load(plan) => {
                let staged: Vec<_> =
                    batch.files.iter().filter_map(|file| file.marker.staged.as_deref()).collect();
                self.jobs.run(plan, &staged, own).await
            }
            Work::Control(plan) => {
                if self.store.stat(RecordKey::Rows(NO_ROWS)).await?.is_none() {
                    self.store
                        .objects()
                        .upload(&self.store.name(RecordKey::Rows(NO_ROWS)), stream::empty().boxed())
                        .await?;
                }
                self.jobs.run(plan, &[NO_ROWS], own).await
            }
            Work::Close(_) | Work::Withdraw => Ok(Ok(())),
        }
    }

    /// Gives another instance time to settle, which saves making every call twice. It is no lease:
    /// if both go on, both come to the same end.
    async fn head_moves_soon(&self, generation: Option<u64>, files: usize) -> Result<bool> {
        let time = HEAD_START + HEAD_START_PER_FILE * u32::try_from(files).unwrap_or(u32::MAX);
        let deadline = self.runtime.now() + time;
        while self.store.stat(RecordKey::Head).await?.map(|head| head.generation) == generation {
            if self.runtime.now() >= deadline {
                return Ok(false);
            }
            sleep(self.runtime.jitter(HEAD_POLL.max(time / 10))).await;
        }
        Ok(true)
    }

    async fn diagnose(&self, batch: &Batch, failure: &Failure, read_files: bool) -> Result<Cause> {
        if let Some(cause) = Cause::of_kind(failure.kind) {
            return Ok(cause);
        }
        let those = |wanted: &dyn Fn(RecordKey<'_>) -> bool| -> Vec<Pending> {
            let is_wanted = |file: &&Pending| {
                file.marker.staged.as_deref().is_some_and(|staged| wanted(RecordKey::Rows(staged)))
            };
            batch.files.iter().filter(is_wanted).cloned().collect()
        };
        let present: BTreeSet<_> =
            self.store.list(RecordKey::AllRows).await?.into_iter().map(|rows| rows.name).collect();
        let evidence = Evidence {
            vanished: those(&|rows| !present.contains(&self.store.name(rows))),
            blamed: those(&|rows| failure.blamed.contains(&self.store.url(rows))),
            table_exists: self.jobs.table_exists().await?,
            read_files,
        };
        Ok(Cause::of_evidence(failure.kind, &batch.work, evidence))
    }

    /// Remembers the file that has replaced a table or partition, unless a newer one has since.
    async fn record_newest(&self, plan: &JobPlan, files: &[Pending]) -> Result<()> {
        let (JobKind::Replace { partition }, [Pending { marker, .. }]) = (&plan.kind, files) else {
            return Ok(());
        };
        let key = RecordKey::Newest(partition.as_deref());
        loop {
            let (newest, generation) = self.store.read::<File>(key).await?.unzip();
            if newest.is_some_and(|newest| newest.upload_order() >= marker.file.upload_order())
                || self.store.write(key, &marker.file, generation).await?.is_some()
            {
                return Ok(());
            }
        }
    }
}
