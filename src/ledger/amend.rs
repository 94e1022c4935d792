//! How a command changes what finished loads have left: it reserves the head, works out its changes,
//! and seals them as a batch. Any process can then settle that batch.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::sleep;

pub use super::apply::Change;
use super::apply::{PAGE_SIZE, Page, RejectsLedger, built_table};
use super::driver::Driver;
use super::head::{Amendment, Batch, Head, Reload, RowChange, Work};
use super::jobs::Start;
use super::store::{LedgerStore, RecordKey, StoredHead, all};
use super::{Error, FeedSource, Outcome, Receipt, Result, Revision};
use crate::runtime::Runtime;
use crate::schema::TableId;
use crate::warehouse::Warehouse;

const RESERVED_POLL: Duration = Duration::from_secs(1);
/// How often bad rows are tried to be deleted, if the job fails.
const DELETE_TRIES: usize = 5;

/// A head that has no batch. An amendment is sealed only if it has not moved on since, so what is
/// read of the ledger after this is taken is what the amendment meets.
pub struct Guard(StoredHead);

impl Guard {
    pub fn head(&self) -> &Head {
        &self.0.head
    }

    pub fn into_head(self) -> Head {
        self.0.head
    }

    pub fn generation(&self) -> Option<u64> {
        self.0.generation
    }
}

#[derive(Debug, PartialEq, Eq)]
pub enum Amended {
    Done,
    /// Something else happened first, or it is not known how it ended. The ledger must be read again.
    Raced,
    /// Its job failed, and nothing has changed.
    Failed(String),
}

pub struct Amender {
    table: TableId,
    store: LedgerStore,
    driver: Arc<Driver>,
    warehouse: Arc<dyn Warehouse>,
    runtime: Runtime,
}

impl Amender {
    pub(super) fn new(
        table: TableId,
        store: LedgerStore,
        driver: Arc<Driver>,
        warehouse: Arc<dyn Warehouse>,
        runtime: Runtime,
    ) -> Self {
        Self { table, store, driver, warehouse, runtime }
    }

