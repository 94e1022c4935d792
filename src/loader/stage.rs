//! From an upload to staged rows, or to the outcome that there are none.

use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use tokio::time::Instant;

use super::file_load::{Content, FileLoad};
use super::meter::FileMeter;
use super::permits::Permit;
use super::pipe::{self, StageError, StageResult};
use super::{Feed, Loader};
use crate::config::{Dedupe, Format, Table, Write};
use crate::convert::{self, FileSchema, Options, Origin};
use crate::ledger::{BadRows, Error, File, Marker, Outcome, Result, StagedRows, ranges};
use crate::runtime;
use crate::schema::TableId;
use crate::store::{ByteStream, ErrorKind, Object};
use crate::warehouse::SourceFormat;

/// The size from which a file is converted on every core.
const LARGE_FILE: u64 = 8 << 20;
/// How long a file may be slow before it gives way. That doubles each time, so that it ends at last.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);

impl Loader {
    /// Waits until there is memory to read a file of `size` bytes.
    pub(super) async fn permit(&self, table: &TableId, size: u64) -> Permit<'_> {
        if size < LARGE_FILE { &self.small_files } else { &self.large_files }.acquire(table).await
    }

    /// The feed, with the columns that only the live table knows of where its keys ask for that.
    pub(super) async fn adapted(&self, feed: &Arc<Feed>) -> Result<Arc<Feed>> {
        if !feed.follows_live_table() {
            return Ok(Arc::clone(feed));
        }
        match self.warehouse().table(&feed.table.id).await? {
            Some(live) => variant(feed, feed.adapted_to(&live.spec.fields)),
            None => Ok(Arc::clone(feed)),
        }
    }
}

fn variant(feed: &Feed, table: Table) -> Result<Arc<Feed>> {
    feed.with_table(table)
        .map_err(|error| Error::Conflict { table: feed.table.id.clone(), why: error.to_string() })
}

impl FileLoad {
    pub(super) async fn stage(&mut self, content: Content) -> Result<Marker> {
        let (only, resets) = match content {
            Content::File { resets } => (None, resets),
            Content::BadRowsOnly(bad_rows) => (Some(bad_rows), false),
            Content::Rejects(receipt) => return Box::pin(self.stage_rejects(&receipt)).await,
            Content::Record(outcome) => {
                self.object().await?;
                return Ok(self.marker(outcome));
            }
        };
        let object = match self.stat().await {
            Ok(Some(object)) => object,
            Ok(None) => return Ok(self.marker(Outcome::Gone)),
            Err(error) if error.kind == ErrorKind::Invalid => {
                return Ok(self.marker(Outcome::Rejected { reason: error.to_string() }));
            }
            Err(error) => return Err(error.into()),
        };
        let share = self.loader.meter.expect(object.size);
        (self.bytes, self.meter) = (Some(object.size), Arc::downgrade(&share));
        let reason = match self.stage_under_permit(&object, only.as_ref()).await {
            Ok(marker) => return Ok(Marker { resets, ..marker }),
            Err(StageError::Source(error)) if error.kind == ErrorKind::NotFound => {
                return Ok(self.marker(Outcome::Gone));
            }
            // Such as an object that is encrypted with a key of the uploader's own.
            Err(StageError::Source(error)) if error.kind == ErrorKind::Invalid => error.to_string(),
            Err(StageError::Source(error)) => return Err(error.into()),
            Err(StageError::Ledger(error)) => return Err(error),
            Err(StageError::NewFields) => {
                return Err(Error::Interrupted("the file's keys changed while it was read"));
            }
            Err(StageError::Rejected(reason)) => reason,
        };
        Ok(self.marker(Outcome::Rejected { reason }))
    }

    /// Starts again at the end of the queue if it is slow while others wait.
    async fn stage_under_permit(&mut self, object: &Object, only: Option<&BadRows>) -> StageResult<Marker> {
        let (loader, progress, mut patience) =
            (Arc::clone(&self.loader), Arc::clone(&self.progress), FIRST_PATIENCE);
        loop {
            let permit = loader.permit(&self.feed.table.id, object.size).await;
            let started = Instant::now();
            let staged = tokio::select! {
                biased;
                // Thousands of loads wait at once, and need no room for this step until they have a permit.
                staged = Box::pin(self.stage_object(object, only)) => Some(staged),
                () = permit.should_give_way(&progress, patience) => None,
            };
            self.staging_took += started.elapsed();
            match staged {
                Some(staged) => return staged,
                None => patience *= 2,
            }
        }
    }

