//! Doing what a sealed batch says, and working out the head that follows. Every step can be repeated.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::sleep;

use super::book::{Place, all};
use super::driver::Seen;
use super::head::{Action, Batch, Cause, Head, Pending, Plan, Work};
use super::run::{Ending, Failed};
use super::{File, Result, TableLedger};
use crate::warehouse::{Failure, FailureKind};

/// How long the instance that sealed a batch is left to settle it alone.
const HEAD_START: Duration = Duration::from_secs(2);
const HEAD_START_PER_FILE: Duration = Duration::from_millis(5);
const HEAD_POLL: Duration = Duration::from_millis(300);
/// The staged rows of control jobs: an empty object.
const NO_ROWS: &str = "empty";

impl TableLedger {
    /// Returns the head to swap in, or `None` if another instance has done that already.
    pub(super) async fn settle(&self, seen: Seen, own: bool) -> Result<Option<Head>> {
        let Some(batch) = &seen.head.batch else { return Ok(None) };
        let ending = self.run_batch(batch, own).await?;
        if !own && self.head_moves_soon(seen.generation, batch.files.len()).await? {
            return Ok(None);
        }
        if let Err(Failed { failure, read_files }) = ending {
            let cause = self.diagnose(batch, &failure, read_files).await?;
            tracing::warn!(table = %self.id, files = batch.files.len(), "a job failed: {}", failure.message);
            return Ok(Some(seen.head.after_failure(cause, &failure.message, self.runtime.now())));
        }
        match &batch.work {
            Work::Load(plan) => {
                self.record_newest(plan, &batch.files).await?;
                self.close(&batch.files, None, Some(&plan.job.id)).await?;
            }
            Work::Control(_) => {}
            Work::Close(outcome) => self.close(&batch.files, Some(outcome), None).await?,
            Work::Withdraw => drop(all(batch.files.iter().map(|file| self.withdraw(file))).await?),
        }
        Ok(Some(seen.head.after_success(self.runtime.now())))
    }

    async fn run_batch(&self, batch: &Batch, own: bool) -> Result<Ending> {
        match &batch.work {
            Work::Load(plan) => {
                let staged: Vec<_> =
                    batch.files.iter().filter_map(|file| file.marker.staged.as_deref()).collect();
                self.run(plan, &staged, own).await
            }
            Work::Control(plan) => {
                if self.book.stat(Place::Rows(NO_ROWS)).await?.is_none() {
                    self.store().upload(&self.rows_name(NO_ROWS), stream::empty().boxed()).await?;
                }
                self.run(plan, &[NO_ROWS], own).await
            }
            Work::Close(_) | Work::Withdraw => Ok(Ok(())),
        }
    }

    /// Gives another instance time to settle, which saves making every call twice. It is no lease:
    /// if both go on, both come to the same end.
    async fn head_moves_soon(&self, generation: Option<u64>, files: usize) -> Result<bool> {
        let time = HEAD_START + HEAD_START_PER_FILE * u32::try_from(files).unwrap_or(u32::MAX);
        let deadline = self.runtime.now() + time;
        while self.book.stat(Place::Head).await?.map(|head| head.generation) == generation {
            if self.runtime.now() >= deadline {
                return Ok(false);
            }
            sleep(self.runtime.jitter(HEAD_POLL.max(time / 10))).await;
        }
        Ok(true)
    }

    async fn diagnose(&self, batch: &Batch, failure: &Failure, read_files: bool) -> Result<Cause> {
        match failure.kind {
            FailureKind::Transient => return Ok(Cause::Passing),
            FailureKind::Quota | FailureKind::Denied => return Ok(Cause::Lasting),
            FailureKind::NotFound | FailureKind::Invalid => {}
        }
        let those = |wanted: &dyn Fn(Place<'_>) -> bool| -> Vec<Pending> {
            let is_wanted = |file: &&Pending| {
                file.marker.staged.as_deref().is_some_and(|staged| wanted(Place::Rows(staged)))
            };
            batch.files.iter().filter(is_wanted).cloned().collect()
        };
        let present: BTreeSet<_> =
            self.book.list(Place::AllRows).await?.into_iter().map(|rows| rows.name).collect();
        let vanished = those(&|rows| !present.contains(&self.book.name(rows)));
        if !vanished.is_empty() {
            return Ok(Cause::Vanished(vanished));
        }
        if failure.kind == FailureKind::NotFound || self.warehouse.table(&self.id).await?.is_none() {
            return Ok(Cause::Passing);
        }
        if !read_files || matches!(batch.work, Work::Control(_)) {
            return Ok(Cause::Table);
        }
        let blamed = those(&|rows| failure.blamed.contains(&self.book.url(rows)));
        Ok(if blamed.is_empty() { Cause::Unknown } else { Cause::Blamed(blamed) })
    }

    /// Remembers the file that has replaced a table or partition, unless a newer one has since.
    async fn record_newest(&self, plan: &Plan, files: &[Pending]) -> Result<()> {
        let (Action::Replace { partition }, [Pending { marker, .. }]) = (&plan.action, files) else {
            return Ok(());
        };
        let place = Place::Newest(partition.as_deref());
        loop {
            let (newest, generation) = self.book.read::<File>(place).await?.unzip();
            if newest.is_some_and(|newest| newest.age_order() >= marker.file.age_order())
                || self.book.write(place, &marker.file, generation).await?.is_some()
            {
                return Ok(());
            }
        }
    }
}
