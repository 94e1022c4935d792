//! `after_load.archive`: moves a file once every table has it, and finds it again.
//!
//! The move is a copy, a record of it, and the deletion of the very generation that was copied. Each can be repeated.

use std::sync::Arc;

use super::file_load::FileLoad;
use super::{Loader, OutcomeKind, Report, Request, Source};
use crate::ledger::{Archived, Error, LoadHistory, Result, TableLedger};
use crate::store::{self, ErrorKind, Object, Store};

impl Loader {
    /// The object that has the bytes of an upload which is no longer in its place, with the store that it is in.
    pub async fn in_archive(
        &self,
        ledger: &TableLedger,
        url: &str,
        generation: u64,
    ) -> Result<Option<(Archived, Arc<dyn Store>, Object)>> {
        let Some(environment) = &self.environment else { return Ok(None) };
        let Some(archived) = ledger.follow_ups().archived(url, generation).await? else { return Ok(None) };
        let copy = environment.recorded(&archived.copy)?;
        Ok(copy.readable(archived.copy.generation).await?.map(|object| (archived, copy.store, object)))
    }
}

impl FileLoad {
    pub(super) async fn archive(&self, load: &LoadHistory) -> Result<()> {
        let sharing = self.feed.sharing_archived(&self.source.name);
        let Some(folder) = sharing.iter().find_map(|table| table.after_load.archive.as_deref()) else {
            return Ok(());
        };
        let own = load
            .loaded()
            .or(load.last())
            .map(|receipt| Report::of_receipt(&self.feed.table.id, receipt).outcome);
        if !own.is_some_and(is_done) || sharing.iter().any(|table| table.wait_for.is_some()) {
            return Ok(());
        }
        let stat = self.source.store.stat(&self.source.key, None).await?;
        let Some(object) = stat.filter(|live| live.generation == self.generation) else { return Ok(()) };
        let environment = self.loader.environment()?;
        for table in sharing.iter().filter(|table| table.id != self.feed.table.id) {
            let (feed, source) = (
                environment.feed(&table.id).await?,
                Source { generation: Some(self.generation), ..self.source.clone() },
            );
            match Box::pin(self.loader.preview(&feed, source, Request::Load)).await {
                Report { outcome: OutcomeKind::Failed, detail, .. } => {
                    return Err(Error::Config(detail.unwrap_or_default()));
                }
                report if !is_done(report.outcome) => return Ok(()),
                _ => {}
            }
        }

        let Some((store, prefix)) = environment.archive(&self.source, folder)? else { return Ok(()) };
        let Some(copy) = self.copy_to(&*store, &prefix, &object).await? else { return Ok(()) };
        let (original, copy) =
            (self.source.file(&object), environment.object(&store, &copy.name).file(&copy));
        if copy.url == environment.object(&self.source.store, &self.source.key).url {
            // The file lies in the archive already, and is its own copy.
            return Ok(());
        }
        self.ledger.follow_ups().record_archived(&Archived { original, copy }).await?;
        match self.source.store.delete(&self.source.key, Some(object.generation)).await {
            // A later upload has the name now, and is moved in its turn.
            Err(error) if error.kind == ErrorKind::Changed => Ok(()),
            deleted => Ok(deleted?),
        }
    }

    /// Copies the upload to its own name below `prefix`. If other bytes are there, it goes into a folder
    /// that is named after its generation. `None` if the upload has gone meanwhile.
    async fn copy_to(
        &self,
        store: &dyn Store,
        prefix: &str,
        object: &Object,
    ) -> store::Result<Option<Object>> {
        let (Source { name, key, .. }, generation) = (&self.source, object.generation);
        let places = [format!("{prefix}{name}"), format!("{prefix}{generation}/{name}")];
        for place in &places {
            let copied = store.copy(&self.source.store.url(key), generation, place).await;
            match store.stat(place, None).await? {
                Some(copy) if has_same_bytes(&copy, object) => return Ok(Some(copy)),
                _ if copied.is_err() && self.source.store.stat(key, Some(generation)).await?.is_none() => {
                    return Ok(None);
                }
                _ => copied?,
            }
        }
        let [first, second] = places.map(|place| store.url(&place));
        Err(store::Error::new(
            ErrorKind::Changed,
            format!("other files are at {first} and {second}; move one away"),
        ))
    }
}

/// Whether a table needs nothing more of a file, unless a person asks.
fn is_done(outcome: OutcomeKind) -> bool {
    use OutcomeKind::{AlreadyLoaded, Dismissed, Ignored, Loaded, Superseded};
    matches!(outcome, Loaded | AlreadyLoaded | Superseded | Ignored | Dismissed)
}

/// Where there are no checksums, the generation comes from the content.
fn has_same_bytes(copy: &Object, original: &Object) -> bool {
    match copy.fingerprint.as_ref().zip(original.fingerprint.as_ref()) {
        Some((copy, original)) => copy.content == original.content,
        None => copy.generation == original.generation,
    }
}