    /// The upload's marker, without any rows yet.
    fn marker(&self, outcome: Outcome) -> Marker {
        let config = Some(self.feed.revision.digest.clone());
        Marker { config, set: self.task.set.clone(), ..Marker::without_rows(self.file(), outcome) }
    }

    async fn download(&self, object: &Object) -> StageResult<ByteStream> {
        let input = self.progress.download(&*self.source.store, object).await.map_err(StageError::Source)?;
        Ok(FileMeter::watch(self.meter.clone(), 0, input))
    }

    /// Like [`Self::download`], and works out the checksum if that is wanted.
    async fn open(&self, object: &Object) -> StageResult<ByteStream> {
        let input = self.download(object).await?;
        Ok(match &self.checksum {
            Some(checksum) => checksum.watch(input),
            None => input,
        })
    }

    /// Reads the file only for its checksum, where staging did not read it. `None` if it is gone.
    pub(super) async fn read_checksum(&mut self) -> Result<Option<Vec<u8>>> {
        let Some(object) = self.object().await? else { return Ok(None) };
        let _permit = self.loader.permit(&self.feed.table.id, object.size).await;
        let read = async {
            self.open(&object).await?.try_for_each(async |_| Ok(())).await.map_err(StageError::Source)
        };
        match read.await {
            Err(StageError::Source(error))
                if !matches!(error.kind, ErrorKind::NotFound | ErrorKind::Invalid) =>
            {
                Err(error.into())
            }
            _ => Ok(self.checksum.as_ref().and_then(|checksum| checksum.get())),
        }
    }

    async fn stage_object(&mut self, object: &Object, only: Option<&BadRows>) -> StageResult<Marker> {
        let table = &self.feed.table;
        let replaces = table.check_name(&self.source.name).map_err(StageError::Rejected)?;
        let schema = self.file_schema(object).await?;
        if only.is_none()
            && let Some(format) = self.unread_format(object, schema.as_ref()).await?
        {
            return self.stage_copy(object, format, replaces).await;
        }
        let options = Options {
            threads: if object.size < LARGE_FILE { 1 } else { runtime::cores() },
            only: match only {
                Some(bad_rows) => Some(Arc::new(self.extents(bad_rows).await?)),
                None => None,
            },
            merge_order: matches!(table.write, Write::Merge(_)),
            schema,
        };
        let feed = self.loader.adapted(&self.feed).await?;
        match self.stage_rows(&feed, object, &options, replaces.clone()).await {
            Err(StageError::NewFields) => {
                let narrow = Arc::clone(&feed);
                let input = self.download(object).await?;
                let wide =
                    pipe::read(&self.loader.runtime, input, move |file| convert::extend(&narrow.table, file));
                let feed = variant(&self.feed, wide.await?)?;
                self.stage_rows(&feed, object, &options, replaces).await
            }
            staged => staged,
        }
    }

    fn origin(&self) -> Origin {
        let File { name, url, generation, created, .. } = self.file();
        Origin { name, url, generation, created, now: self.loader.runtime.now() }
    }

    async fn stage_rows(
        &mut self,
        feed: &Arc<Feed>,
        object: &Object,
        options: &Options,
        replaces: Option<String>,
    ) -> StageResult<Marker> {
        let write_spec = self.ledger.prepare(feed.write_spec()).await?;
        let staged = self.loader.runtime.fresh_name();
        let input = self.open(object).await?;
        let (converting, origin, options) = (Arc::clone(feed), self.origin(), options.clone());
        let convert = pipe::stage(
            &self.loader.runtime,
            input,
            &self.ledger,
            &staged,
            &self.progress,
            move |file, sink| converting.converter.run(file, &origin, &options, sink),
        );
        let summary = convert.await?;
        let is_empty = feed.rejects_as_empty(&summary);
        if feed.table.dedupe == Dedupe::Latest && summary.looks_failed() {
            self.notes.push("it has no rows, so the table now has none under this name".into());
        }
        self.notes.extend(summary.notes);

        let first_error = summary.errors.first().map(ToString::to_string).unwrap_or_default();
        let bad_rows = (summary.bad_rows > 0).then(|| BadRows {
            rows: summary.bad_rows,
            kept: staged.clone(),
            first_error,
        });
        // A file without rows needs no job, unless it is to take the place of rows.
        let needs_job = summary.rows > 0
            || matches!(feed.table.write, Write::Replace { .. })
            || feed.table.dedupe == Dedupe::Latest;
        let rows = StagedRows {
            replaces,
            partitions: ranges(summary.partitions),
            is_empty,
            bytes: object.size,
            ..StagedRows::new(write_spec, SourceFormat::Ndjson)
        };
        let outcome = Outcome::Loaded { rows: Some(summary.rows), bad_rows };
        Ok(Marker { staged: Some(staged), rows: needs_job.then_some(rows), ..self.marker(outcome) })
    }

