//! Finds out how waiting files stand to the uploads that the table already holds.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures::TryStreamExt;
use jiff::Timestamp;

use super::head::{Epoch, Pending};
use super::history::{CLOCK_SKEW, Histories, ListedLoad};
use super::protocol::seal::{self, Candidate};
use super::store::{LedgerStore, RecordKey, all};
use super::{CurrentFeed, File, LoadHistory, Method, Outcome, Receipt, Result};
use crate::runtime::lock;
use crate::schema::{MergeKeys, SOURCE_OBJECT, TableId};
use crate::warehouse::{LiveTable, Warehouse};

/// The newest file that was loaded before an epoch, for the table or for each partition.
struct BeforeEpoch {
    epoch: String,
    /// Only files that were uploaded after this time are sure to be among them.
    from: Timestamp,
    newest: BTreeMap<Option<String>, File>,
}

/// What the other uploads of a file's name mean for it.
#[derive(Default)]
pub(super) struct NameCheck {
    /// What the file gets in place of a job.
    pub instead: Option<Outcome>,
    /// Whether the table may have rows of its name.
    pub has_earlier: bool,
    /// The rows that uploads of its name loaded before the epoch, if none has replaced them since.
    pub untracked_rows: u64,
}

pub(super) struct UploadOrder {
    table: TableId,
    store: LedgerStore,
    histories: Histories,
    warehouse: Arc<dyn Warehouse>,
    before_epoch: Mutex<Option<BeforeEpoch>>,
}

impl UploadOrder {
    pub fn new(table: TableId, store: LedgerStore, warehouse: Arc<dyn Warehouse>) -> Self {
        Self {
            table,
            histories: Histories::new(store.clone()),
            store,
            warehouse,
            before_epoch: Mutex::default(),
        }
    }

    /// The newest file that has replaced the rows that `file` would, as far as it may be newer than `file`.
    pub async fn newest(
        &self,
        epoch: &Epoch,
        file: Candidate<'_>,
        feed: Option<&dyn CurrentFeed>,
    ) -> Result<Option<File>> {
        let key = RecordKey::Newest { epoch: &epoch.name, partition: file.rows.replaces.as_deref() };
        let files = [self.store.record(key).await?, self.before_epoch(epoch, file, feed).await?];
        Ok(files.into_iter().flatten().max_by(|a, b| a.upload_order().cmp(&b.upload_order())))
    }

    /// The version that rows without one must be given, so that `oldest` puts nothing old over them.
    pub async fn floor(
        &self,
        epoch: &Epoch,
        oldest: Candidate<'_>,
        feed: Option<&dyn CurrentFeed>,
    ) -> Result<Option<String>> {
        let newest = self.before_epoch(epoch, oldest, feed).await?;
        let Some(newest) = newest.filter(|newest| newest.upload_order() > oldest.file().upload_order())
        else {
            return Ok(None);
        };
        tracing::warn!(
            "{} is older than {}, which {table} had before it kept the versions of its keys, so it only adds keys or raises \
             their `order_by`; `bqloader reload {table}` applies every file in order",
            oldest.file().url,
            newest.url,
            table = self.table
        );
        Ok(Some(MergeKeys::file_order(newest.created, &newest.url, newest.generation)))
    }

    /// Only a file that was uploaded before the epoch began needs this search of the receipts.
    async fn before_epoch(
        &self,
        epoch: &Epoch,
        file: Candidate<'_>,
        feed: Option<&dyn CurrentFeed>,
    ) -> Result<Option<File>> {
        let (created, partition) = (file.file().created, &file.rows.replaces);
        let Some((since, feed)) = epoch.since.filter(|&since| created < since + CLOCK_SKEW).zip(feed) else {
            return Ok(None);
        };
        if let Some(known) = &*lock(&self.before_epoch)
            && known.epoch == epoch.name
            && known.from <= created
        {
            return Ok(known.newest.get(partition).cloned());
        }
        let mut newest = BTreeMap::<_, File>::new();
        let mut loads = self.histories.scan(None, Some(created));
        while let Some(load) = loads.try_next().await? {
            // A file without rows empties a table that it replaces, and changes nothing in one that it is merged into.
            let counts = |receipt: &&Receipt| {
                file.spec.method.replaces() || (receipt.at < since && load.rows() != Some(0))
            };
            let Some(receipt) = load.current().iter().filter(counts).rfind(|receipt| receipt.is_loaded())
            else {
                continue;
            };
            let loaded = File { created: receipt.uploaded_at(), ..receipt.file.clone() };
            let known = newest.entry(feed.partition_of(&loaded)).or_insert_with(|| loaded.clone());
            if known.upload_order() < loaded.upload_order() {
                *known = loaded;
            }
        }
        let found = newest.get(partition).cloned();
        *lock(&self.before_epoch) = Some(BeforeEpoch { epoch: epoch.name.clone(), from: created, newest });
        Ok(found)
    }

