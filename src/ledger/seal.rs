//! Gathers what the next batch is made of. Nothing here counts until the head is swapped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::head::{Batch, Head, Pending, Search, Work};
use super::markers::{Listed, Markers};
use super::protocol::seal::{self, Candidate, MOST_FILES, owned};
use super::schema_sync::SchemaSync;
use super::store::{LedgerStore, RecordKey, all};
use super::{Error, LoadId, Outcome, Result};
use crate::runtime::Runtime;
use crate::schema::TableId;

/// The markers that a driver has read. A marker never changes within a generation.
pub(super) type MarkerCache = BTreeMap<LoadId, Pending>;

pub(super) struct Sealer {
    table: TableId,
    store: LedgerStore,
    markers: Markers,
    schema: Arc<SchemaSync>,
    runtime: Runtime,
}

impl Sealer {
    pub fn new(table: TableId, store: LedgerStore, schema: Arc<SchemaSync>, runtime: Runtime) -> Self {
        Self { table, markers: Markers::new(store.clone(), runtime.clone()), store, schema, runtime }
    }

    /// Makes `cache` hold the longest-waiting of the listed markers.
    pub async fn refresh(&self, cache: &mut MarkerCache, mut listed: Vec<Listed>) -> Result<()> {
        listed.sort_by_key(|marker| marker.since);
        listed.truncate(MOST_FILES);
        let mut known = std::mem::take(cache);
        let mut unread = Vec::new();
        for Listed { id, generation, .. } in listed {
            match known.remove(&id).filter(|file| file.generation == generation) {
                Some(file) => drop(cache.insert(id, file)),
                None => unread.push(id),
            }
        }
        let read = all(unread.iter().map(|id| self.markers.read(id))).await?;
        cache.extend(read.into_iter().flatten().map(|file| (file.id.clone(), file)));
        Ok(())
    }

    /// The batch to seal next. `None` if tidying up has left nothing, so that the markers must be listed again.
    pub async fn next_batch(&self, head: &Head, cache: &MarkerCache) -> Result<Option<Batch>> {
        let waiting: Vec<_> = cache.values().collect();
        let search = seal::open_search(head, &waiting);
        let (mut files, without_rows): (Vec<_>, Vec<_>) =
            waiting.into_iter().partition(|file| file.marker.rows.is_some());
        all(without_rows.into_iter().map(|file| self.markers.close_alone(file))).await?;

        if let Some(search) = search {
            let suspects: BTreeSet<_> = search.suspects.iter().collect();
            files.retain(|file| suspects.contains(&file.id));
        }
        let failures = head.pause.as_ref().filter(|pause| !pause.lasting).map_or(0, |pause| pause.failures);
        let Some(mut batch) = self.propose(&files, search, failures).await? else { return Ok(None) };

        let mut finished = self.markers.retire_finished(&batch.files).await?.into_iter();
        batch.files.retain(|_| finished.next() == Some(false));
        Ok(Some(batch).filter(|batch| !batch.files.is_empty()))
    }

    async fn propose(
        &self,
        files: &[&Pending],
        search: Option<&Search>,
        failures: u32,
    ) -> Result<Option<Batch>> {
        let names = files.iter().filter_map(|file| Some(&file.marker.rows.as_ref()?.spec)).collect();
        let specs = self.schema.specs(names).await?;
        let without_spec = files.iter().filter(|file| Candidate::new(file, &specs).is_none());
        let without_spec: Vec<_> = without_spec.map(|&file| file.clone()).collect();
        if !without_spec.is_empty() {
            return Ok(Some(Batch { files: without_spec, work: Work::Withdraw }));
        }

        let group = seal::group(files.iter().filter_map(|file| Candidate::new(file, &specs)).collect());
        if let Some(first) = group.first().filter(|first| first.spec.method.replaces()) {
            let newest = self.store.record(RecordKey::Newest(first.rows.replaces.as_deref())).await?;
            let outdated = seal::outdated(&group, newest.as_ref());
            if !outdated.is_empty() {
                return Ok(Some(Batch { files: outdated, work: Work::Close(Outcome::Outdated) }));
            }
        }

        let chosen = seal::fill(group, search, failures);
        let mut live = None;
        for (name, spec) in
            specs.iter().filter(|(name, _)| chosen.iter().any(|file| file.rows.spec == **name))
        {
            match self.schema.fit(spec).await {
                Ok(table) => live = Some(table),
                Err(Error::Conflict { .. }) => {
                    let files = owned(chosen.iter().filter(|file| file.rows.spec == *name));
                    return Ok(Some(Batch { files, work: Work::Withdraw }));
                }
                Err(error) => return Err(error),
            }
        }
        let plan = |live| seal::plan(&self.table, &live, &chosen, &self.runtime.fresh_name());
        Ok(live.map(|live| seal::batch(&chosen, plan(live), search)))
    }
}
