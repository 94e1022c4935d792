//! Settles an amendment: runs its jobs, and then writes its receipts. Every step can be repeated.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::head::{Amendment, Batch, Epoch, Head, PastReload, RowChange, Swap, Work};
use super::history::Histories;
use super::jobs::{JobRunner, Start};
use super::markers::Markers;
use super::protocol::config;
use super::store::{LedgerStore, RecordKey, all};
use super::{Error, LoadHistory, LoadId, Receipt, Result};
use crate::runtime::Runtime;
use crate::schema::{self, SOURCE_GENERATION, SOURCE_OBJECT, TableId};
use crate::warehouse::{Delete, ErrorKind, Failure, FailureKind, Job, JobRef, JobState, Warehouse};

/// How long the rows that a reload has replaced are kept.
pub const BACKUP_LIFE: Duration = Duration::from_hours(7 * 24);
/// The receipts on one stored page.
pub(super) const PAGE_SIZE: usize = 2_000;
const LONGEST_SWAP_PAUSE: Duration = Duration::from_secs(300);

/// A receipt that an amendment adds to a load's attempts.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub id: LoadId,
    pub receipt: Receipt,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Page<T> {
    pub changes: T,
}

/// The ledger of a table's rejects table.
#[async_trait]
pub(super) trait RejectsLedger: Send + Sync {
    /// Keeps the bad rows of these attempts out of the rejects table, and deletes those that are in it.
    /// Calls with the same `name` delete only once.
    async fn remove(&self, name: &str, attempts: Vec<Change>) -> Result<()>;
}

pub(super) struct Applier {
    table: TableId,
    store: LedgerStore,
    markers: Markers,
    jobs: JobRunner,
    warehouse: Arc<dyn Warehouse>,
    /// `None` for a table that has no rejects table, such as a rejects table.
    rejects: Option<Arc<dyn RejectsLedger>>,
    runtime: Runtime,
}

pub(super) fn built_table(table: &TableId, reload: &str) -> TableId {
    table.sibling(format!("_bqloader_reload_{reload}"))
}

impl Applier {
    pub fn new(
        table: TableId,
        store: LedgerStore,
        jobs: JobRunner,
        warehouse: Arc<dyn Warehouse>,
        rejects: Option<Arc<dyn RejectsLedger>>,
        runtime: Runtime,
    ) -> Self {
        Self {
            table,
            markers: Markers::new(store.clone(), runtime.clone()),
            store,
            jobs,
            warehouse,
            rejects,
            runtime,
        }
    }

    /// Returns the head that follows `head`, whose batch is `amendment`.
    pub async fn apply(&self, mut head: Head, amendment: &Amendment) -> Result<Head> {
        let failure = match &amendment.rows {
            RowChange::Keep => None,
            RowChange::Delete { uploads, filter_on } => {
                let columns = if self.rejects.is_some() {
                    [SOURCE_OBJECT, SOURCE_GENERATION]
                } else {
                    ["object", "generation"]
                };
                let delete = Delete {
                    table: self.table.clone(),
                    columns,
                    uploads: uploads.clone(),
                    filter_on: filter_on.clone(),
                };
                self.run(amendment, "", Job::Delete(delete)).await?
            }
            RowChange::Swap(swap) => match self.swap(amendment, swap).await? {
                Some(failure) if self.must_go_on(amendment, swap).await? => {
                    return Ok(self.again(head, amendment, swap, &failure).await);
                }
                failure => failure,
            },
        };
        if let Some(failure) = failure {
            head.take_batch(self.runtime.now(), Some(&failure.message));
            return Ok(head);
        }

        for page in 0..amendment.receipts.div_ceil(PAGE_SIZE) {
            // Pages are deleted only once the amendment is over, and then the head has moved on.
            let stored: Option<Page<Vec<Change>>> =
                self.store.record(RecordKey::AmendmentPage(&amendment.name, page)).await?;
            let changes =
                stored.ok_or(Error::Interrupted("another process has finished the change"))?.changes;
            self.write_receipts(amendment, page, &changes).await?;
        }
        let now = self.runtime.now();
        head.take_batch(now, None);
        if let RowChange::Swap(swap) = &amendment.rows {
            self.jobs.drop_or_warn(&built_table(&self.table, &swap.reload)).await;
            let since = swap.rescans_order.then_some(now);
            head.epoch = swap.epoch.clone().map(|epoch| Epoch { since, ..epoch });
            head.last_reload =
                Some(PastReload { name: swap.reload.clone(), ended_at: now, backup: swap.backup.clone() });
            (head.reload, head.former_epoch, head.search, head.pause) = (None, None, None, None);
            swap.revision.iter().for_each(|revision| config::pin(&mut head, revision, now));
        }
        Ok(head)
    }