    /// Settles any batch that is under way, and returns the head after it.
    pub async fn idle(&self, feed: Option<&dyn FeedSource>) -> Result<Guard> {
        loop {
            let stored = self.store.head().await?;
            if stored.head.batch.is_none() {
                return Ok(Guard(stored));
            }
            match self.driver.resume(stored, feed).await {
                // A table that cannot be loaded is what many a command is meant to fix.
                Ok(()) | Err(Error::Paused { .. }) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Keeps batches from being sealed for `time`. That only gives the caller a chance on a busy
    /// table: it is the [`Guard`] that makes an amendment safe.
    pub async fn reserve(&self, feed: Option<&dyn FeedSource>, time: Duration) -> Result<Guard> {
        loop {
            let Guard(StoredHead { mut head, generation }) = self.idle(feed).await?;
            let now = self.runtime.now();
            if head.reserved_until.is_some_and(|until| until > now) {
                sleep(RESERVED_POLL + self.runtime.jitter(RESERVED_POLL)).await;
                continue;
            }
            head.reserved_until = Some(now.max(self.driver.budget().jobs.next_token(head.full_at)) + time);
            if let Some(reserved) = self.store.swap_head(head, generation).await? {
                return Ok(Guard(reserved));
            }
        }
    }

    pub async fn release(&self, Guard(StoredHead { head, generation }): Guard) -> Result<()> {
        self.store.swap_head(Head { reserved_until: None, ..head }, generation).await.map(drop)
    }

    /// Fails if a newer configuration than `own` is loading the table.
    pub fn check_revision(&self, guard: &Guard, own: &Revision) -> Result<()> {
        self.driver.check_revision(guard.head(), own)
    }

    /// Seals an amendment over `guard`, and settles it. `action` is the command's name.
    pub async fn commit(
        &self,
        guard: Guard,
        action: &str,
        rows: RowChange,
        changes: &[Change],
    ) -> Result<Amended> {
        let name = self.runtime.fresh_name();
        for (page, changes) in changes.chunks(PAGE_SIZE).enumerate() {
            self.store.write(RecordKey::AmendmentPage(&name, page), &Page { changes }, None).await?;
        }
        let amended = self.seal_and_settle(guard, &name, action, rows, changes.len()).await?;
        self.store.delete_all(RecordKey::Work(&name)).await?;
        Ok(amended)
    }

    async fn seal_and_settle(
        &self,
        guard: Guard,
        name: &str,
        action: &str,
        rows: RowChange,
        receipts: usize,
    ) -> Result<Amended> {
        let Guard(StoredHead { mut head, generation }) = guard;
        let located = if let RowChange::Swap(swap) = &rows {
            built_table(&self.table, &swap.reload)
        } else {
            self.table.clone()
        };
        let mut location = None;
        if rows != RowChange::Keep {
            location = self.warehouse.table(&located).await?.and_then(|live| live.location);
            let budget = self.driver.budget().jobs;
            sleep(self.runtime.until(budget.next_token(head.full_at))).await;
            head.full_at = budget.spend(1, head.full_at, self.runtime.now());
        }
        let amendment = Amendment { name: name.into(), action: action.into(), location, rows, receipts };
        let job = amendment.job_id();
        (head.batch, head.reserved_until) = (Some(Batch::new(Vec::new(), Work::Amend(amendment))), None);
        // The swap can have happened although its reply says otherwise, so the head tells how it ended.
        let mut stored = match self.store.swap_head(head, generation).await? {
            Some(sealed) => sealed,
            None => self.store.head().await?,
        };
        let is_own = |batch: &Batch| matches!(&batch.work, Work::Amend(amendment) if amendment.name == name);
        while stored.head.batch.as_ref().is_some_and(is_own) {
            let (generation, settled) =
                (stored.generation, self.driver.settle_all(stored, Start::Fresh, None).await);
            stored = self.store.head().await?;
            if stored.generation == generation {
                settled?;
            }
        }
        Ok(match stored.head.recent.into_iter().find(|batch| batch.job == job) {
            Some(batch) => batch.failure.map_or(Amended::Done, Amended::Failed),
            None => Amended::Raced,
        })
    }

    /// Makes `next` the reload that is being built, unless the head has moved on since `guard`, and
    /// removes what an earlier one has left.
    pub async fn set_reload(
        &self,
        Guard(StoredHead { mut head, generation }): Guard,
        next: Option<Reload>,
    ) -> Result<()> {
        let earlier = std::mem::replace(&mut head.reload, next);
        head.reserved_until = None;
        self.store.swap_head(head, generation).await?;
        match earlier {
            Some(earlier) => self.remove_reload(&earlier.name).await,
            None => Ok(()),
        }
    }

    /// Whether the ledger of a reload is still there.
    pub async fn has_reload(&self, name: &str) -> Result<bool> {
        Ok(self.store.of_reload(name).stat(RecordKey::Head).await?.is_some())
    }

    /// Removes the table and the ledger of a reload, unless the head still needs them.
    pub async fn remove_reload(&self, name: &str) -> Result<()> {
        self.driver.sweeper().remove_work(&self.store.head().await?.head, name).await
    }

    /// Lets files be loaded into a reload's table again, after its swap has failed.
    pub async fn reopen_reload(&self, name: &str) -> Result<()> {
        let built = self.store.of_reload(name);
        let StoredHead { head, generation } = built.head().await?;
        // The swap was sealed before it closed that ledger, so it is over if the head has no batch now.
        if head.closed_by.is_some() && self.store.head().await?.head.batch.is_none() {
            built.swap_head(Head { closed_by: None, ..head }, generation).await?;
        }
        Ok(())
    }
}

#[async_trait]
impl RejectsLedger for Amender {
    async fn remove(&self, name: &str, attempts: Vec<Change>) -> Result<()> {
        let keep_out = attempts.iter().map(async |Change { id, receipt }| {
            let receipt = Receipt::new(receipt.file.clone(), Outcome::Unloaded, self.runtime.now());
            self.store.write(RecordKey::Receipt(id), &receipt, None).await
        });
        all(keep_out).await?;
        let uploads: Vec<_> = attempts
            .into_iter()
            .map(|change| (change.receipt.file.url, change.receipt.file.generation))
            .collect();
        let mut failures = Vec::new();
        while failures.len() < DELETE_TRIES {
            // Reserving moves the head on, so a batch that was proposed before those receipts is not sealed.
            let guard = self.reserve(None, Duration::from_secs(10)).await?;
            let Some(live) = self.warehouse.table(&self.table).await? else {
                return self.release(guard).await;
            };
            let rows =
                RowChange::Delete { uploads: uploads.clone(), filter_on: live.spec.layout.required_filter() };
            match self
                .seal_and_settle(guard, &format!("{name}_{}", failures.len()), "unload", rows, 0)
                .await?
            {
                Amended::Done => return Ok(()),
                Amended::Raced => {}
                Amended::Failed(why) => failures.push(why),
            }
        }
        tracing::error!(
            "cannot delete the bad rows of {} files from {}: {}",
            uploads.len(),
            self.table,
            failures[0]
        );
        Ok(())
    }
}
