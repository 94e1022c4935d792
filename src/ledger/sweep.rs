//! Removes from the state what crashes have left, and what has expired.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;

use super::apply::built_table;
use super::head::{Batch, Head, Pending, Work};
use super::jobs::JobRunner;
use super::markers::Markers;
use super::store::{LedgerStore, RecordKey, all};
use super::{CurrentFeed, Result};
use crate::runtime::Runtime;
use crate::schema::TableId;

/// Working objects that are this old, and that no record names, are left over from a crash.
const ORPHAN_AGE: Duration = Duration::from_hours(24);
/// How long the state keeps the text of bad rows.
const BAD_ROWS_LIFE: Duration = Duration::from_hours(30 * 24);
/// Bounds the time that one sweep adds to a batch.
const MOST_EXPIRED: usize = 2_000;

pub(super) struct Sweeper {
    table: TableId,
    jobs: JobRunner,
    store: LedgerStore,
    markers: Markers,
    runtime: Runtime,
}

impl Sweeper {
    pub fn new(table: TableId, store: LedgerStore, jobs: JobRunner, runtime: Runtime) -> Self {
        Self { markers: Markers::new(store.clone(), runtime.clone()), table, jobs, store, runtime }
    }

    /// `markers` must be all that the table has.
    pub async fn sweep(&self, markers: Vec<&Pending>, feed: Option<&dyn CurrentFeed>) -> Result<()> {
        let in_use: BTreeSet<_> = markers.iter().filter_map(|file| file.marker.staged.as_deref()).collect();
        let paths = markers.iter().flat_map(|file| file.marker.sources());
        let rows_in_use: BTreeSet<_> = paths.filter_map(|path| path.split('/').next()).collect();
        self.markers.retire_finished(markers).await?;
        let old_rows = self.older_than(RecordKey::AllRows, ORPHAN_AGE).await?;
        let orphans = old_rows.iter().filter(|&name| !rows_in_use.contains(&**name));
        // Each is one object, or a folder of parts.
        all(orphans.map(|name| self.store.delete_all(RecordKey::Rows(name)))).await?;

        for name in self.older_than(RecordKey::AllWork, ORPHAN_AGE).await? {
            // The head is read after the listing, since a name that it has dropped never comes back.
            self.remove_work(&self.store.head().await?.head, &name).await?;
        }
        match feed {
            Some(feed) => self.expire_bad_rows(feed, &in_use, MOST_EXPIRED).await,
            None => Ok(()),
        }
    }

    /// Removes the records and tables of the amendment or reload `name`, unless `head` still needs them.
    pub async fn remove_work(&self, head: &Head, name: &str) -> Result<()> {
        let is_amending =
            |batch: &Batch| matches!(&batch.work, Work::Amend(amendment) if amendment.name == name);
        if head.batch.as_ref().is_some_and(is_amending)
            || head.reload.as_ref().is_some_and(|reload| reload.name == name)
        {
            return Ok(());
        }
        self.jobs.drop_or_warn(&built_table(&self.table, name)).await;
        let built = self.store.of_reload(name).head().await?.head;
        if let Some(scratch) = built.batch.as_ref().and_then(|batch| batch.work.plan()?.kind.scratch()) {
            self.jobs.drop_or_warn(scratch).await;
        }
        let was_swapped = head.last_reload.as_ref().is_some_and(|last| last.name == name);
        for versions in
            built.versions().iter().filter(|&versions| !was_swapped && !head.versions().contains(versions))
        {
            self.jobs.drop_or_warn(versions).await;
        }
        self.store.delete_all(RecordKey::Work(name)).await
    }

    /// Deletes the text of old bad rows, and keeps where they were, which is all that a retry needs.
    pub async fn expire_bad_rows(
        &self,
        feed: &dyn CurrentFeed,
        in_use: &BTreeSet<&str>,
        most: usize,
    ) -> Result<()> {
        let old = self.older_than(RecordKey::AllBadRows, BAD_ROWS_LIFE).await?;
        let expire = old.iter().filter(|&kept| !in_use.contains(&**kept)).take(most).map(async |kept| {
            feed.keep_extents(kept).await?;
            self.store.delete(RecordKey::BadRows(kept), None).await
        });
        all(expire).await.map(drop)
    }

    /// The names, directly in a folder of records, at or below which nothing has been written for `age`.
    async fn older_than(&self, folder: RecordKey<'_>, age: Duration) -> Result<BTreeSet<String>> {
        let (cutoff, mut pages) = (self.runtime.now() - age, self.store.pages(folder));
        let (mut old, mut recent) = (BTreeSet::new(), BTreeSet::new());
        while let Some(page) = pages.try_next().await? {
            for object in &page {
                let names = if object.created < cutoff { &mut old } else { &mut recent };
                names.extend(self.store.path_of(object).split('/').nth(1).map(str::to_owned));
            }
        }
        Ok(&old - &recent)
    }
}
