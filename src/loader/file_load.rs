//! Which load an upload is, and taking that load to its end.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use jiff::Timestamp;
use sha2::{Digest, Sha256};

use super::attempts::{Attempts, Request, Step, answer, loads, next_step};
use super::{BatchBarrier, Feed, Loader, OutcomeKind, Report, Source};
use crate::config::{Dedupe, Write};
use crate::ledger::{BadRows, Error, File, LoadId, Marker, Outcome, Receipt, Result, TableLedger};
use crate::store::ErrorKind;

/// How often one request stages a file whose rows keep being withdrawn.
const STAGINGS: usize = 3;

pub(super) struct FileLoad {
    pub loader: Arc<Loader>,
    pub feed: Arc<Feed>,
    pub ledger: Arc<TableLedger>,
    pub source: Source,
    pub generation: u64,
    barrier: Option<BatchBarrier>,
    pub bytes: Option<u64>,
    pub staging_took: Duration,
    pub notes: Vec<String>,
}

/// What an attempt stages.
#[derive(Clone, Copy)]
pub(super) enum Content<'a> {
    File,
    /// Only the records that an earlier attempt found bad.
    Only(&'a BadRows),
    /// The bad rows of a load, for the rejects table.
    BadRows(&'a Receipt),
    /// No rows, but a record that this load stands for the upload.
    SameAs(&'a LoadId),
}

impl FileLoad {
    pub fn new(
        loader: Arc<Loader>,
        feed: Arc<Feed>,
        source: Source,
        generation: u64,
        barrier: Option<BatchBarrier>,
    ) -> Self {
        let ledger = loader.ledger(&feed);
        Self {
            loader,
            feed,
            ledger,
            source,
            generation,
            barrier,
            bytes: None,
            staging_took: Duration::ZERO,
            notes: Vec::new(),
        }
    }

    pub async fn run(mut self, retry: Option<LoadId>) -> Report {
        // Replacing a table with only the bad rows would drop the good ones.
        let whole = matches!(self.feed.table.write, Write::Replace { .. });
        let ended = self.complete(retry.map_or(Request::Load, |after| Request::Retry { after, whole })).await;
        let table = &self.feed.table.id;
        let mut report = ended.unwrap_or_else(|error| {
            Report::new(&self.source.url, Some(table), OutcomeKind::Failed).failed(&error)
        });
        self.notes.extend(report.detail.take());
        Report {
            generation: Some(self.generation.to_string()),
            detail: Some(self.notes.join("; ")).filter(|notes| !notes.is_empty()),
            bytes: self.bytes,
            staging_took: self.staging_took,
            ..report
        }
    }

    async fn complete(&mut self, request: Request) -> Result<Report> {
        // The upload's own id comes first under every `dedupe`, so that changing the key loads
        // nothing again, and so that a load by content can be found once the content is gone.
        let own = LoadId::of_generation(&self.source.url, self.generation);
        let mut id =
            if let Request::Retry { after, .. } = &request { after.first_attempt() } else { own.clone() };
        let mut attempts = self.ledger.attempts(&id).await?;
        let mut is_new = false;
        loop {
            match next_step(&request, &attempts, self.generation) {
                Step::Done => break,
                Step::Follow(shared) => {
                    (attempts, id, is_new) = (self.ledger.attempts(&shared).await?, shared, false)
                }
                Step::Attempt(only) => {
                    let next = attempts.last().map_or_else(|| id.clone(), |(last, _)| last.next_attempt());
                    let shared = if next == own { self.shared_id().await? } else { None };
                    let content = only.as_ref().map_or(Content::File, Content::Only);
                    let content = shared.as_ref().map_or(content, Content::SameAs);
                    let receipt = self.commit(Arc::clone(&self.ledger), &next, content).await?;
                    is_new = receipt.file.generation == self.generation;
                    attempts.push((next, receipt));
                }
            }
        }
        self.conclude(&attempts, is_new).await?;
        let first_load = loads(&attempts).next().filter(|_| is_new).map(|(loaded, _)| loaded);
        let is_obsolete = |id: &LoadId| {
            Some(id) < first_load || matches!(&request, Request::Retry { after, .. } if after == id)
        };
        for (id, _) in attempts.iter().filter(|(id, _)| is_obsolete(id)) {
            self.ledger.forget_retriable(id).await?;
        }
        let receipt = answer(&request, &attempts, self.generation).expect("the last step was the end");
        Ok(Report::of_receipt(&self.feed.table.id, receipt).seen_before(!is_new))
    }

    /// The id that this upload shares with others under the feed's `dedupe`, if any.
    async fn shared_id(&self) -> Result<Option<LoadId>> {
        Ok(match self.feed.table.dedupe {
            Dedupe::Generation => None,
            Dedupe::Name => Some(LoadId::of_name(&self.source.url)),
            Dedupe::Content => self.checksum().await?.map(|sum| LoadId::of_content(&self.source.url, &sum)),
        })
    }

    /// Handles the bad rows of a load that has ended.
    async fn conclude(&mut self, attempts: &Attempts, is_new: bool) -> Result<()> {
        // `retry` finds a load only once it is closed, and this may be its last event.
        if let Some((id, _)) =
            attempts.last().filter(|(_, receipt)| !is_new && receipt.outcome.is_retriable())
        {
            self.ledger.ensure_closed(id).await?;
        }
        // Only the first load's bad rows go to the rejects table: a retry's are among them.
        if let Some((id, receipt)) =
            loads(attempts).next().filter(|(_, receipt)| receipt.outcome.bad_rows().is_some())
        {
            let rejects = self.rejects_ledger();
            let ending = match rejects.receipt(id).await? {
                Some(ending) => ending,
                None => self.commit(rejects, id, Content::BadRows(receipt)).await?,
            };
            if let Outcome::Rejected { reason } = ending.outcome {
                self.notes.push(format!("its bad rows are not in the rejects table: {reason}"));
            }
        }
        Ok(())
    }

    /// Gets one attempt its receipt, resuming from what is staged.
    async fn commit(
        &mut self,
        ledger: Arc<TableLedger>,
        id: &LoadId,
        content: Content<'_>,
    ) -> Result<Receipt> {
        for _ in 0..STAGINGS {
            let claim = match ledger.claimed(id).await? {
                Some(claim) => claim,
                None => ledger.claim(id, self.stage(content).await?).await?,
            };
            if let Some(barrier) = self.barrier.take_if(|_| claim.needs_job()) {
                barrier.wait().await;
            }
            if let Some(receipt) = ledger.finish(claim).await? {
                return Ok(receipt);
            }
        }
        Err(Error::Interrupted("the staged rows keep disappearing; does a lifecycle rule delete them?"))
    }

    /// The marker of an outcome for which the file was not read.
    pub fn unread(&self, outcome: Outcome) -> Marker {
        Marker::without_rows(self.file(Timestamp::UNIX_EPOCH), outcome)
    }

    pub fn file(&self, created: Timestamp) -> File {
        File {
            url: self.source.url.clone(),
            name: self.source.name.clone(),
            generation: self.generation,
            created,
        }
    }

    /// The SHA-256 of the upload, or `None` if it is gone. Cloud Storage's own sums will not do:
    /// CRC32C is too short to call two files the same, and composed objects have no MD5.
    async fn checksum(&self) -> Result<Option<Vec<u8>>> {
        let object = match self.object().await {
            Ok(Some(object)) => object,
            Err(error) if error.kind != ErrorKind::Invalid => return Err(error.into()),
            _ => return Ok(None),
        };
        let _permit = self.loader.permit(object.size).await;
        let summed = async {
            let bytes = self.source.store.open(&object).await?;
            bytes.try_fold(Sha256::new(), async |sum, chunk| Ok(sum.chain_update(chunk))).await
        };
        match summed.await {
            Ok(sum) => Ok(Some(sum.finalize().to_vec())),
            Err(error) if error.kind == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(error.into()),
        }
    }
}