    async fn run(&self, amendment: &Amendment, step: &str, job: Job) -> Result<Option<Failure>> {
        let ending = self.jobs.run_job(&job_ref(amendment, step), &job, Start::Resume).await?;
        Ok(ending.err().map(|failed| failed.failure))
    }

    async fn swap(&self, amendment: &Amendment, swap: &Swap) -> Result<Option<Failure>> {
        if !self.close_built_ledger(amendment, swap).await? {
            let message = "another process loaded more files into the new table".into();
            return Ok(Some(Failure { kind: FailureKind::Transient, message, blamed: Vec::new() }));
        }
        let table = self.table.clone();
        if let Some(backup) = &swap.backup {
            let copy = self.copy(table.clone(), backup.clone()).await?;
            let failure = self.run(amendment, "_backup", copy).await?;
            if failure.is_some() {
                return Ok(failure);
            }
            self.warehouse.expire_table(backup, self.runtime.now() + BACKUP_LIFE).await?;
        }
        if swap.drops_first {
            let failure =
                self.run(amendment, &format!("_drop{}", swap.failures), Job::Drop(table.clone())).await?;
            if failure.is_some() {
                return Ok(failure);
            }
        }
        let copy = self.copy(built_table(&table, &swap.reload), table).await?;
        let failure = self.run(amendment, &format!("_copy{}", swap.failures), copy).await?;
        if failure.is_none() {
            self.restore_settings(swap).await?;
        }
        Ok(failure)
    }

    async fn copy(&self, source: TableId, target: TableId) -> Result<Job> {
        let kms_key = self.warehouse.table(&source).await?.and_then(|live| live.spec.layout.kms_key);
        Ok(Job::Copy { source, target, kms_key })
    }

    /// Rules out further loads into the new table. False if one has begun since its receipts were read.
    async fn close_built_ledger(&self, amendment: &Amendment, swap: &Swap) -> Result<bool> {
        let built = self.store.of_reload(&swap.reload);
        let stored = built.head().await?;
        if stored.generation == swap.built_generation {
            let closed = Head { closed_by: Some(amendment.name.clone()), ..stored.head };
            built.swap_head(closed, stored.generation).await?;
        }
        Ok(built.head().await?.head.closed_by.as_ref() == Some(&amendment.name))
    }

    /// Whether a swap that failed has dropped the table, and still has the new one to put in its place.
    async fn must_go_on(&self, amendment: &Amendment, swap: &Swap) -> Result<bool> {
        let may_have_dropped = swap.drops_first && self.close_built_ledger(amendment, swap).await?;
        Ok(may_have_dropped
            && (swap.failures > 0
                || self.warehouse.table(&self.table).await?.is_none()
                || self.has_dropped(amendment).await?)
            && self.warehouse.table(&built_table(&self.table, &swap.reload)).await?.is_some())
    }

    /// Someone may have created the table again since.
    async fn has_dropped(&self, amendment: &Amendment) -> Result<bool> {
        Ok(self.warehouse.job(&job_ref(amendment, "_drop0")).await? == Some(JobState::Succeeded))
    }

    async fn again(&self, mut head: Head, amendment: &Amendment, swap: &Swap, failure: &Failure) -> Head {
        tracing::warn!(table = %self.table, "the new table is not in place yet, and is tried again: {}", failure.message);
        sleep(Duration::from_secs(2u64.saturating_pow(swap.failures)).min(LONGEST_SWAP_PAUSE)).await;
        let rows = RowChange::Swap(Box::new(Swap { failures: swap.failures + 1, ..swap.clone() }));
        head.batch = Some(Batch::new(Vec::new(), Work::Amend(Amendment { rows, ..amendment.clone() })));
        head
    }

