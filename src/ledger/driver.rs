//! The one task in a process that moves a table's head on, for as long as requests wait for it.

use std::collections::{BTreeMap, BTreeSet};
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::book::Place;
use super::head::{Head, Pause, Pending};
use super::{Error, LoadId, Result, TableLedger};
use crate::runtime::lock;
use crate::store::Object;

/// A lasting pause that ends within this time is waited out; a longer one fails its requests.
const PAUSE_WORTH_WAITING: Duration = Duration::from_secs(5);
/// Spreads the instances that wait for one token, so that most find the batch already sealed.
const STAGGER: Duration = Duration::from_secs(2);
const SWEEP_INTERVAL: Duration = Duration::from_secs(3_600);

#[derive(Default)]
pub(super) struct Waiters {
    queue: Vec<(LoadId, oneshot::Sender<Result<()>>)>,
    driven: bool,
}

/// A head and the generation that a swap must replace.
pub(super) struct Seen {
    pub head: Head,
    pub generation: Option<u64>,
}

impl TableLedger {
    /// Returns once the load's marker, which has been written, is no longer there.
    pub(super) async fn wait_until_gone(self: &Arc<Self>, id: &LoadId) -> Result<()> {
        let (sender, gone) = oneshot::channel();
        let driven = {
            let mut waiters = lock(&self.waiters);
            waiters.queue.push((id.clone(), sender));
            std::mem::replace(&mut waiters.driven, true)
        };
        if !driven {
            tokio::spawn(Driver { ledger: Arc::clone(self), markers: BTreeMap::new() }.drive());
        }
        gone.await.unwrap_or(Err(Error::Interrupted("the process is shutting down")))
    }

    pub(super) async fn head(&self) -> Result<Seen> {
        let (head, generation) = self.book.read(Place::Head).await?.unzip();
        Ok(Seen { head: head.unwrap_or_default(), generation })
    }

    /// Swaps the head. `None` if it has moved on since it was read as `over`.
    async fn swap(&self, mut head: Head, over: Option<u64>) -> Result<Option<Seen>> {
        head.turn += 1;
        let generation = self.book.write(Place::Head, &head, over).await?;
        Ok(generation.map(|_| Seen { head, generation }))
    }

    fn paused(&self, pause: &Pause) -> Error {
        Error::Paused { table: self.id.clone(), until: pause.until, reason: pause.reason.clone() }
    }
}

pub(super) struct Driver {
    pub ledger: Arc<TableLedger>,
    /// The markers read so far. One never changes within a generation.
    pub markers: BTreeMap<LoadId, Pending>,
}

impl Driver {
    async fn drive(mut self) {
        let ended = AssertUnwindSafe(self.turns()).catch_unwind().await;
        if let Err(error) = ended.unwrap_or(Err(Error::Interrupted("the table's driver panicked"))) {
            for (_, waiter) in std::mem::take(&mut *lock(&self.ledger.waiters)).queue {
                let _ = waiter.send(Err(error.clone()));
            }
        }
    }

    async fn turns(&mut self) -> Result<()> {
        loop {
            // The head comes first. Receipts that are checked after it was read can only be out of
            // date if the head has moved too, and then the swap fails.
            let seen = self.ledger.head().await?;
            let Some(listed) = self.list_and_wake().await? else { return Ok(()) };
            if seen.head.batch.is_some() {
                self.settle_all(seen, false).await?;
            } else if let Some(wait) = self.wait_for_job(&seen.head)? {
                sleep(wait).await;
            } else {
                self.seal_and_settle(seen, listed).await?;
            }
        }
    }

    /// Lists the markers and releases those who waited for one that is gone. `None` if nobody is left.
    async fn list_and_wake(&self) -> Result<Option<Vec<(LoadId, Object)>>> {
        // Whoever joins during the listing may have written a marker that the listing misses.
        let earlier = lock(&self.ledger.waiters).queue.len();
        let book = &self.ledger.book;
        let objects = book.list(Place::Markers).await?;
        let listed: Vec<_> =
            objects.into_iter().filter_map(|object| Some((book.id_of(&object)?, object))).collect();
        let present: BTreeSet<_> = listed.iter().map(|(id, _)| id).collect();

        let mut waiters = lock(&self.ledger.waiters);
        for (_, waiter) in waiters.queue.extract_if(..earlier, |(id, _)| !present.contains(id)) {
            let _ = waiter.send(Ok(()));
        }
        waiters.driven = !waiters.queue.is_empty();
        Ok(waiters.driven.then_some(listed))
    }

    /// How long it is until a job may start, if not now.
    fn wait_for_job(&self, head: &Head) -> Result<Option<Duration>> {
        let runtime = &self.ledger.runtime;
        let mut wait = runtime.until(lock(&self.ledger.budget).next_token(head.full_at));
        if let Some(pause) = &head.pause {
            let rest = runtime.until(pause.until);
            if pause.lasting && rest > PAUSE_WORTH_WAITING {
                return Err(self.ledger.paused(pause));
            }
            wait = wait.max(rest);
        }
        Ok((!wait.is_zero()).then(|| wait + runtime.jitter(STAGGER.min(wait))))
    }

    async fn seal_and_settle(&mut self, seen: Seen, listed: Vec<(LoadId, Object)>) -> Result<()> {
        let Seen { mut head, generation } = seen;
        let pending = listed.len();
        let Some(batch) = self.next_batch(&head, listed).await? else { return Ok(()) };
        let now = self.ledger.runtime.now();
        if batch.work.plan().is_some() {
            head.full_at = lock(&self.ledger.budget).spend(head.full_at, now);
        }
        head.batch = Some(batch);
        let sweeps = self.markers.len() == pending && head.swept_at + SWEEP_INTERVAL < now;
        if sweeps {
            head.swept_at = now;
        }
        let Some(sealed) = self.ledger.swap(head, generation).await? else { return Ok(()) };

        let sweep = async {
            if sweeps && let Err(error) = self.ledger.sweep(self.markers.values().collect()).await {
                tracing::warn!(table = %self.ledger.id, "cannot sweep what crashes have left: {error}");
            }
        };
        futures::join!(self.settle_all(sealed, true), sweep).0
    }

    /// Settles the head's batch, and any that follows from it. `own` if this process sealed it.
    async fn settle_all(&self, mut seen: Seen, mut own: bool) -> Result<()> {
        let earlier_pause = seen.head.pause.clone();
        while seen.head.batch.is_some() {
            let generation = seen.generation;
            let Some(next) = self.ledger.settle(seen, own).await? else { return Ok(()) };
            let Some(swapped) = self.ledger.swap(next, generation).await? else { return Ok(()) };
            (seen, own) = (swapped, true);
        }
        match &seen.head.pause {
            Some(pause) if pause.lasting && seen.head.pause != earlier_pause => {
                Err(self.ledger.paused(pause))
            }
            _ => Ok(()),
        }
    }
}
