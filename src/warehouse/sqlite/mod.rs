//! Local tables, in one SQLite file.
//!
//! One file holds every dataset, so a job's rows and its id are written in one transaction.

mod catalog;
mod cell;
mod database;
mod jobs;
mod load;
mod merge;
mod partition;
mod query;
mod rows;
mod statements;

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use jiff::Timestamp;

use self::database::Database;
use super::count::{self, all_rows};
use super::{
    Error, ErrorKind, Job, JobRef, JobState, LiveTable, Queries, Result, RowCount, SourceFormat, TableAccess,
    Warehouse,
};
use crate::schema::{Change, TableId, TableSpec};

/// The tables and jobs under one data directory. Several processes may share it.
#[derive(Debug)]
pub struct Sqlite {
    database: Arc<Database>,
    unread: query::Unread,
}

impl Sqlite {
    /// Touches nothing until it is used, and creates nothing until it is written to.
    pub fn open(data_dir: &Path) -> Self {
        Self {
            database: Arc::new(Database::new(data_dir.join("tables.sqlite"))),
            unread: query::Unread::default(),
        }
    }

    /// Runs `work` on a thread that may block.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let database = Arc::clone(&self.database);
        let interrupted = |cause| {
            Error::new(ErrorKind::Unavailable, "work on the local tables was cut short").caused_by(cause)
        };
        tokio::task::spawn_blocking(move || work(&database)).await.map_err(interrupted)?
    }

    /// Runs `work` in a write transaction, after dropping the tables that have expired.
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&rusqlite::Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.blocking(|database| database.write(|db| catalog::drop_expired(db).and_then(|()| work(db)))).await
    }
}

#[async_trait]
impl Warehouse for Sqlite {
    fn reads(&self, format: SourceFormat) -> bool {
        format == SourceFormat::Ndjson
    }

    fn copies_over_any_layout(&self) -> bool {
        true
    }

    async fn table(&self, id: &TableId) -> Result<Option<LiveTable>> {
        let id = id.clone();
        let table = self.blocking(move |database| database.read(|db| catalog::find(db, &id))).await?;
        Ok(table.map(|table| LiveTable { etag: table.etag(), spec: table.spec, location: None }))
    }

    /// A local dataset is only a part of its tables' names.
    async fn create_dataset(&self, _: &str, _: &TableId) -> Result<()> {
        Ok(())
    }

    async fn grant_read(&self, _: &str, _: &[String]) -> Result<()> {
        Ok(())
    }

    async fn create_table(&self, id: &TableId, spec: &TableSpec) -> Result<()> {
        let (id, spec) = (id.clone(), spec.clone());
        self.write(move |db| catalog::create(db, &id, spec).map(drop)).await
    }

    async fn alter_table(&self, id: &TableId, etag: &str, changes: &[Change]) -> Result<()> {
        let (id, etag, changes) = (id.clone(), etag.to_owned(), changes.to_vec());
        self.write(move |db| catalog::alter(db, &id, &etag, &changes)).await
    }

    async fn expire_table(&self, id: &TableId, when: Timestamp) -> Result<()> {
        let id = id.clone();
        self.write(move |db| catalog::expire(db, &id, when)).await
    }

    async fn drop_table(&self, id: &TableId) -> Result<()> {
        let id = id.clone();
        self.write(move |db| catalog::remove(db, &id)).await
    }

    async fn count_rows(&self, id: &TableId, _: &LiveTable, by: &[&str]) -> Result<Vec<RowCount>> {
        count::counts(
            all_rows(self, self.run(&count::count_query(id, by, None), count::PAGE_SIZE).await?).await?,
        )
    }

    async fn access(&self, _: &TableId) -> Result<TableAccess> {
        Ok(TableAccess::default())
    }

    async fn set_access(&self, _: &TableId, _: &serde_json::Value) -> Result<()> {
        Ok(())
    }

    async fn submit(&self, id: &JobRef, job: &Job) -> Result<JobState> {
        let (id, job) = (id.id.clone(), job.clone());
        self.write(move |db| jobs::run(db, &id, &job)).await
    }

    async fn job(&self, id: &JobRef) -> Result<Option<JobState>> {
        let id = id.id.clone();
        self.blocking(move |database| database.read(|db| jobs::find(db, &id))).await
    }
}

/// Quotes an identifier. Unlike double quotes, backticks never turn an unknown name into a string.
fn quote(name: &str) -> String {
    format!("`{}`", name.replace('`', "``"))
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}
