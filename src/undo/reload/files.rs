//! The files that a reload has to read beyond those that the ledger has loaded, and where to read each.

use std::collections::BTreeMap;

use futures::{StreamExt, TryStreamExt, stream};

use super::Reload;
use crate::config::Dedupe;
use crate::ledger::{File, LoadId};
use crate::loader::{Identified, OutcomeKind, Request, Source};
use crate::undo::{CALLS_AT_ONCE, Error, Known, Loads, Result, Standing};

impl Reload<'_> {
    /// The markers of the snapshots under `--from`, and of the files that were tried before the feed had snapshots.
    pub(super) async fn snapshot_markers(&self, loads: &Loads) -> Result<Vec<Source>> {
        if !self.feed.loads_snapshots() {
            return Ok(Vec::new());
        }
        let alone = loads.known.values().filter(|known| known.was_tried_alone()).map(|known| &known.file);
        let by_folder: BTreeMap<_, _> =
            alone.map(|file| (file.url.rsplit_once('/').map(|(folder, _)| folder), file)).collect();
        let markers = stream::iter(by_folder.values()).map(|file| self.loader.marker_of(self.feed, file));
        let markers: Vec<_> = markers.buffered(CALLS_AT_ONCE).try_collect().await?;
        let named = self
            .from
            .iter()
            .flat_map(|(_, sources)| *sources)
            .filter(|source| self.feed.is_marker(&source.name));
        let markers: BTreeMap<_, _> =
            markers.iter().flatten().chain(named).map(|marker| (&marker.url, marker)).collect();
        Ok(markers.into_values().cloned().collect())
    }

    /// Adds the loads that today's feed calls for, and that have not ended.
    pub(super) async fn add_new_files(&self, loads: &mut Loads) -> Result<()> {
        let identify = async |source: &Source| {
            let is_new = self.feed.is_marker(&source.name) || self.is_new(source, loads).await?;
            Result::Ok(if is_new {
                self.loader.identify(self.feed, source.clone()).await?
            } else {
                Vec::new()
            })
        };
        let markers = self.snapshot_markers(loads).await?;
        let found: Vec<_> = stream::iter(self.single_sources().iter().chain(&markers))
            .map(identify)
            .buffered(CALLS_AT_ONCE)
            .try_concat()
            .await?;
        add(loads, found);
        self.add_repeats(loads);
        Ok(())
    }

    /// Where the newest upload wins, one that an earlier `dedupe` took for a repeat counts by itself.
    pub(super) fn add_repeats(&self, loads: &mut Loads) {
        if !self.table().is_ordered() || self.table().dedupe == Dedupe::Name {
            return;
        }
        let repeats = loads.known.iter().filter_map(|(id, known)| {
            let Standing::SameAs(shared) = &known.standing else { return None };
            let first = loads.known.get(shared).filter(|first| first.is_loaded())?;
            let is_repeat = shared.generation().is_none()
                && !shared.is_of_part()
                && known.file.created > first.file.created
                && known.file.generation != first.file.generation
                && !known.file.is_rewrite_of(&first.file);
            is_repeat.then(|| Identified { id: id.clone(), file: known.file.clone(), set: None })
        });
        for repeat in repeats.collect::<Vec<_>>() {
            loads.assume_new(repeat.id, Known::new(repeat.file, None));
        }
    }

    /// The files under `--from`, unless they are the parts of snapshots.
    pub(super) fn single_sources(&self) -> &[Source] {
        self.from.filter(|_| !self.feed.loads_snapshots()).map_or(&[], |(_, sources)| sources)
    }

    pub(super) async fn is_new(&self, source: &Source, loads: &Loads) -> Result<bool> {
        let own = source
            .generation
            .and_then(|generation| loads.known.get(&LoadId::of_generation(&source.url, generation)));
        if own.is_some_and(|own| own.is_loaded()) {
            return Ok(false);
        }
        match self.loader.preview(self.feed, source.clone(), Request::Load).await {
            report if report.outcome == OutcomeKind::Failed => {
                Err(Error::Unfinished(report.detail.unwrap_or_default()))
            }
            report => Ok(report.outcome == OutcomeKind::WouldLoad),
        }
    }

    /// Where the bytes of a load can be read: in its own upload, or in a later one that is the same.
    pub(super) async fn source_of(&self, id: &LoadId, known: &Known) -> Result<Source> {
        let source = self.loader.environment()?.recorded(&known.file)?;
        // Only format 1 has no checksums to tell a copy by.
        if id.generation().is_none()
            && known.file.fingerprint.is_none()
            && !source.is_local()
            && source.readable(known.file.generation).await?.is_none()
            && let Some(live) = source.live().await?
            && self.table().dedupe == Dedupe::Content
            && self
                .ledger()
                .histories()
                .resolve(&LoadId::of_generation(&source.url, live.generation))
                .await?
                .id
                == *id
        {
            return Ok(source.with_record(&File { generation: live.generation, ..known.file.clone() }));
        }
        Ok(source)
    }
}

pub(super) fn add(loads: &mut Loads, found: Vec<Identified>) {
    for new in found {
        let is_later = |known: &Known| {
            known.standing == Standing::Absent
                || (known.is_loaded()
                    && new.id.generation().is_some()
                    && known.file.created < new.file.created)
        };
        if loads.known.get(&new.id).is_none_or(|known| is_later(known)) {
            loads.assume_new(new.id, Known::new(new.file, new.set));
        }
    }
}
