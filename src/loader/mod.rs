//! Loads one object: identify it, stage its rows, and wait for its receipt.

mod attempts;
mod bad_rows;
mod barrier;
mod feed;
mod file_load;
mod pipe;
mod report;
mod stage;

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::time::Instant;
use tracing::Instrument;

pub use barrier::BatchBarrier;
pub use feed::Feed;
pub use report::{OutcomeKind, Report};

use crate::config::Dedupe;
use crate::ledger::{Error, Ledger, LoadId, Result, TableLedger};
use crate::runtime::Runtime;
use crate::runtime::SingleFlight;
use crate::schema::TableId;
use crate::store::{ErrorKind, Store};
use attempts::{Request, Step, answer, next_step};
use file_load::FileLoad;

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

pub struct Loader {
    ledger: Ledger,
    runtime: Runtime,
    small_files: Semaphore,
    large_files: Semaphore,
    running: SingleFlight<FileLoadKey, Report>,
}

type FileLoadKey = (TableId, String, u64, Option<LoadId>);

impl Loader {
    pub fn new(ledger: Ledger, runtime: Runtime) -> Arc<Self> {
        Arc::new(Self {
            ledger,
            runtime,
            small_files: Semaphore::new(SMALL_FILES_AT_ONCE),
            large_files: Semaphore::new(LARGE_FILES_AT_ONCE),
            running: SingleFlight::default(),
        })
    }

    pub fn ledger(&self, feed: &Feed) -> Arc<TableLedger> {
        self.ledger.table(&feed.table.id, feed.budget)
    }

    /// Loads a file into a feed's table, unless that has been done.
    ///
    /// The work goes on if the caller stops waiting, and a later call for the same file joins it.
    pub async fn load(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        source: Source,
        barrier: Option<BatchBarrier>,
    ) -> Report {
        self.start(feed, source, None, barrier).await
    }

    /// Makes another attempt at the load `id`, which was rejected in whole or in part.
    pub async fn retry(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        source: Source,
        id: LoadId,
        barrier: Option<BatchBarrier>,
    ) -> Report {
        self.start(feed, source, Some(id), barrier).await
    }

    /// What [`Loader::load`] would find, as far as the ledger tells. Changes nothing.
    pub async fn preview(&self, feed: &Feed, source: &Source) -> Report {
        let blank = Report::new(&source.url, Some(&feed.table.id), OutcomeKind::WouldLoad);
        let found = async {
            let (ledger, generation) = (self.ledger(feed), self.generation(source).await?);
            let mut attempts = ledger.attempts(&LoadId::of_generation(&source.url, generation)).await?;
            if let Step::Follow(shared) = next_step(&Request::Load, &attempts, generation) {
                attempts = ledger.attempts(&shared).await?;
            } else if attempts.is_empty() && feed.table.dedupe == Dedupe::Name {
                attempts = ledger.attempts(&LoadId::of_name(&source.url)).await?;
            }
            Result::Ok(answer(&Request::Load, &attempts, generation).cloned())
        };
        match found.await {
            Ok(Some(receipt)) => Report::of_receipt(&feed.table.id, &receipt).seen_before(true),
            Ok(None) => blank,
            Err(error) => blank.failed(&error),
        }
    }

    /// Returns once no file is on its way.
    pub async fn idle(&self) {
        self.running.idle().await;
    }

    async fn start(
        self: &Arc<Self>,
        feed: &Arc<Feed>,
        source: Source,
        retry: Option<LoadId>,
        barrier: Option<BatchBarrier>,
    ) -> Report {
        let started = Instant::now();
        let blank = Report::new(&source.url, Some(&feed.table.id), OutcomeKind::Failed);
        let generation = match self.generation(&source).await {
            Ok(generation) => generation,
            Err(error) => return blank.failed(&error),
        };
        let key = (feed.table.id.clone(), source.url.clone(), generation, retry.clone());
        let load = FileLoad::new(Arc::clone(self), Arc::clone(feed), source, generation, barrier);
        let (result, first) = self.running.join(key, load.run(retry).in_current_span());
        let report =
            result.await.unwrap_or_else(|| blank.failed(&Error::Interrupted("the load stopped short")));
        Report { took: started.elapsed(), ..report.seen_before(!first) }
    }

    /// The generation that `source` stands for; 0, which no object has, if nothing is there.
    async fn generation(&self, source: &Source) -> Result<u64> {
        if let Some(generation) = source.generation {
            return Ok(generation);
        }
        let _permit = self.small_files.acquire().await;
        match source.store.stat(&source.key, None).await {
            // No object can have this name. Staging finds that again, and records it.
            Err(error) if error.kind == ErrorKind::Invalid => Ok(0),
            found => Ok(found?.map_or(0, |object| object.generation)),
        }
    }
}