    async fn restore_settings(&self, swap: &Swap) -> Result<()> {
        while let Some(live) = self.warehouse.table(&self.table).await? {
            let mut wanted = live.spec.clone();
            schema::Change::Settings(swap.settings.clone()).apply(&mut wanted);
            let changes = schema::compare(&wanted, &live.spec).changes;
            if changes.is_empty() {
                break;
            }
            match self.warehouse.alter_table(&self.table, &live.etag, &changes).await {
                Err(error) if error.kind == ErrorKind::Changed => {}
                Err(error) if error.kind != ErrorKind::Invalid => return Err(error.into()),
                // The next load sets what the feed declares, or tells why it cannot.
                _ => break,
            }
        }
        if let Some(life) = swap.settings.table_expiry_ms {
            let expiry = self.runtime.now() + Duration::from_millis(life.unsigned_abs());
            self.warehouse.expire_table(&self.table, expiry).await?;
        }
        if let Some(bindings) = &swap.access {
            self.warehouse.set_access(&self.table, bindings).await?;
        }
        Ok(())
    }

    async fn write_receipts(&self, amendment: &Amendment, page: usize, changes: &[Change]) -> Result<()> {
        let histories = Histories::new(self.store.clone());
        let mut loads = all(changes.iter().map(|change| histories.read(&change.id))).await?;
        // What has happened since an earlier run of this step wrote its receipt is left alone.
        let mut has_run = false;
        for load in &mut loads {
            let own =
                load.attempts.iter().position(|receipt| receipt.amendment.as_ref() == Some(&amendment.name));
            has_run |= own.is_some();
            load.attempts.truncate(own.unwrap_or(usize::MAX));
        }
        let reset = changes.iter().zip(&loads).filter(|(change, _)| change.receipt.resets);
        let with_bad_rows = reset.filter_map(|(_, load)| load.first_bad_rows());
        let with_bad_rows: Vec<_> =
            with_bad_rows.map(|(id, receipt)| Change { id, receipt: receipt.clone() }).collect();
        if let Some(rejects) = self.rejects.as_ref().filter(|_| !has_run && !with_bad_rows.is_empty()) {
            rejects.remove(&format!("{}_rejects{page}", amendment.name), with_bad_rows).await?;
        }
        all(changes.iter().zip(loads).map(|(change, load)| self.append(amendment, change, load)))
            .await
            .map(drop)
    }

    async fn append(&self, amendment: &Amendment, change: &Change, mut load: LoadHistory) -> Result<()> {
        if let (RowChange::Swap(swap), Some(bad)) = (&amendment.rows, change.receipt.outcome.bad_rows())
            && let Some(kept) = self.store.of_reload(&swap.reload).stat(RecordKey::BadRows(&bad.kept)).await?
        {
            self.store.copy(&kept, RecordKey::BadRows(&bad.kept)).await?;
        }
        let receipt = Receipt {
            amendment: Some(amendment.name.clone()),
            at: self.runtime.now(),
            ..change.receipt.clone()
        };
        // A rejection needs no batch, so one can take the next id at any time.
        while self.store.write(RecordKey::Receipt(&load.next_id()), &receipt, None).await?.is_none() {
            let found = self
                .markers
                .receipt(&load.next_id())
                .await?
                .ok_or(Error::Interrupted("a receipt was deleted"))?;
            if found.amendment == receipt.amendment {
                break;
            }
            load.attempts.push(found);
        }
        let id = load.next_id();
        if receipt.outcome.is_retriable() {
            self.store.write(RecordKey::Retriable(&id), &receipt, None).await?;
        }
        self.markers.retire_finished(&self.markers.read(&id).await?).await?;
        for (number, earlier) in
            load.attempts.iter().enumerate().filter(|(_, earlier)| earlier.outcome.is_retriable())
        {
            self.store.delete(RecordKey::Retriable(&id.attempt(number)), None).await?;
            if let Some(bad) = earlier.outcome.bad_rows().filter(|_| receipt.resets) {
                self.store.delete(RecordKey::BadRows(&bad.kept), None).await?;
                self.store.delete(RecordKey::Extents(&bad.kept), None).await?;
            }
        }
        Ok(())
    }
}

fn job_ref(amendment: &Amendment, step: &str) -> JobRef {
    JobRef { id: amendment.job_id() + step, location: amendment.location.clone() }
}
