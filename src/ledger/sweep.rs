//! Removes from the state what crashes have left, and what has expired.

use std::collections::BTreeSet;
use std::time::Duration;

use futures::TryStreamExt;

use super::head::{Head, Pending, Work};
use super::markers::Markers;
use super::store::{LedgerStore, RecordKey, all};
use super::{CurrentFeed, Result};
use crate::runtime::Runtime;

/// Working objects that are this old, and that no record names, are left over from a crash.
const ORPHAN_AGE: Duration = Duration::from_hours(24);
/// How long the state keeps the text of bad rows.
const BAD_ROWS_LIFE: Duration = Duration::from_hours(30 * 24);
/// Bounds the time that one sweep adds to a batch.
const MOST_EXPIRED: usize = 2_000;

pub(super) struct Sweeper {
    store: LedgerStore,
    markers: Markers,
    runtime: Runtime,
}

impl Sweeper {
    pub fn new(store: LedgerStore, runtime: Runtime) -> Self {
        Self { markers: Markers::new(store.clone(), runtime.clone()), store, runtime }
    }

    /// `markers` must be all that the table has.
    pub async fn sweep(
        &self,
        head: &Head,
        markers: Vec<&Pending>,
        feed: Option<&dyn CurrentFeed>,
    ) -> Result<()> {
        let in_use: BTreeSet<_> = markers.iter().filter_map(|file| file.marker.staged.as_deref()).collect();
        self.markers.retire_finished(markers).await?;
        let old_rows = self.older_than(RecordKey::AllRows, ORPHAN_AGE).await?;
        let delete = old_rows.iter().filter(|&staged| !in_use.contains(&**staged)).map(async |staged| {
            self.store.delete(RecordKey::Rows(staged), None).await?;
            self.store.delete(RecordKey::BadRows(staged), None).await
        });
        all(delete).await?;

        let amendment = head
            .batch
            .iter()
            .filter_map(|batch| if let Work::Amend(it) = &batch.work { Some(&it.name) } else { None });
        let under_way: Vec<_> = amendment.chain(head.reload.iter().map(|reload| &reload.name)).collect();
        for name in self.older_than(RecordKey::AllWork, ORPHAN_AGE).await? {
            if !under_way.contains(&&name) {
                self.store.delete_all(RecordKey::Work(&name)).await?;
            }
        }
        match feed {
            Some(feed) => self.expire_bad_rows(feed, &in_use, MOST_EXPIRED).await,
            None => Ok(()),
        }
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

    /// The names, directly in a folder of records, at or below which there is an object older than `age`.
    async fn older_than(&self, folder: RecordKey<'_>, age: Duration) -> Result<BTreeSet<String>> {
        let (cutoff, mut pages, mut names) =
            (self.runtime.now() - age, self.store.pages(folder), BTreeSet::new());
        while let Some(page) = pages.try_next().await? {
            let old = page.iter().filter(|object| object.created < cutoff);
            names.extend(
                old.filter_map(|object| self.store.path_of(object).split('/').nth(1)).map(str::to_owned),
            );
        }
        Ok(names)
    }
}
