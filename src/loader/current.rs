//! Gives the ledger today's feed, and stages a waiting file again when that has changed.

use std::sync::Arc;

use async_trait::async_trait;

use super::file_load::{Content, FileLoad, Task};
use super::{Environment, Feed, Loader, Request};
use crate::ledger::{
    CurrentFeed, Error, FeedSource, File, FileSet, LoadId, Marker, Method, Outcome, Pending, Result,
    Revision, StagedRows, WriteSpec,
};
use crate::schema::{Change, Field, SOURCE_OBJECT, TableId, compare};
use crate::store::ErrorKind;

pub(super) struct FeedOfTable {
    pub loader: Arc<Loader>,
    pub environment: Arc<dyn Environment>,
    pub table: TableId,
}

#[async_trait]
impl FeedSource for FeedOfTable {
    async fn current(&self) -> Result<Arc<dyn CurrentFeed>> {
        let (loader, environment) = (Arc::clone(&self.loader), Arc::clone(&self.environment));
        Ok(Arc::new(Today { feed: environment.feed(&self.table).await?, loader, environment }))
    }
}

struct Today {
    loader: Arc<Loader>,
    environment: Arc<dyn Environment>,
    feed: Arc<Feed>,
}

#[async_trait]
impl CurrentFeed for Today {
    fn revision(&self) -> &Revision {
        &self.feed.revision
    }

    fn accepts(&self, file: &File) -> bool {
        self.feed.excludes(&file.name, file.forced).is_none()
    }

    fn partition_of(&self, file: &File) -> Option<String> {
        self.feed.table.partition_of(&file.name).ok().flatten()
    }

    async fn spec(&self) -> Result<WriteSpec> {
        Ok(self.loader.adapted(&self.feed).await?.write_spec())
    }

    async fn stage_again(&self, waiting: &Pending, spec: Option<&WriteSpec>) -> Result<Marker> {
        let (ledger, old) = (self.loader.ledger(&self.feed), &waiting.marker);
        let mut file = old.file.clone();
        if file.is_local() {
            file.created = file.created.min(self.loader.runtime.now());
        }
        let end = |outcome| Ok(Marker::without_rows(file.clone(), outcome));
        if let Some(reason) = self.feed.excludes(&file.name, file.forced) {
            return end(Outcome::Skipped { reason });
        }
        let is_snapshot = old.set.as_ref().is_some_and(FileSet::is_snapshot);
        if is_snapshot && !self.feed.loads_snapshots() {
            // The upload can wait in several snapshots, and only one of those may now add its rows.
            let own = ledger.histories().read(&LoadId::of_generation(&file.url, file.generation)).await?;
            if own.same_as() != Some(&waiting.id.first_attempt()) {
                return end(Outcome::Outdated);
            }
        }
        let set = old
            .set
            .clone()
            .filter(|_| self.feed.table.wait_for.is_some() && is_snapshot == self.feed.loads_snapshots());

        let mut history = ledger.histories().read(&waiting.id).await?;
        history.attempts.truncate(waiting.id.attempt_number());
        let task = Task { request: Request::Load, id: None, set: set.clone(), barrier: None };
        let source = self.environment.recorded(&file)?;
        let mut load =
            FileLoad::new(Arc::clone(&self.loader), Arc::clone(&self.feed), source, file.generation, task);
        let content = load.content(&history);
        let marker = match load.stage(&waiting.id, content.clone()).await {
            // One file that may no longer be read must not stop the table.
            Err(Error::Store(error)) if error.kind == ErrorKind::Denied => {
                return end(Outcome::Rejected { reason: error.to_string() });
            }
            staged => staged?,
        };

        // If the file is gone, its staged rows are all that is left of it.
        let added_rows = history.loaded().is_some() && !old.resets;
        if let (Outcome::Gone, Some(rows), Some(spec)) = (&marker.outcome, &old.rows, spec)
            && let (today, Ok(replaces)) = (self.spec().await?, self.feed.table.check_name(&file.name))
            && added_rows == matches!(content, Content::BadRowsOnly(_))
            && can_load_as(spec, &today)
        {
            let rows = Some(StagedRows { spec: ledger.prepare(today).await?, replaces, ..rows.clone() });
            return Ok(Marker {
                file,
                rows,
                set,
                owes_sql: marker.owes_sql,
                config: Some(self.feed.revision.digest.clone()),
                ..old.clone()
            });
        }
        Ok(marker)
    }

    async fn keep_extents(&self, kept: &str) -> Result<()> {
        self.loader.keep_extents(&self.loader.ledger(&self.feed), kept).await
    }
}

/// Whether rows that were staged for `old` have all that `new` needs, and nothing that it lacks.
fn can_load_as(old: &WriteSpec, new: &WriteSpec) -> bool {
    let merges = |spec: &WriteSpec| matches!(spec.method, Method::Merge { .. });
    let found = compare(&old.spec, &new.spec);
    merges(old) == merges(new)
        && found.conflicts.is_empty()
        && !found.changes.iter().any(|change| matches!(change, Change::Add { .. }))
        && (new.method != Method::Latest || Field::find(&old.spec.fields, SOURCE_OBJECT).is_some())
}