    /// What a Parquet or Avro file says of its columns.
    async fn file_schema(&self, object: &Object) -> StageResult<Option<FileSchema>> {
        if !matches!(self.feed.table.format, Format::Parquet | Format::Avro) {
            return Ok(None);
        }
        let input = self.download(object).await?;
        let feed = Arc::clone(&self.feed);
        pipe::read(&self.loader.runtime, input, move |file| FileSchema::read(&feed.table, file)).await
    }

    /// The format in which the warehouse reads the file itself, if the converter is to be bypassed.
    async fn unread_format(
        &self,
        object: &Object,
        schema: Option<&FileSchema>,
    ) -> StageResult<Option<SourceFormat>> {
        let table = &self.feed.table;
        let reads = |format| self.loader.warehouse().reads(format);
        let format = match table.format {
            Format::Parquet => SourceFormat::Parquet,
            Format::Avro => SourceFormat::Avro,
            Format::Orc if reads(SourceFormat::Orc) => return Ok(Some(SourceFormat::Orc)),
            Format::Orc => {
                let why = "the local back end cannot read ORC files; load them into BigQuery with --project";
                return Err(StageError::Rejected(why.into()));
            }
            _ => {
                let direct = table.direct_above.is_some_and(|size| object.size > size) && self.is_copyable();
                return Ok((direct && self.starts_as_ndjson(object).await?).then_some(SourceFormat::Ndjson));
            }
        };
        Ok((reads(format) && schema.is_some_and(|schema| schema.loads_unconverted(table))).then_some(format))
    }

    /// Whether both the file and the state are in Cloud Storage, which can copy between buckets.
    fn is_copyable(&self) -> bool {
        [&*self.source.store, self.ledger.store()].iter().all(|store| store.url("").starts_with("gs://"))
    }

    /// Whether the file's first line is one whole JSON object, as far as its first megabytes tell.
    async fn starts_as_ndjson(&self, object: &Object) -> StageResult<bool> {
        let mut input = self.download(object).await?;
        let mut start = Vec::new();
        while start.len() < LARGE_FILE as usize && !start.contains(&b'\n') {
            let Some(chunk) = input.try_next().await.map_err(StageError::Source)? else { break };
            start.extend_from_slice(&chunk);
        }
        let line = start.split(|&byte| byte == b'\n').next().unwrap_or_default();
        Ok(line.starts_with(b"{") && serde_json::from_slice::<serde::de::IgnoredAny>(line).is_ok())
    }

    /// Stages the pinned generation as it is. A load job could not name it where it lies.
    async fn stage_copy(
        &self,
        object: &Object,
        format: SourceFormat,
        replaces: Option<String>,
    ) -> StageResult<Marker> {
        let write_spec = self.ledger.prepare(self.feed.write_spec()).await?;
        let staged = self.loader.runtime.fresh_name();
        let (state, name) = (self.ledger.store(), self.ledger.rows_name(&staged));
        let copied = if self.is_copyable() {
            state.copy(&self.source.store.url(&self.source.key), object.generation, &name).await
        } else {
            state.upload(&name, self.open(object).await?).await
        };
        match copied {
            // Either end can be missing, and only a missing source is final.
            Err(error) if error.kind == ErrorKind::NotFound => {
                let source = self
                    .source
                    .store
                    .stat(&self.source.key, Some(object.generation))
                    .await
                    .map_err(StageError::Source)?;
                Err(if source.is_none() {
                    StageError::Source(error)
                } else {
                    StageError::Ledger(error.into())
                })
            }
            // Likewise, either end can be under a key that does not work.
            Err(error) if error.kind == ErrorKind::Invalid => {
                self.download(object).await.and(Err(StageError::Ledger(error.into())))
            }
            Err(error) => Err(StageError::Ledger(error.into())),
            Ok(()) => {
                let is_empty = self.feed.guards_against_empty() && object.size == 0;
                let rows = Some(StagedRows {
                    replaces,
                    is_empty,
                    bytes: object.size,
                    ..StagedRows::new(write_spec, format)
                });
                Ok(Marker {
                    staged: Some(staged),
                    rows,
                    ..self.marker(Outcome::Loaded { rows: None, bad_rows: None })
                })
            }
        }
    }
}
