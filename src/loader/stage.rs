//! From an upload to staged rows, or to the outcome that there are none.

use std::sync::Arc;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::Instant;

use super::conversion::Converted;
use super::file_load::{Content, FileLoad};
use super::meter::FileMeter;
use super::permits::Permit;
use super::pipe::{self, StageError, StageResult};
use super::{Feed, Loader};
use crate::config::{Dedupe, Format, Table, Write};
use crate::convert::{self, FileSchema, Options};
use crate::ledger::{
    BadRows, Error, FileSet, LoadId, Marker, Outcome, PartsFolder, Result, StagedRows, ranges,
};
use crate::runtime::lock;
use crate::schema::TableId;
use crate::store::{self, ByteStream, ErrorKind, Object, Start};
use crate::warehouse::SourceFormat;

/// How much of a file is searched for the end of its first line.
const FIRST_LINE_BYTES: usize = 8 << 20;
/// How long a file may be slow before it gives way. That doubles each time, so that it ends at last.
const FIRST_PATIENCE: Duration = Duration::from_secs(10);

impl Loader {
    /// Waits until there is memory to read a file of `size` bytes.
    pub(super) async fn permit(&self, table: &TableId, size: u64) -> Permit<'_> {
        if size < self.sizes.large_file { &self.small_files } else { &self.large_files }.acquire(table).await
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
    /// Stages `content` for the attempt `id`.
    pub(super) async fn stage(&mut self, id: &LoadId, content: Content) -> Result<Marker> {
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
            Err(Error::Store(error)) if error.kind == ErrorKind::Invalid => {
                return Ok(self.marker(Outcome::Rejected { reason: error.to_string() }));
            }
            Err(error) => return Err(error),
        };
        let share = self.loader.meter.expect(object.size);
        (self.bytes, self.meter) = (Some(object.size), Arc::downgrade(&share));
        // Whatever the outcome, its marker takes with it the parts that any delivery has left.
        let folder = self.is_large(&object).then(|| PartsFolder::path_of(id));
        let reason = match self.stage_under_permit(id, &object, only.as_ref()).await {
            Ok(marker) => {
                return Ok(Marker { resets, folder: folder.filter(|_| !marker.parts.is_empty()), ..marker });
            }
            Err(StageError::Source(error)) if error.kind == ErrorKind::NotFound => {
                if self.archive.is_none()
                    && self.ledger.follow_ups().archived(&self.source.url, self.generation).await?.is_some()
                {
                    return Err(Error::Interrupted("the file was moved to the archive while it was read"));
                }
                return Ok(Marker { folder, ..self.marker(Outcome::Gone) });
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
        Ok(Marker { folder, ..self.marker(Outcome::Rejected { reason }) })
    }

    /// Starts again at the end of the queue if it is slow while others wait.
    async fn stage_under_permit(
        &mut self,
        id: &LoadId,
        object: &Object,
        only: Option<&BadRows>,
    ) -> StageResult<Marker> {
        let (loader, progress, mut patience) =
            (Arc::clone(&self.loader), Arc::clone(&self.progress), FIRST_PATIENCE);
        loop {
            let permit = loader.permit(&self.feed.table.id, object.size).await;
            let started = Instant::now();
            let staged = tokio::select! {
                biased;
                // Thousands of loads wait at once, and need no room for this step until they have a permit.
                staged = Box::pin(self.stage_object(id, object, only)) => Some(staged),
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
        let (config, owes_sql) =
            (Some(self.feed.revision.digest.clone()), self.feed.table.after_load.sql.is_some());
        Marker { config, owes_sql, set: self.task.set.clone(), ..Marker::without_rows(self.file(), outcome) }
    }

    pub(super) async fn download(&self, object: &Object) -> StageResult<ByteStream> {
        self.download_from(object, Start::BEGINNING).await
    }

    pub(super) async fn download_from(&self, object: &Object, start: Start) -> StageResult<ByteStream> {
        self.watch(self.store().open_from(object, start), start).await
    }

    async fn watch(
        &self,
        open: impl Future<Output = store::Result<ByteStream>>,
        start: Start,
    ) -> StageResult<ByteStream> {
        let input = self.progress.download(open).await;
        Ok(FileMeter::watch(self.meter.clone(), start.offset, input.map_err(StageError::Source)?))
    }

    /// Like [`Self::download`], and works out the checksum if that is wanted.
    pub(super) async fn open(&self, object: &Object) -> StageResult<ByteStream> {
        let shared = lock(&self.shared_download)
            .take()
            .filter(|_| self.archive.is_none() && object.generation == self.generation);
        let input = match shared {
            Some(reader) => {
                let input = reader.open(Arc::clone(self.store()), object.clone());
                self.watch(async { Ok(input) }, Start::BEGINNING).await?
            }
            None => self.download(object).await?,
        };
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

    async fn stage_object(
        &mut self,
        id: &LoadId,
        object: &Object,
        only: Option<&BadRows>,
    ) -> StageResult<Marker> {
        let table = &self.feed.table;
        let replaces = table.check_name(&self.source.name).map_err(StageError::Rejected)?;
        let schema = self.file_schema(object).await?;
        if only.is_none()
            && let Some(format) = self.unread_format(object, schema.as_ref()).await?
        {
            return self.stage_copy(object, format, replaces).await;
        }
        let options = Options {
            threads: if self.is_large(object) { self.loader.runtime.cores() } else { 1 },
            only: match only {
                Some(bad_rows) => Some(Arc::new(self.extents(bad_rows).await?)),
                None => None,
            },
            merge_order: matches!(table.write, Write::Merge(_)),
            schema,
            resumable: None,
            chunk_bytes: self.loader.sizes.chunk,
        };
        let feed = self.loader.adapted(&self.feed).await?;
        match self.stage_rows(id, &feed, object, &options, replaces.clone()).await {
            Err(StageError::NewFields) => {
                let narrow = Arc::clone(&feed);
                let input = self.download(object).await?;
                let wide =
                    pipe::read(&self.loader.runtime, input, move |file| convert::extend(&narrow.table, file));
                let feed = variant(&self.feed, wide.await?)?;
                self.stage_rows(id, &feed, object, &options, replaces).await
            }
            staged => staged,
        }
    }

    async fn stage_rows(
        &mut self,
        id: &LoadId,
        feed: &Arc<Feed>,
        object: &Object,
        options: &Options,
        replaces: Option<String>,
    ) -> StageResult<Marker> {
        let write_spec = self.ledger.prepare(feed.write_spec()).await?;
        let Converted { summary, staged, parts, format } =
            self.convert(id, feed, object, options.clone()).await?;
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
            ..StagedRows::new(write_spec, format)
        };
        let outcome = Outcome::Loaded { rows: Some(summary.rows), bad_rows, left_out: summary.left_out };
        Ok(Marker { staged: Some(staged), parts, rows: needs_job.then_some(rows), ..self.marker(outcome) })
    }

    /// What a Parquet or Avro file says of its columns.
    async fn file_schema(&self, object: &Object) -> StageResult<Option<FileSchema>> {
        if !matches!(self.feed.table.format, Format::Parquet | Format::Avro) {
            return Ok(None);
        }
        let mut input = self.download(object).await?;
        if let Some(offset) = object.size.checked_sub(FileSchema::END_BYTES).filter(|&offset| offset > 0) {
            let first = store::take(input, FileSchema::START_BYTES).try_collect::<Vec<_>>().await;
            let first = first.map_err(StageError::Source)?.concat();
            input = if FileSchema::is_at_end(&first) {
                let end = self.download_from(object, Start { offset, crc32c: None }).await?;
                stream::iter([Ok(first.into())]).chain(end).boxed()
            } else {
                self.download(object).await?
            };
        }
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
                // A snapshot's other files are staged in gzip, which cannot share a job with plain text.
                let direct = table.direct_above.is_some_and(|size| object.size > size)
                    && self.is_copyable()
                    && !self.task.set.as_ref().is_some_and(FileSet::is_snapshot);
                return Ok((direct && self.starts_as_ndjson(object).await?).then_some(SourceFormat::Ndjson));
            }
        };
        Ok((reads(format) && schema.is_some_and(|schema| schema.loads_unconverted(table))).then_some(format))
    }

    /// Whether both the file and the state are in Cloud Storage, which can copy between buckets.
    fn is_copyable(&self) -> bool {
        self.store().is_in_cloud() && self.ledger.store().is_in_cloud()
    }

    /// Whether the file's first line is one whole JSON object, as far as its first megabytes tell.
    async fn starts_as_ndjson(&self, object: &Object) -> StageResult<bool> {
        let mut input = self.download(object).await?;
        let mut start = Vec::new();
        while start.len() < FIRST_LINE_BYTES && !start.contains(&b'\n') {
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
            state.copy(&self.store().url(&object.name), object.generation, &name).await
        } else {
            state.upload(&name, self.open(object).await?).await
        };
        match copied {
            // Either end can be missing, and only a missing source is final.
            Err(error) if error.kind == ErrorKind::NotFound => {
                let source = self
                    .store()
                    .stat(&object.name, Some(object.generation))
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
                    ..self.marker(Outcome::Loaded { rows: None, bad_rows: None, left_out: 0 })
                })
            }
        }
    }
}
