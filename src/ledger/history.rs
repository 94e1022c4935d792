//! The receipts of a load, and what they come to.

use std::time::Duration;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::store::{LedgerStore, PARALLEL_CALLS, RecordKey};
use super::{File, FileKey, LoadId, Outcome, Receipt, Result};
use crate::store::Object;

/// More than the clocks of two machines differ by.
pub(super) const CLOCK_SKEW: Duration = Duration::from_secs(60);

/// The attempts at one load that have ended.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LoadHistory {
    /// That of the first attempt.
    pub id: LoadId,
    pub attempts: Vec<Receipt>,
    /// When the last receipt was copied to where it is now, if it was. Only a scan tells.
    pub copied_at: Option<Timestamp>,
}

impl LoadHistory {
    pub fn empty(id: &LoadId) -> Self {
        Self { id: id.first_attempt(), attempts: Vec::new(), copied_at: None }
    }

    pub fn next_id(&self) -> LoadId {
        self.id.attempt(self.attempts.len())
    }

    pub fn last(&self) -> Option<&Receipt> {
        self.attempts.last()
    }

    /// The attempts that still count.
    pub fn current(&self) -> &[Receipt] {
        &self.attempts[self.attempts.iter().rposition(|receipt| receipt.resets).unwrap_or(0)..]
    }

    /// The last attempt that loaded rows, unless those were taken out again.
    pub fn loaded(&self) -> Option<&Receipt> {
        self.current().iter().rfind(|receipt| receipt.is_loaded())
    }

    /// The rows that the attempts have loaded together. `None` if a file went to the warehouse unread.
    pub fn rows(&self) -> Option<u64> {
        let rows = |receipt: &Receipt| {
            if let Outcome::Loaded { rows, .. } = receipt.outcome { rows } else { Some(0) }
        };
        self.current().iter().map(rows).sum()
    }

    /// The load that stands for this one.
    pub fn same_as(&self) -> Option<&LoadId> {
        if let Outcome::SameAs(other) = &self.last()?.outcome { Some(other) } else { None }
    }

    /// The receipt that keeps the file out of the table, if a person has asked for that.
    pub fn exclusion(&self) -> Option<&Receipt> {
        self.last().filter(|last| last.outcome.excludes() && self.loaded().is_none())
    }

    /// Whether `retry` would try the load again.
    pub fn is_retriable(&self) -> bool {
        self.last().is_some_and(|last| last.outcome.is_retriable())
    }

    /// The attempts that called for a retry, and that a later one has followed up.
    pub fn followed_up(&self) -> Vec<LoadId> {
        let follows = |later: &Receipt, earlier: &Receipt| {
            later.is_loaded() || later.amendment.is_some() || later.file.generation == earlier.file.generation
        };
        let attempts = self.attempts.iter().enumerate().filter(|&(number, earlier)| {
            earlier.outcome.is_retriable()
                && self.attempts[number + 1..].iter().any(|later| follows(later, earlier))
        });
        attempts.map(|(number, _)| self.id.attempt(number)).collect()
    }

    /// The attempt whose bad rows belong in the rejects table. Those of a later one are among them.
    pub fn first_bad_rows(&self) -> Option<(LoadId, &Receipt)> {
        let start = self.attempts.iter().rposition(|receipt| receipt.resets && receipt.amendment.is_some());
        let mut attempts = self.attempts.iter().enumerate().skip(start.unwrap_or(0));
        let (number, receipt) = attempts.find(|(_, receipt)| receipt.outcome.bad_rows().is_some())?;
        Some((self.id.attempt(number), receipt))
    }
}

/// A load as a listing shows it.
#[derive(Clone, Debug)]
pub(super) struct ListedLoad {
    /// That of its last attempt.
    pub id: LoadId,
    /// When its latest receipt was written.
    pub written: Timestamp,
}

/// Reads the histories of one table's loads.
#[derive(Clone)]
pub struct Histories {
    store: LedgerStore,
}

impl Histories {
    pub(super) fn new(store: LedgerStore) -> Self {
        Self { store }
    }

    pub async fn read(&self, id: &LoadId) -> Result<LoadHistory> {
        let mut history = LoadHistory::empty(id);
        while let Some(receipt) = self.store.record(RecordKey::Receipt(&history.next_id())).await? {
            history.attempts.push(receipt);
        }
        Ok(history)
    }

