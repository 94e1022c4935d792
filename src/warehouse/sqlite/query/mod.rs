//! Queries on local tables. Each runs to its end on a snapshot, so loads neither wait nor show.

mod columns;
mod execute;
mod googlesql;
mod results;
mod routines;

use std::collections::HashMap;
use std::fs::File;
use std::sync::{Mutex, MutexGuard, PoisonError};

use async_trait::async_trait;
use rusqlite::{Connection, InterruptHandle, TransactionBehavior};

use self::googlesql::Parsed;
use self::results::ResultFolder;
use super::database::Database;
use super::{Sqlite, catalog, invalid, partition};
use crate::schema::TableId;
use crate::warehouse::{
    Error, ErrorKind, Estimate, Extract, JobRef, Page, Position, Queries, Query, Result, quote,
};

/// The results that this process is in the middle of. Their files have no names, and go with it.
#[derive(Debug, Default)]
pub struct Unread(Mutex<HashMap<String, File>>);

impl Unread {
    fn files(&self) -> MutexGuard<'_, HashMap<String, File>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Runs a statement within the transaction of a job, and discards any rows that it gives.
pub(super) fn run_in_job(db: &Connection, query: &Query) -> Result<()> {
    execute::run(db, &Parsed::new(&query.sql)?, query, &tempfile::tempfile().map_err(results::unusable)?)
}

#[async_trait]
impl Queries for Sqlite {
    fn is_local(&self) -> bool {
        true
    }

    async fn run(&self, query: &Query, page_size: u32) -> Result<(JobRef, Option<Page>)> {
        let (job, creates, query) = (JobRef::fresh(), query.destination.is_some(), query.clone());
        let run = move |db: &mut Connection| {
            let file = tempfile::tempfile().map_err(results::unusable)?;
            run_atomically(db, &query, &file).map(|()| file)
        };
        let file = self.in_session(creates, run).await?;
        self.unread.files().insert(job.id.clone(), file);
        let page = self.page(&job, &Position::default(), page_size).await?;
        Ok((job, page))
    }

    async fn start(&self, id: &JobRef, query: &Query) -> Result<JobRef> {
        let (folder, job, query) = (ResultFolder::beside(self.database.path()), id.id.clone(), query.clone());
        let creates = query.destination.is_some();
        let run = move |db: &mut Connection| match folder.open(&job)? {
            Some(_) => Ok(()),
            None => folder.keep(&job, |file| run_atomically(db, &query, file)),
        };
        self.in_session(creates, run).await.map(|()| id.clone())
    }

    async fn page(&self, job: &JobRef, at: &Position, size: u32) -> Result<Option<Page>> {
        let (id, at, unread) = (job.id.clone(), at.clone(), self.unread.files().remove(&job.id));
        let read = move |database: &Database| {
            if let Some(file) = unread {
                return Ok((results::page(&file, &at, size)?, Some(file)));
            }
            let file = ResultFolder::beside(database.path()).open(&id)?;
            let gone =
                || Error::new(ErrorKind::NotFound, format!("job {id} is unknown, or its result has expired"));
            Ok((results::page(&file.ok_or_else(gone)?, &at, size)?, None))
        };
        let (page, unread) = self.blocking(read).await?;
        self.unread.files().extend(unread.filter(|_| page.next.is_some()).map(|file| (job.id.clone(), file)));
        Ok(Some(page))
    }

    async fn estimate(&self, query: &Query) -> Result<Estimate> {
        let query = query.clone();
        Ok(Estimate {
            fields: self.in_session(false, move |db| execute::describe(db, &query)).await?,
            bytes_processed: None,
        })
    }

    /// A local job has ended by the time that anyone knows of it.
    async fn cancel(&self, _: &JobRef) -> Result<()> {
        Ok(())
    }

    async fn extract(&self, _: &str, _: &Extract) -> Result<JobRef> {
        Err(invalid("local tables cannot write Parquet or Avro; use CSV or NDJSON, or BigQuery (--project)"))
    }

    async fn partitions(&self, table: &TableId) -> Result<Query> {
        let id = table.clone();
        let partitioning =
            self.in_session(false, move |db| catalog::get(db, &id)).await?.spec.layout.partitioning;
        let sql = format!(
            "SELECT {} AS `partition`, count(*) AS `rows` FROM {} GROUP BY 1 ORDER BY {}",
            partitioning.as_ref().map_or("NULL".into(), partition::id_sql),
            quote(&table.to_string()),
            "iif(`partition` GLOB '__[NU]*', NULL, CAST(`partition` AS INT64)), 1",
        );
        Ok(Query::new(sql, Vec::new()))
    }
}

impl Sqlite {
    /// Every table there is.
    pub async fn table_ids(&self) -> Result<Vec<TableId>> {
        self.in_session(false, |db| catalog::ids(db)).await
    }

    /// Runs `work` on a connection of its own, which is interrupted if this future is dropped.
    async fn in_session<T: Send + 'static>(
        &self,
        creates: bool,
        work: impl FnOnce(&mut Connection) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        struct InterruptOnDrop(InterruptHandle);
        impl Drop for InterruptOnDrop {
            fn drop(&mut self) {
                self.0.interrupt();
            }
        }
        let mut db = self.blocking(move |database| database.session(creates)).await?;
        let _interrupt = InterruptOnDrop(db.get_interrupt_handle());
        self.blocking(move |_| on_deep_stack(move || work(&mut db))).await
    }
}

/// A query's syntax tree is as deep as its longest chain of operators, and is walked by recursion.
fn on_deep_stack<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    const STACK: usize = 128 << 20;
    let stopped = || Error::new(ErrorKind::Unavailable, "the query was cut short");
    let thread = std::thread::Builder::new().stack_size(STACK).spawn(work);
    thread.map_err(|cause| stopped().caused_by(cause))?.join().map_err(|_| stopped())?
}

fn run_atomically(db: &mut Connection, query: &Query, result: &File) -> Result<()> {
    // A reader that turns into a writer fails at once if another has written, so writers queue first.
    let parsed = Parsed::new(&query.sql)?;
    let writes = parsed.writes() || query.destination.is_some();
    let behavior = if writes { TransactionBehavior::Immediate } else { TransactionBehavior::Deferred };
    let transaction = db.transaction_with_behavior(behavior)?;
    if writes {
        catalog::drop_expired(&transaction)?;
    }
    execute::run(&transaction, &parsed, query, result)?;
    Ok(transaction.commit()?)
}