    /// The recorded loads of a file's name, if they can decide what becomes of the file.
    pub async fn loads_of_name(&self, file: Candidate<'_>) -> Result<Vec<ListedLoad>> {
        if file.spec.method == Method::Latest || may_be_rewrite(file) {
            return self.histories.list(&file.pending.id.file()).await;
        }
        Ok(Vec::new())
    }

    /// Compares a file with the other uploads of its name. `listed` comes from [`Self::loads_of_name`], and
    /// `waiting` has the nearest earlier and later uploads that wait too.
    pub async fn check_name(
        &self,
        epoch: &Epoch,
        file: Candidate<'_>,
        listed: Vec<ListedLoad>,
        waiting: [Option<&Pending>; 2],
    ) -> Result<NameCheck> {
        let mut check = NameCheck { has_earlier: !listed.is_empty(), ..NameCheck::default() };
        if may_be_rewrite(file) {
            check.instead = self.check_rewrite(file, waiting, &listed).await?;
        }
        if file.spec.method == Method::Latest && check.instead.is_none() {
            self.check_latest(epoch, file.file(), listed, &mut check).await?;
        }
        Ok(check)
    }

    async fn check_rewrite(
        &self,
        file: Candidate<'_>,
        [earlier_waiting, later_waiting]: [Option<&Pending>; 2],
        listed: &[ListedLoad],
    ) -> Result<Option<Outcome>> {
        let upload = file.file();
        let own = listed.iter().filter_map(|load| Some((load.id.generation()?, load)));
        let earlier = own.clone().find(|&(generation, _)| generation < upload.generation);
        let later = own.rev().find(|&(generation, _)| generation > upload.generation);
        let mut neighbours = [None, None];
        for (history, listed) in neighbours.iter_mut().zip([earlier, later]) {
            if let Some((_, listed)) = listed {
                *history = Some(self.histories.read_listed(listed).await?);
            }
        }
        let [earlier, later] = neighbours.each_ref().map(Option::as_ref);
        let original = seal::rewritten_from(upload, earlier_waiting, earlier, later, later_waiting.is_some());

        let loaded = earlier.and_then(LoadHistory::loaded).map(|receipt| &receipt.file);
        let is_repeat = loaded
            .into_iter()
            .chain(earlier_waiting.map(|waiting| &waiting.marker.file))
            .any(|other| upload.has_bytes_of(other));
        if is_repeat
            && original.is_none()
            && file.spec.method == Method::Append
            && file.pending.id.attempt_number() == 0
        {
            tracing::warn!(
                "{} has the same bytes as its previous upload, so {} gets those rows again; \
                 set `dedupe: latest` or `dedupe: content` if it should not",
                upload.url,
                self.table
            );
        }
        Ok(original.map(Outcome::SameAs))
    }

    async fn check_latest(
        &self,
        epoch: &Epoch,
        file: &File,
        mut listed: Vec<ListedLoad>,
        check: &mut NameCheck,
    ) -> Result<()> {
        /// Enough to find, as a rule, the upload whose rows the table has.
        const LAST_WRITTEN: usize = 3;
        listed.sort_by_key(|load| Reverse(load.written));
        // A receipt that was written before this upload cannot be that of a newer one.
        let recent = listed.partition_point(|load| load.written + CLOCK_SKEW >= file.created);
        let (recent, old) = listed.split_at((recent + LAST_WRITTEN).min(listed.len()));
        let mut loads = all(recent.iter().map(|load| self.histories.read_listed(load))).await?;
        if loads
            .iter()
            .filter_map(LoadHistory::loaded)
            .any(|other| other.file.upload_order() > file.upload_order())
        {
            check.instead = Some(Outcome::Outdated);
        } else if let Some(since) = epoch.since {
            let is_tracked = |load: &LoadHistory| load.loaded().is_some_and(|receipt| receipt.at >= since);
            if !loads.iter().any(is_tracked) {
                loads.extend(all(old.iter().map(|load| self.histories.read_listed(load))).await?);
            }
            if !loads.iter().any(is_tracked) {
                check.untracked_rows = loads.iter().map(|load| load.rows().unwrap_or(1)).sum();
            }
        }
        Ok(())
    }

    /// The table's rows by their `_source_object`.
    pub async fn rows_by_object(&self, live: &LiveTable) -> Result<BTreeMap<Option<String>, u64>> {
        let counts = self.warehouse.count_rows(&self.table, live, &[SOURCE_OBJECT]).await?;
        Ok(counts.into_iter().map(|mut count| (count.values.pop().flatten(), count.rows)).collect())
    }
}

/// Whether the upload may only be a copy that Cloud Storage made of the one before it.
fn may_be_rewrite(file: Candidate<'_>) -> bool {
    file.file().fingerprint.is_some() && file.pending.id.generation() == Some(file.file().generation)
}