    /// The history of the load that stands for `id`, which may be that load itself.
    pub async fn resolve(&self, id: &LoadId) -> Result<LoadHistory> {
        let mut history = self.read(id).await?;
        while let Some(other) = history.same_as() {
            history = self.read(other).await?;
        }
        Ok(history)
    }

    /// Every load of the table, or of one file. With `since`, only those that may have changed since then.
    /// An error in reading one load is one item, and the scan goes on.
    pub fn scan(
        &self,
        file: Option<&FileKey>,
        since: Option<Timestamp>,
    ) -> BoxStream<'_, Result<LoadHistory>> {
        let pages = self.store.pages(file.map_or(RecordKey::Receipts, RecordKey::ReceiptsOf));
        // A load's receipts can be on two pages, so the last load of a page waits for the next page.
        let groups = stream::try_unfold(Some((pages, Vec::new())), move |state| async move {
            let Some((mut pages, mut loads)) = state else { return Result::Ok(None) };
            let Some(page) = pages.try_next().await? else { return Ok(Some((loads, None))) };
            self.add_listed(&mut loads, &page);
            let last = Vec::from_iter(loads.pop());
            Ok(Some((loads, Some((pages, last)))))
        });
        let is_wanted = move |load: &ListedLoad| since.is_none_or(|since| load.written + CLOCK_SKEW >= since);
        let loads = groups
            .map_ok(move |loads| stream::iter(loads.into_iter().filter(is_wanted).map(Ok)))
            .try_flatten();
        let read = loads.map(move |load: Result<ListedLoad>| async move { self.read_listed(&load?).await });
        read.buffered(PARALLEL_CALLS).boxed()
    }

    pub async fn of_file(&self, file: &FileKey) -> Result<Vec<LoadHistory>> {
        self.scan(Some(file), None).try_collect().await
    }

    /// The loads of one file, as far as a thousand receipts go. It starts with the newest generations.
    pub(super) async fn list(&self, file: &FileKey) -> Result<Vec<ListedLoad>> {
        let (mut loads, page) = (Vec::new(), self.store.first_page(RecordKey::ReceiptsOf(file)).await?);
        self.add_listed(&mut loads, &page.objects);
        // The last load may have more attempts on the next page.
        loads.pop_if(|_| page.next.is_some());
        Ok(loads)
    }

    pub(super) async fn has_any_loaded(&self) -> Result<bool> {
        self.scan(None, None).try_any(|load| std::future::ready(load.loaded().is_some())).await
    }

    /// The earliest upload that `file` is only a rewrite of, or else `file` itself.
    pub async fn original(&self, mut file: File) -> Result<File> {
        if file.fingerprint.is_none() {
            return Ok(file);
        }
        let (listed, generation) = (self.list(&FileKey::of_url(&file.url)).await?, file.generation);
        for load in listed.iter().filter(|load| load.id.generation().is_some_and(|other| other < generation))
        {
            match self.read_listed(load).await?.attempts.first() {
                Some(earlier) if file.is_rewrite_of(&earlier.file) => file = earlier.file.clone(),
                _ => break,
            }
        }
        Ok(file)
    }

    fn add_listed(&self, loads: &mut Vec<ListedLoad>, receipts: &[Object]) {
        for (id, written) in
            receipts.iter().filter_map(|object| Some((self.store.id_of(object)?, object.created)))
        {
            match loads.last_mut().filter(|load| load.id.first_attempt() == id.first_attempt()) {
                Some(load) => {
                    *load = ListedLoad { id: id.max(load.id.clone()), written: written.max(load.written) }
                }
                None => loads.push(ListedLoad { id, written }),
            }
        }
    }

    pub(super) async fn read_listed(&self, load: &ListedLoad) -> Result<LoadHistory> {
        let mut history = LoadHistory::empty(&load.id);
        history.attempts.reserve_exact(load.id.attempt_number() + 1);
        for number in 0..=load.id.attempt_number() {
            let receipt: Option<Receipt> =
                self.store.record(RecordKey::Receipt(&load.id.attempt(number))).await?;
            history.attempts.extend(receipt);
        }
        history.copied_at =
            history.last().filter(|last| last.at + CLOCK_SKEW < load.written).map(|_| load.written);
        Ok(history)
    }
}
