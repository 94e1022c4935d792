//! Gathering what the next batch is made of. Nothing here decides anything until the head is swapped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::book::{Place, all};
use super::choose::{self, Candidate, MOST_FILES};
use super::driver::Driver;
use super::head::{Action, Batch, Head, Pending, Search, Work};
use super::{Error, File, LoadId, Outcome, Result, Shape, TableLedger};
use crate::runtime::lock;
use crate::store::Object;
use crate::warehouse::SourceFormat;

impl Driver {
    /// The batch to seal next. `None` if tidying up has left nothing, so that a new look is due.
    pub(super) async fn next_batch(
        &mut self,
        head: &Head,
        listed: Vec<(LoadId, Object)>,
    ) -> Result<Option<Batch>> {
        self.read_markers(listed).await?;
        let ledger = &*self.ledger;
        let (mut files, verdicts): (Vec<_>, Vec<_>) =
            self.markers.values().partition(|file| file.marker.cargo.is_some());
        all(verdicts.into_iter().map(|file| ledger.close_alone(file))).await?;

        let search = head
            .search
            .as_ref()
            .filter(|search| search.suspects.iter().any(|id| self.markers.contains_key(id)));
        if let Some(search) = search {
            let suspects: BTreeSet<_> = search.suspects.iter().collect();
            files.retain(|file| suspects.contains(&file.id));
        }
        let failures = head.pause.as_ref().filter(|pause| !pause.lasting).map_or(0, |pause| pause.failures);
        let Some(mut batch) = ledger.propose(&files, search, failures).await? else { return Ok(None) };

        let mut finished = ledger.retire_finished(&batch.files).await?.into_iter();
        batch.files.retain(|_| finished.next() == Some(false));
        Ok(Some(batch).filter(|batch| !batch.files.is_empty()))
    }

    /// Makes `self.markers` hold the longest-waiting of the listed markers.
    async fn read_markers(&mut self, mut listed: Vec<(LoadId, Object)>) -> Result<()> {
        listed.sort_by_key(|(_, object)| object.created);
        listed.truncate(MOST_FILES);
        let mut known = std::mem::take(&mut self.markers);
        let mut unread = Vec::new();
        for (id, object) in listed {
            match known.remove(&id).filter(|file| file.generation == object.generation) {
                Some(file) => drop(self.markers.insert(id, file)),
                None => unread.push(id),
            }
        }
        let read = all(unread.iter().map(|id| self.ledger.pending(id))).await?;
        self.markers.extend(read.into_iter().flatten().map(|file| (file.id.clone(), file)));
        Ok(())
    }
}

impl TableLedger {
    async fn propose(
        &self,
        files: &[&Pending],
        search: Option<&Search>,
        failures: u32,
    ) -> Result<Option<Batch>> {
        let shapes = self.shapes(files).await?;
        let shapeless = files.iter().filter(|file| Candidate::new(file, &shapes).is_none());
        let shapeless: Vec<_> = shapeless.map(|&file| file.clone()).collect();
        if !shapeless.is_empty() {
            return Ok(Some(Batch { files: shapeless, work: Work::Withdraw }));
        }

        let group = choose::group(files.iter().filter_map(|file| Candidate::new(file, &shapes)).collect());
        let outdated = self.outdated(&group).await?;
        if !outdated.is_empty() {
            return Ok(Some(Batch { files: outdated, work: Work::Close(Outcome::Outdated) }));
        }

        let chosen = choose::fill(group, search, failures);
        let mut live = None;
        for (name, shape) in
            shapes.iter().filter(|(name, _)| chosen.iter().any(|file| file.cargo.shape == **name))
        {
            match self.fit(shape).await {
                Ok(table) => live = Some(table),
                Err(Error::Conflict { .. }) => {
                    let files = owned(chosen.iter().filter(|file| file.cargo.shape == *name));
                    return Ok(Some(Batch { files, work: Work::Withdraw }));
                }
                Err(error) => return Err(error),
            }
        }
        let Some(live) = live else { return Ok(None) };

        let mut plan = choose::plan(&self.id, &live, &chosen, &self.runtime.fresh_name());
        let work = if search.is_some_and(|search| !search.table_works) {
            plan.format = SourceFormat::Ndjson;
            if let Action::Replace { .. } = plan.action {
                plan.action = Action::Append;
            }
            Work::Control(plan)
        } else {
            Work::Load(plan)
        };
        Ok(Some(Batch { files: owned(&chosen), work }))
    }

    /// The shapes that `files` were made for, as far as they can be found.
    async fn shapes(&self, files: &[&Pending]) -> Result<BTreeMap<String, Arc<Shape>>> {
        let names: BTreeSet<_> =
            files.iter().filter_map(|file| Some(&file.marker.cargo.as_ref()?.shape)).collect();
        let mut shapes = BTreeMap::new();
        for name in names {
            let known = lock(&self.prepared).get(name).cloned();
            let shape = match known {
                Some(shape) => Some(shape),
                None => self.book.record(Place::Shape(name)).await?,
            };
            shapes.extend(shape.map(|shape| (name.clone(), shape)));
        }
        Ok(shapes)
    }

    /// The files of a group that would replace the rows of a newer file.
    async fn outdated(&self, group: &[Candidate<'_>]) -> Result<Vec<Pending>> {
        let Some(first) = group.first().filter(|first| first.shape.method.replaces()) else {
            return Ok(Vec::new());
        };
        let newest: Option<File> = self.book.record(Place::Newest(first.cargo.replaces.as_deref())).await?;
        let newest = newest.as_ref().map(File::age_order);
        Ok(owned(group.iter().filter(|file| Some(file.file.marker.file.age_order()) < newest)))
    }
}

fn owned<'a>(candidates: impl IntoIterator<Item = &'a Candidate<'a>>) -> Vec<Pending> {
    candidates.into_iter().map(|candidate| candidate.file.clone()).collect()
}
