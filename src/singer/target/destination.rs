//! The warehouse's side of the target: datasets, tables, loads and deletions.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tempfile::TempDir;

use super::batch::{BadRecord, RecordFile};
use super::plan::{DELETED_AT, TABLE_VERSION};
use crate::backend::Backend;
use crate::config::{Table, Write};
use crate::ledger::{Budget, Ledger, State};
use crate::loader::{Feed, Loader, OutcomeKind, Report, Request, Source};
use crate::message::count;
use crate::query::Session;
use crate::runtime::{Runtime, lock};
use crate::schema::{Field, FieldType, TableId};
use crate::singer::{Error, Result};
use crate::store::Folder;
use crate::warehouse::{Parameter, Queries, Query, Value, Warehouse, quote};

/// The waits before a load that failed is asked for again. The ledger sees that it happens once.
const RETRY_WAITS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(4)];

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub struct Destination {
    loader: Arc<Loader>,
    warehouse: Arc<dyn Warehouse>,
    queries: Arc<dyn Queries>,
    budget: Budget,
    /// Holds the batches, and the ledger unless that is in a bucket.
    folder: TempDir,
    granted: Mutex<BTreeSet<(String, Vec<String>)>>,
}

impl Destination {
    pub fn new(backend: &Backend, budget: Budget) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("bqloader-target-").tempdir();
        let folder = folder.map_err(|cause| Error::Io("create a temporary folder (TMPDIR)", cause))?;
        let state = match backend.settings().state {
            Some(_) => backend.state()?,
            None => State::new(Arc::new(Folder::new(folder.path())), ""),
        };
        let (warehouse, runtime) = (backend.warehouse()?, Runtime::system());
        let loader =
            Loader::new(Ledger::new(state, Arc::clone(&warehouse), runtime.clone(), None), runtime, None);
        Ok(Self { loader, warehouse, queries: backend.queries()?, budget, folder, granted: Mutex::default() })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Creates or alters the table, so that a stream without records has one too.
    pub async fn prepare(
        &self,
        mut table: Table,
        readers: Vec<String>,
    ) -> std::result::Result<Arc<Feed>, Failure> {
        let merges = matches!(table.write, Write::Merge(_));
        let live = self.warehouse.table(&table.id).await?.map(|live| live.spec).unwrap_or_default();
        if !live.layout.cluster_by.is_empty() {
            table.layout.cluster_by.clear();
        }
        // A merge loads into a new table each time, so the quota of a table's loads is no matter.
        let feed = Feed::new(table, if merges { Budget::UNLIMITED } else { self.budget })?;
        let adapted = Feed::new(feed.adapted_to(&live.fields), feed.budget)?;
        self.loader.ledger(&feed).prepare(adapted.write_spec()).await?;
        if let Some(dataset) = feed.table.scratch_dataset.as_ref().filter(|_| merges) {
            self.warehouse.create_dataset(dataset, &feed.table.id).await?;
        }
        let dataset = &feed.table.id.dataset;
        if lock(&self.granted).insert((dataset.clone(), readers.clone())) {
            self.warehouse.grant_read(dataset, &readers).await?;
        }
        Ok(feed)
    }

    pub async fn load(&self, stream: &str, feed: &Arc<Feed>, batch: RecordFile) -> Result<()> {
        let (url, key) = (batch.path.display().to_string(), batch.path.file_name().unwrap_or_default());
        let (store, key) = (Arc::new(Folder::new(self.folder())), key.display().to_string());
        let source = Source { url, ..Source::new(store, &key, None) };
        let mut report = self.loader.load(feed, source.clone(), Request::Load, None).await;
        for wait in RETRY_WAITS {
            if report.outcome == OutcomeKind::Failed {
                tokio::time::sleep(wait).await;
                report = self.loader.load(feed, source.clone(), Request::Load, None).await;
            }
        }
        if !matches!(report.outcome, OutcomeKind::Loaded | OutcomeKind::AlreadyLoaded) {
            return Err(refusal(stream.to_owned(), &feed.table, &batch, report));
        }
        tracing::info!(
            "stream {stream}: loaded {} into {}",
            count(batch.lines.len(), "record"),
            feed.table.id
        );
        std::fs::remove_file(&batch.path).map_err(|cause| Error::Io("remove a batch that is loaded", cause))
    }

    pub async fn delete_marked(&self, stream: &str, table: &TableId) -> Result<()> {
        self.delete(stream, table, &format!("{DELETED_AT} IS NOT NULL"), Vec::new()).await
    }

    /// Rows without a version stay: nothing says that they are out of date.
    pub async fn delete_other_versions(&self, stream: &str, table: &TableId, version: i64) -> Result<()> {
        let version = Parameter {
            field: Field::new("version", FieldType::Int64),
            value: Value::Scalar(version.to_string()),
        };
        self.delete(stream, table, &format!("{TABLE_VERSION} != @version"), vec![version]).await
    }

    async fn delete(
        &self,
        stream: &str,
        table: &TableId,
        test: &str,
        parameters: Vec<Parameter>,
    ) -> Result<()> {
        let query = Query::new(format!("DELETE FROM {} WHERE {test}", quote(&table.to_string())), parameters);
        let done =
            Session::new(&*self.queries).run(&query).await.map_err(|cause| Error::stream(stream, &cause))?;
        if let Some(rows @ 1..) = done.summary.changed_rows {
            tracing::info!("stream {stream}: deleted {} from {table}", count(rows, "row"));
        }
        Ok(())
    }
}

fn refusal(stream: String, table: &Table, batch: &RecordFile, report: Report) -> Error {
    match (report.outcome == OutcomeKind::Rejected).then(|| batch.first_bad_record(table)).flatten() {
        Some(BadRecord { line, column: Some(column), reason }) => {
            Error::Record { stream, line, why: format!("column {column}: {reason}") }
        }
        Some(BadRecord { line, column: None, reason }) => Error::Record { stream, line, why: reason },
        None => {
            let why = format!(
                "cannot load the batch from line {}: {}",
                batch.first_line,
                report.detail.unwrap_or_default()
            );
            Error::Stream { stream, why }
        }
    }
}
