//! Keeps files out of a table: `dismiss`, and `unload`, which also removes the rows that they have loaded.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::contents::{self, Entry};
use super::{
    CALLS_AT_ONCE, Counts, Error, Expected, FIRST_RESERVATION, JOB_TRIES, Known, LONGEST_RESERVATION, Loads,
    Progress, Reload, ReloadPlan, Reloaded, Result, Selector, Standing,
};
use crate::config::{Fill, Write};
use crate::ledger::{Amended, Change, File, LoadId, Outcome, RowChange};
use crate::loader::{Feed, Loader, OutcomeKind, Request, Source};
use crate::schema::Partitioning;

/// The files of one amendment. Their names must fit in the parameters of one query.
const CHUNK_SIZE: usize = 5_000;

pub struct Exclusion<'a> {
    pub loader: &'a Arc<Loader>,
    pub feed: &'a Arc<Feed>,
    pub selectors: &'a [Selector],
    /// The feed's files that the selectors name and that are there now, whether or not the ledger knows them.
    pub sources: &'a [Source],
    /// Only uploads from before this time.
    pub before: Option<Timestamp>,
    /// Whether rows that are loaded are removed. If not, a file that has loaded stays as it is.
    pub unloads: bool,
    pub without_missing: bool,
}

/// How the rows are taken out of the table.
#[derive(Debug)]
pub enum Removal {
    /// It has none of them.
    Nothing,
    /// By `_source_object` and `_source_generation`. The partitioning is given if a filter on it is required.
    Delete(Option<Partitioning>),
    /// By building the table anew without those files.
    Reload(ReloadPlan),
}

pub struct ExclusionPlan {
    loads: Loads,
    /// The uploads that the plan is about. Whatever is uploaded after it was made is left alone.
    uploads: BTreeSet<(String, u64)>,
    /// The files that have rows in the table, and how many rows those are.
    pub loaded_files: usize,
    pub rows: u64,
    pub bad_rows: u64,
    pub rejected_files: usize,
    /// The files that have neither loaded nor been rejected.
    pub other_files: usize,
    /// The files that are named, and that need no change.
    pub unchanged_files: usize,
    /// Whether the files hold back a snapshot, whose other parts then load.
    pub releases_snapshot: bool,
    pub removal: Removal,
}

impl ExclusionPlan {
    pub fn is_empty(&self) -> bool {
        self.uploads.is_empty()
    }

    pub fn urls(&self) -> impl Iterator<Item = &String> {
        self.uploads.iter().map(|(url, _)| url)
    }
}

