//! Doing what a sealed batch says, and working out the head that follows. Every step can be repeated.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, stream};
use tokio::time::sleep;

use super::apply::Applier;
use super::head::{Batch, Head, JobKind, JobPlan, Pending, Work};
use super::jobs::{Failed, JobRunner, Start};
use super::markers::{Closed, Markers};
use super::protocol::settle::{Cause, Evidence};
use super::schema_sync::SchemaSync;
use super::store::{LedgerStore, RecordKey, StoredHead, all};
use super::{CurrentFeed, Error, File, Outcome, Result, statements};
use crate::runtime::Runtime;
use crate::schema::TableId;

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
    applier: Applier,
    schema: Arc<SchemaSync>,
    runtime: Runtime,
}

impl Settler {
    pub fn new(
        table: TableId,
        store: LedgerStore,
        jobs: JobRunner,
        applier: Applier,
        schema: Arc<SchemaSync>,
        runtime: Runtime,
    ) -> Self {
        Self {
            table,
            markers: Markers::new(store.clone(), runtime.clone()),
            store,
            jobs,
            applier,
            schema,
            runtime,
        }
    }

    /// Returns the head to swap in and the files that have got their receipts, or `None` if another
    /// instance has done that already.
    pub async fn settle(
        &self,
        stored: StoredHead,
        start: Start,
        feed: Option<&dyn CurrentFeed>,
    ) -> Result<Option<(Head, Vec<Closed>)>> {
        let Some(batch) = &stored.head.batch else { return Ok(None) };
        let ending = match &batch.work {
            Work::Load(plan) => {
                let staged: Vec<_> =
                    batch.files.iter().flat_map(|file| file.marker.sources()).map(String::as_str).collect();
                self.jobs.run(plan, &staged, start).await?
            }
            Work::Control(plan) => {
                self.ensure_no_rows().await?;
                self.jobs.run(plan, &[NO_ROWS], start).await?
            }
            _ => Ok(()),
        };
        if start != Start::Fresh && self.head_moves_soon(stored.generation, batch.files.len()).await? {
            return Ok(None);
        }
        if let Err(failed) = ending {
            let (cause, message) = if start == Start::Cancel {
                (Cause::Cancelled, "cancelled, because the configuration has changed")
            } else {
                tracing::warn!(table = %self.table, files = batch.files.len(), "a job failed: {}", failed.failure.message);
                (self.diagnose(batch, &failed).await?, &*failed.failure.message)
            };
            return Ok(Some((stored.head.after_failure(cause, message, self.runtime.now()), Vec::new())));
        }

        let files = batch.files.iter();
        let (mut closed, job): (Vec<_>, _) = match &batch.work {
            Work::Load(plan) => {
                self.record_newest(&stored.head, plan, &batch.files).await?;
                statements::record(&self.store, &plan.job, &batch.files).await?;
                (files.map(|file| (file, &file.marker.outcome)).collect(), Some(&*plan.job.id))
            }
            Work::Close(outcome) => (files.map(|file| (file, outcome)).collect(), None),
            Work::CloseEach(outcomes) => (files.zip(outcomes).collect(), None),
            Work::Control(_) => Default::default(),
            Work::Withdraw => {
                all(files.map(|file| self.markers.withdraw(file))).await.map(|_| Default::default())?
            }
            Work::Restage => {
                all(files.map(|file| self.restage(file, feed))).await.map(|_| Default::default())?
            }
            Work::Amend(amendment) => {
                let next = self.applier.apply(stored.head.clone(), amendment).await?;
                self.schema.forget();
                return Ok(Some((next, Vec::new())));
            }
        };
        closed.extend(batch.outdates.iter().map(|file| (file, &Outcome::Outdated)));
        let closed = self.markers.write_receipts(closed, job).await?;
        Ok(Some((stored.head.after_success(self.runtime.now()), closed)))
    }

    /// Drops the tables of versions that the head no longer names.
    pub async fn drop_versions(&self, before: Vec<TableId>, head: &Head) {
        for table in before.into_iter().filter(|before| !head.versions().contains(before)) {
            self.jobs.drop_or_warn(&table).await;
        }
    }

    async fn ensure_no_rows(&self) -> Result<()> {
        if self.store.stat(RecordKey::Rows(NO_ROWS)).await?.is_none() {
            self.store
                .objects()
                .upload(&self.store.name(RecordKey::Rows(NO_ROWS)), stream::empty().boxed())
                .await?;
        }
        Ok(())
    }

    async fn restage(&self, file: &Pending, feed: Option<&dyn CurrentFeed>) -> Result<()> {
        let Some(feed) = feed else { return self.markers.withdraw(file).await };
        // Whoever settled this batch before may have got this far.
        if self.markers.read(&file.id).await?.is_none_or(|now| now.generation != file.generation) {
            return Ok(());
        }
        let specs = self.schema.specs(file.marker.rows.iter().map(|rows| &rows.spec).collect()).await?;
        match feed.stage_again(file, specs.values().next().map(AsRef::as_ref)).await {
            Ok(marker) => self.markers.replace(file, marker).await,
            // This batch must end, or the reload that fixes the conflict could never begin.
            Err(Error::Conflict { .. }) => self.markers.withdraw(file).await,
            Err(error) => Err(error),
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

    async fn diagnose(&self, batch: &Batch, Failed { failure, is_statement }: &Failed) -> Result<Cause> {
        if let Some(cause) = Cause::of_kind(failure.kind) {
            return Ok(cause);
        }
        let those = |wanted: &dyn Fn(RecordKey<'_>) -> bool| -> Vec<Pending> {
            let is_wanted =
                |file: &&Pending| file.marker.sources().iter().any(|path| wanted(RecordKey::Rows(path)));
            batch.files.iter().filter(is_wanted).cloned().collect()
        };
        let present: BTreeSet<_> =
            self.store.list(RecordKey::AllRows).await?.into_iter().map(|rows| rows.name).collect();
        let evidence = Evidence {
            vanished: those(&|rows| !present.contains(&self.store.name(rows))),
            blamed: those(&|rows| failure.blamed.contains(&self.store.url(rows))),
            table_exists: self.schema.exists(&self.table).await?,
            is_statement: *is_statement,
        };
        Ok(Cause::of_evidence(failure.kind, &batch.work, evidence))
    }

    /// Remembers the file that has replaced a table or partition, unless a newer one has since.
    async fn record_newest(&self, head: &Head, plan: &JobPlan, files: &[Pending]) -> Result<()> {
        let (JobKind::Replace { partition }, Some(epoch), Some(last)) =
            (&plan.kind, &head.epoch, files.last())
        else {
            return Ok(());
        };
        let (key, file) =
            (RecordKey::Newest { epoch: &epoch.name, partition: partition.as_deref() }, &last.marker.file);
        loop {
            let (newest, generation) = self.store.read::<File>(key).await?.unzip();
            if newest.is_some_and(|newest| newest.upload_order() >= file.upload_order())
                || self.store.write(key, file, generation).await?.is_some()
            {
                return Ok(());
            }
        }
    }
}
