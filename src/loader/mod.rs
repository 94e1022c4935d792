//! One object's trip: identify it, stage its rows, and wait for its receipt.

mod feed;
mod pipe;
mod rejects;
mod report;
mod stage;
mod trip;

use std::sync::Arc;

use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tracing::Instrument;

pub use feed::Feed;
pub use report::{Report, Verdict};

use crate::config::Dedupe;
use crate::ledger::{Error, Ledger, LoadId, Result, TableLedger};
use crate::runtime::Runtime;
use crate::runtime::SingleFlight;
use crate::schema::TableId;
use crate::store::{ErrorKind, Store};
use trip::Trip;

/// Files that are read at once. Together with the buffers of each, these bound a process's memory.
const SMALL_FILES_AT_ONCE: usize = 16;
const LARGE_FILES_AT_ONCE: usize = 2;

/// A file to load.
#[derive(Clone, Debug)]
pub struct Source {
    /// What the ledger knows the file by, and messages call it.
    pub url: String,
    /// The name that tables are matched against.
    pub name: String,
    pub store: Arc<dyn Store>,
    /// The file's name in `store`.
    pub key: String,
    /// `None` for whatever is there now.
    pub generation: Option<u64>,
}

/// A place in a group of files that should share their load jobs: none of them asks for a job
/// until every clone has been dropped or has had its file staged.
#[derive(Clone)]
pub struct Convoy {
    everyone: watch::Sender<()>,
    member: watch::Receiver<()>,
}

impl Default for Convoy {
    fn default() -> Self {
        let (everyone, member) = watch::channel(());
        Self { everyone, member }
    }
}

impl Convoy {
    /// Counts the places whose files are not staged yet, without taking one.
    pub fn stragglers(&self) -> impl Fn() -> usize + use<> {
        let everyone = self.everyone.clone();
        move || everyone.receiver_count()
    }

    async fn assemble(self) {
        drop(self.member);
        self.everyone.closed().await;
    }
}

pub struct Loader {
    ledger: Ledger,
    runtime: Runtime,
    small_files: Semaphore,
    large_files: Semaphore,
    trips: SingleFlight<TripKey, Report>,
}

type TripKey = (TableId, String, u64, Option<LoadId>);

impl Loader {
    pub fn new(ledger: Ledger, runtime: Runtime) -> Arc<Self> {
        Arc::new(Self {
            ledger,
            runtime,
            small_files: Semaphore::new(SMALL_FILES_AT_ONCE),
            large_files: Semaphore::new(LARGE_FILES_AT_ONCE),
            trips: SingleFlight::default(),
        })
    }

    pub fn ledger(&self, feed: &Feed) -> Arc<TableLedger> {
        self.ledger.table(&feed.table.id, feed.budget)
    }

    /// Loads a file into a feed's table, unless that has been done.
    ///
    /// The work goes on if the caller stops waiting, and a later call for the same file joins it.
    pub async fn load(self: &Arc<Self>, feed: &Arc<Feed>, source: Source, convoy: Option<Convoy>) -> Report {
        self.start(feed, source, None, convoy).await
    }

    /// Makes another attempt at the load `id`, which was rejected in whole or in part.
    pub async fn retry(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        source: Source,
        id: LoadId,
        convoy: Option<Convoy>,
    ) -> Report {
        self.start(feed, source, Some(id), convoy).await
    }

    /// What [`Loader::load`] would find, as far as the ledger tells. Changes nothing.
    pub async fn preview(&self, feed: &Feed, source: &Source) -> Report {
        let blank = Report::new(&source.url, Some(&feed.table.id), Verdict::WouldLoad);
        let attempts = async {
            let (ledger, generation) = (self.ledger(feed), self.generation(source).await?);
            let own = ledger.attempts(&LoadId::of_generation(&source.url, generation)).await?;
            let shared = match trip::shared_id(&own) {
                Some(shared) => shared.clone(),
                None if own.is_empty() && feed.table.dedupe == Dedupe::Name => LoadId::of_name(&source.url),
                None => return Ok(own),
            };
            let mut attempts = ledger.attempts(&shared).await?;
            attempts.retain(|(_, receipt)| trip::settles(receipt, generation));
            Result::Ok(attempts)
        };
        match attempts.await {
            Ok(attempts) => trip::report(&feed.table.id, &attempts, false).unwrap_or(blank),
            Err(error) => blank.failed(&error),
        }
    }

    /// Returns once no file is on its way.
    pub async fn idle(&self) {
        self.trips.idle().await;
    }

    async fn start(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        source: Source,
        retry: Option<LoadId>,
        convoy: Option<Convoy>,
    ) -> Report {
        let started = Instant::now();
        let blank = Report::new(&source.url, Some(&feed.table.id), Verdict::Failed);
        let generation = match self.generation(&source).await {
            Ok(generation) => generation,
            Err(error) => return blank.failed(&error),
        };
        let key = (feed.table.id.clone(), source.url.clone(), generation, retry.clone());
        let trip = Trip::new(Arc::clone(self), Arc::clone(feed), source, generation, convoy);
        let (flight, first) = self.trips.join(key, trip.run(retry).in_current_span());
        let mut report =
            flight.await.unwrap_or_else(|| blank.failed(&Error::Interrupted("the load stopped short")));
        if !first && report.outcome == Verdict::Loaded {
            report.outcome = Verdict::AlreadyLoaded;
        }
        report.took = started.elapsed();
        report
    }

    /// The generation that `source` stands for; 0, which no object has, if nothing is there.
    async fn generation(&self, source: &Source) -> Result<u64> {
        if let Some(generation) = source.generation {
            return Ok(generation);
        }
        let _turn = self.small_files.acquire().await;
        match source.store.stat(&source.key, None).await {
            // No object can have this name. Staging finds that again, and records it.
            Err(error) if error.kind == ErrorKind::Invalid => Ok(0),
            found => Ok(found?.map_or(0, |object| object.generation)),
        }
    }
}