impl Exclusion<'_> {
    fn is_selected(&self, file: &File) -> bool {
        self.before.is_none_or(|before| file.created < before)
            && self.selectors.iter().any(|selector| selector.matches(file))
    }

    fn needs_change(&self, known: &Known) -> bool {
        match known.standing {
            Standing::SameAs(_) | Standing::Unloaded | Standing::Dismissed => false,
            Standing::Loaded => self.unloads || known.is_retriable,
            Standing::Absent => self.feed.table.skips(&known.file.name).is_none(),
            _ => true,
        }
    }

    /// Changes nothing.
    pub async fn plan(&self) -> Result<ExclusionPlan> {
        let (ledger, table) = (self.loader.ledger(self.feed), &self.feed.table);
        ledger.check_binding().await?;
        // Which snapshot a table holds can only be told from all of them.
        let files = Selector::keys(self.selectors).filter(|_| !(self.unloads && contents::replaces(table)));
        let mut loads = Loads::new(ledger, self.loader.runtime().clone(), contents::replaces(table), files);
        loads.refresh().await?;
        self.add_unrecorded(&mut loads).await?;

        let selected = loads
            .all()
            .filter(|known| self.is_selected(&known.file) && !matches!(known.standing, Standing::SameAs(_)));
        let (changed, unchanged): (Vec<_>, Vec<_>) = selected.partition(|known| self.needs_change(known));
        let uploads: BTreeSet<_> =
            changed.iter().map(|known| (known.file.url.clone(), known.file.generation)).collect();
        let holders = contents::holders(table, &loads.known).into_iter().map(|(_, known)| known);
        let held: Vec<_> = holders.filter(|known| self.unloads && self.is_selected(&known.file)).collect();
        let is_rejected = |known: &&&Known| known.is_retriable && !(self.unloads && known.is_loaded());
        let rejected_files = changed.iter().filter(is_rejected).count();
        let sets: BTreeSet<_> = changed.iter().filter_map(|known| Some(known.set.as_ref()?.id())).collect();
        let releases_snapshot = loads.known.values().any(|known| {
            known.standing == Standing::New
                && !self.is_selected(&known.file)
                && known.set.as_ref().is_some_and(|set| sets.contains(set.id()))
        });
        Ok(ExclusionPlan {
            releases_snapshot,
            loaded_files: held.len(),
            rows: held.iter().filter_map(|known| known.rows).sum(),
            bad_rows: changed.iter().filter(|_| self.unloads).map(|known| known.bad_rows).sum(),
            rejected_files,
            other_files: uploads.len().saturating_sub(held.len() + rejected_files),
            unchanged_files: unchanged.len(),
            removal: if self.unloads {
                self.removal(&loads, &changed, &held, &uploads).await?
            } else {
                Removal::Nothing
            },
            uploads,
            loads,
        })
    }

    /// Adds the files that wait for a job, and those that have not been looked at.
    async fn add_unrecorded(&self, loads: &mut Loads) -> Result<()> {
        let ledger = self.loader.ledger(self.feed);
        for (waiting, _) in ledger.reader().waiting(None).await? {
            loads
                .known
                .entry(waiting.id.first_attempt())
                .or_insert_with(|| Known::new(waiting.marker.file, waiting.marker.set).into());
        }
        let begun = loads.known.values().filter_map(|known| match &known.standing {
            Standing::SameAs(other) if !loads.known.contains_key(other) => {
                Some((other.clone(), Known::new(known.file.clone(), None)))
            }
            _ => None,
        });
        let mut found: Vec<_> = begun.collect();
        let describe = stream::iter(self.sources).map(async |source| {
            let source = self.loader.as_known(&ledger, source.clone()).await?;
            let is_known = source.generation.is_some_and(|generation| {
                loads.known.contains_key(&LoadId::of_generation(&source.url, generation))
            });
            let live = if is_known { None } else { source.live().await? };
            Result::Ok(Vec::from_iter(live.map(|object| {
                (
                    LoadId::of_generation(&source.url, object.generation),
                    Known::new(source.file(&object), None),
                )
            })))
        });
        found.extend(describe.buffered(CALLS_AT_ONCE).try_concat().await?);
        for (id, known) in found {
            loads.known.entry(id).or_insert(known.into());
        }
        Ok(())
    }

    async fn removal(
        &self,
        loads: &Loads,
        changed: &[&Known],
        held: &[&Known],
        uploads: &BTreeSet<(String, u64)>,
    ) -> Result<Removal> {
        let (warehouse, table) = (self.loader.warehouse(), &self.feed.table);
        let live = warehouse.table(&table.id).await?;
        let Some(live) = live.filter(|_| !changed.is_empty()) else { return Ok(Removal::Nothing) };
        let with_rows: Vec<_> = changed
            .iter()
            .filter(|known| known.is_loaded() && (known.rows != Some(0) || contents::competes(table)))
            .collect();
        let has_source = [Fill::SourceObject, Fill::SourceGeneration]
            .iter()
            .all(|fill| table.columns.iter().any(|column| column.fill == *fill));

        if table.write == Write::Append && has_source && !Counts::columns(&live).is_empty() {
            let counts = Counts::read(warehouse, &table.id, &live, Counts::columns(&live)).await?;
            let are_all_marked = counts.unattributed == 0
                || held.iter().all(|known| Some(counts.of(known.upload())) >= known.rows);
            // Under `dedupe: latest`, an earlier upload of the name comes back unless it is unloaded too.
            let names: BTreeSet<_> = held.iter().map(|known| &*known.file.url).collect();
            let comes_back =
                |known: &Known| names.contains(&*known.file.url) && !self.is_selected(&known.file);
            if are_all_marked
                && (!contents::competes(table)
                    || contents::candidates(table, &loads.known, comes_back).is_empty())
            {
                return Ok(Removal::Delete(live.spec.layout.required_filter()));
            }
        }
        if with_rows.is_empty() {
            return Ok(Removal::Nothing);
        }
        if held.is_empty() && contents::replaces(table) {
            // Later files have replaced their rows, unless the feed appended then.
            let rows = Counts::read(warehouse, &table.id, &live, &[]).await?.total();
            if Expected::of_table(self.loader, self.feed, loads, &live).await?.most >= Some(rows) {
                return Ok(Removal::Nothing);
            }
        }
        Ok(Removal::Reload(self.reload(uploads).plan().await?))
    }

    fn reload<'r>(&'r self, unloads: &'r BTreeSet<(String, u64)>) -> Reload<'r> {
        Reload {
            loader: self.loader,
            feed: self.feed,
            from: None,
            without_missing: self.without_missing,
            unloads,
        }
    }

    /// Ends an earlier run that was interrupted when its files were already on record as excluded.
    pub async fn finish_interrupted(&self) -> Result<()> {
        self.reload(&BTreeSet::new()).finish_interrupted().await
    }

    /// Returns what the reload came to, if the plan has one.
    pub async fn run(&self, plan: ExclusionPlan, progress: Progress<'_>) -> Result<Option<Reloaded>> {
        let ExclusionPlan { mut loads, uploads, removal, .. } = plan;
        let (ledger, feed) = (self.loader.ledger(self.feed), self.loader.feed_source(self.feed));
        ledger.bind().await?;
        let is_open = |&(_, known): &Entry<'_>| {
            self.needs_change(known) && uploads.contains(&(known.file.url.clone(), known.file.generation))
        };
        let planned: BTreeSet<_> = contents::entries(&loads.known)
            .filter(|entry| is_open(entry) && entry.1.is_loaded())
            .map(|(id, _)| id.clone())
            .collect();
        let mut reloaded = None;
        if let Removal::Reload(_) = removal {
            reloaded = Some(self.reload(&uploads).run(progress).await?);
        }

        let (action, outcome) =
            if self.unloads { ("unload", Outcome::Unloaded) } else { ("dismiss", Outcome::Dismissed) };
        let (mut reserved_for, mut failures, mut total) = (FIRST_RESERVATION, 0, None);
        loop {
            let guard = ledger.amender().reserve(feed.as_deref(), reserved_for).await?;
            loads.refresh().await?;
            let open: Vec<_> = contents::entries(&loads.known).filter(is_open).collect();
            progress(total.get_or_insert(open.len()).saturating_sub(open.len()), total.unwrap_or(0));
            let chunk = &open[..open.len().min(CHUNK_SIZE)];
            let loaded: Vec<_> =
                chunk.iter().filter(|(_, known)| self.unloads && known.is_loaded()).collect();
            let is_unplanned = |&&(id, known): &&Entry<'_>| {
                reloaded.is_some() || (!planned.contains(id) && known.rows != Some(0))
            };
            let rows = match &removal {
                Removal::Delete(filter_on) if !loaded.is_empty() => {
                    let uploads = loaded
                        .iter()
                        .map(|(_, known)| (known.file.url.clone(), known.file.generation))
                        .collect();
                    RowChange::Delete { uploads, filter_on: filter_on.clone() }
                }
                _ if loaded.iter().any(is_unplanned) => {
                    ledger.amender().release(guard).await?;
                    return Err(Error::Unfinished(
                        "some of the files have been loaded since the plan was made".into(),
                    ));
                }
                _ if chunk.is_empty() => {
                    ledger.amender().release(guard).await?;
                    break;
                }
                _ => RowChange::Keep,
            };
            let change = |&(id, known): &Entry<'_>| Change {
                id: id.clone(),
                receipt: known.receipt(outcome.clone(), self.unloads),
            };
            let changes: Vec<_> = chunk.iter().map(change).collect();
            match ledger.amender().commit(guard, action, rows, &changes).await? {
                Amended::Done if open.len() == chunk.len() => break,
                Amended::Done => {}
                Amended::Raced => reserved_for = (reserved_for * 2).min(LONGEST_RESERVATION),
                Amended::Failed(why) if failures + 1 == JOB_TRIES => {
                    return Err(Error::Unfinished(format!("the rows could not be deleted: {why}")));
                }
                Amended::Failed(_) => failures += 1,
            }
        }
        self.finish_interrupted().await?;
        self.load_held_back(&loads, &uploads).await?;
        for waiting in ledger.reader().waiting_folders().await? {
            let folder = File {
                url: waiting.folder,
                name: String::new(),
                generation: 0,
                created: waiting.since,
                fingerprint: None,
                forced: false,
            };
            if self.is_selected(&folder) {
                ledger.forget_waiting_folder(&folder.url).await?;
            }
        }
        Ok(reloaded)
    }

    /// Loads the snapshots that `uploads` have held back.
    async fn load_held_back(&self, loads: &Loads, uploads: &BTreeSet<(String, u64)>) -> Result<()> {
        let excluded = loads
            .known
            .values()
            .filter(|known| uploads.contains(&(known.file.url.clone(), known.file.generation)));
        let mut sets: BTreeSet<_> = excluded.filter_map(|known| Some(known.set.as_ref()?.id())).collect();
        if sets.is_empty() {
            return Ok(());
        }
        for (part, _) in self.loader.ledger(self.feed).reader().waiting(None).await? {
            if part.marker.set.is_some_and(|set| sets.remove(set.id())) {
                let source = self.loader.environment()?.recorded(&part.marker.file)?;
                let report = self.loader.load(self.feed, source, Request::Load, None).await;
                match report.outcome {
                    OutcomeKind::Loaded => tracing::warn!(
                        "the snapshot of {} is no longer held back, and has loaded",
                        report.object
                    ),
                    OutcomeKind::Failed => tracing::warn!(
                        "the snapshot of {} is no longer held back; `bqloader load` loads it",
                        report.object
                    ),
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
