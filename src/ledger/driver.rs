//! The one task in a process that moves a table's head on, for as long as requests wait for it.

use std::collections::BTreeSet;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::head::Pause;
use super::markers::{Listed, Markers};
use super::protocol::wait;
use super::seal::{MarkerCache, Sealer};
use super::settle::Settler;
use super::store::{LedgerStore, RecordKey, StoredHead};
use super::{Budget, Error, LoadId, Result};
use crate::runtime::{Runtime, lock};
use crate::schema::TableId;

/// Spreads the instances that wait for one token, so that most find the batch already sealed.
const STAGGER: Duration = Duration::from_secs(2);
const SWEEP_INTERVAL: Duration = Duration::from_secs(3_600);

#[derive(Default)]
struct Waiters {
    queue: Vec<(LoadId, oneshot::Sender<Result<()>>)>,
    is_running: bool,
}

pub(super) struct Driver {
    table: TableId,
    store: LedgerStore,
    markers: Markers,
    sealer: Sealer,
    settler: Settler,
    runtime: Runtime,
    budget: Mutex<Budget>,
    waiters: Mutex<Waiters>,
}

impl Driver {
    pub fn new(
        table: TableId,
        store: LedgerStore,
        sealer: Sealer,
        settler: Settler,
        runtime: Runtime,
    ) -> Self {
        let markers = Markers::new(store.clone(), runtime.clone());
        let (budget, waiters) = (Mutex::new(Budget::UNLIMITED), Mutex::default());
        Self { table, store, markers, sealer, settler, runtime, budget, waiters }
    }

    pub fn set_budget(&self, budget: Budget) {
        *lock(&self.budget) = budget;
    }

    /// Returns once the load's marker, which has been written, is no longer there.
    pub async fn wait_until_gone(self: &Arc<Self>, id: &LoadId) -> Result<()> {
        let (sender, gone) = oneshot::channel();
        let was_running = {
            let mut waiters = lock(&self.waiters);
            waiters.queue.push((id.clone(), sender));
            std::mem::replace(&mut waiters.is_running, true)
        };
        if !was_running {
            tokio::spawn(Arc::clone(self).run());
        }
        gone.await.unwrap_or(Err(Error::Interrupted("the process is shutting down")))
    }

    async fn run(self: Arc<Self>) {
        let ended = AssertUnwindSafe(self.run_while_awaited()).catch_unwind().await;
        if let Err(error) = ended.unwrap_or(Err(Error::Interrupted("the table's driver panicked"))) {
            for (_, waiter) in std::mem::take(&mut *lock(&self.waiters)).queue {
                let _ = waiter.send(Err(error.clone()));
            }
        }
    }

    async fn run_while_awaited(&self) -> Result<()> {
        let mut cache = MarkerCache::new();
        loop {
            // The head comes first. Receipts that are checked after it was read can only be out of
            // date if the head has moved too, and then the swap fails.
            let stored = self.store.head().await?;
            let Some(listed) = self.list_and_wake().await? else { return Ok(()) };
            if stored.head.batch.is_some() {
                self.settle_all(stored, false).await?;
                continue;
            }
            let next_job = wait::next_job(&stored.head, *lock(&self.budget), self.runtime.now());
            match self.runtime.until(next_job.map_err(|pause| self.paused(pause))?) {
                Duration::ZERO => self.seal_and_settle(stored, listed, &mut cache).await?,
                wait => sleep(wait + self.runtime.jitter(STAGGER.min(wait))).await,
            }
        }
    }

    /// Lists the markers and releases those who waited for one that is gone. `None` if nobody is left.
    async fn list_and_wake(&self) -> Result<Option<Vec<Listed>>> {
        // Whoever joins during the listing may have written a marker that the listing misses.
        let earlier = lock(&self.waiters).queue.len();
        let listed = self.markers.list(RecordKey::Markers).await?;
        let present: BTreeSet<_> = listed.iter().map(|marker| &marker.id).collect();

        let mut waiters = lock(&self.waiters);
        for (_, waiter) in waiters.queue.extract_if(..earlier, |(id, _)| !present.contains(id)) {
            let _ = waiter.send(Ok(()));
        }
        waiters.is_running = !waiters.queue.is_empty();
        Ok(waiters.is_running.then_some(listed))
    }

    async fn seal_and_settle(
        &self,
        stored: StoredHead,
        listed: Vec<Listed>,
        cache: &mut MarkerCache,
    ) -> Result<()> {
        let StoredHead { mut head, generation } = stored;
        let pending = listed.len();
        self.sealer.refresh(cache, listed).await?;
        let Some(batch) = self.sealer.next_batch(&head, cache).await? else { return Ok(()) };
        let now = self.runtime.now();
        if batch.work.plan().is_some() {
            head.full_at = lock(&self.budget).spend(head.full_at, now);
        }
        head.batch = Some(batch);
        let sweeps = cache.len() == pending && head.swept_at + SWEEP_INTERVAL < now;
        if sweeps {
            head.swept_at = now;
        }
        let Some(sealed) = self.store.swap_head(head, generation).await? else { return Ok(()) };

        let sweep = async {
            if sweeps && let Err(error) = self.markers.sweep(cache.values().collect()).await {
                tracing::warn!(table = %self.table, "cannot sweep what crashes have left: {error}");
            }
        };
        futures::join!(self.settle_all(sealed, true), sweep).0
    }

    /// Settles the head's batch, and any that follows from it. `own` if this process sealed it.
    async fn settle_all(&self, mut stored: StoredHead, mut own: bool) -> Result<()> {
        let earlier_pause = stored.head.pause.clone();
        while stored.head.batch.is_some() {
            let generation = stored.generation;
            let Some(next) = self.settler.settle(stored, own).await? else { return Ok(()) };
            let Some(swapped) = self.store.swap_head(next, generation).await? else { return Ok(()) };
            (stored, own) = (swapped, true);
        }
        match &stored.head.pause {
            Some(pause) if pause.lasting && stored.head.pause != earlier_pause => Err(self.paused(pause)),
            _ => Ok(()),
        }
    }

    fn paused(&self, pause: &Pause) -> Error {
        Error::Paused { table: self.table.clone(), until: pause.until, reason: pause.reason.clone() }
    }
}
