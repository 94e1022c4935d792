//! From an upload to staged rows, or to the verdict that there are none.

use std::sync::Arc;

use futures::TryStreamExt;
use tokio::sync::SemaphorePermit;
use tokio::time::Instant;

use super::pipe::{self, Staged, Stop};
use super::trip::{Content, Trip};
use super::{Feed, Loader};
use crate::config::{Format, Table, Write};
use crate::convert::{self, FileSchema, Options, Origin, Summary};
use crate::ledger::{Cargo, Error, Marker, Outcome, Refused, Result, ranges};
use crate::runtime;
use crate::store::{self, ErrorKind, Object};
use crate::warehouse::SourceFormat;

/// The size from which a file is converted on every core.
const LARGE_FILE: u64 = 8 << 20;

impl Loader {
    /// Waits until there is memory to read a file of `size` bytes.
    pub(super) async fn turn(&self, size: u64) -> Option<SemaphorePermit<'_>> {
        if size < LARGE_FILE { &self.small_files } else { &self.large_files }.acquire().await.ok()
    }
}

impl Trip {
    pub(super) async fn stage(&mut self, content: Content<'_>) -> Result<Marker> {
        let only = match content {
            Content::File => None,
            Content::Only(refused) => Some(refused),
            Content::BadRows(receipt) => return self.stage_bad_rows(receipt).await,
            Content::SameAs(shared) => return Ok(self.unread(Outcome::SameAs(shared.clone()))),
        };
        let object = match self.object().await {
            Ok(Some(object)) => object,
            Ok(None) => return Ok(self.unread(Outcome::Gone)),
            Err(error) if error.kind == ErrorKind::Invalid => {
                return Ok(self.unread(Outcome::Rejected { reason: error.to_string() }));
            }
            Err(error) => return Err(error.into()),
        };
        let loader = Arc::clone(&self.loader);
        let _turn = loader.turn(object.size).await;
        let started = Instant::now();
        let staged = self.stage_object(&object, only).await;
        self.bytes = Some(object.size);
        self.staging_took += started.elapsed();
        let reason = match staged {
            Ok(marker) => return Ok(marker),
            Err(Stop::Source(error)) if error.kind == ErrorKind::NotFound => {
                return Ok(self.unread(Outcome::Gone));
            }
            // Such as an object that is encrypted with a key of the uploader's own.
            Err(Stop::Source(error)) if error.kind == ErrorKind::Invalid => error.to_string(),
            Err(Stop::Source(error)) => return Err(error.into()),
            Err(Stop::Ledger(error)) => return Err(error),
            Err(Stop::NewFields) => {
                return Err(Error::Interrupted("the file's keys changed while it was read"));
            }
            Err(Stop::Rejected(reason)) => reason,
        };
        Ok(Marker::verdict(self.file(object.created), Outcome::Rejected { reason }))
    }

    /// The upload's metadata, unless it is gone.
    pub(super) async fn object(&self) -> store::Result<Option<Object>> {
        let _turn = self.loader.turn(0).await;
        let pinned = Some(self.generation).filter(|&generation| generation != 0);
        Ok(self.source.store.stat(&self.source.key, pinned).await?.filter(|_| pinned.is_some()))
    }

    async fn stage_object(&mut self, object: &Object, only: Option<&Refused>) -> Staged<Marker> {
        let table = &self.feed.table;
        let replaces = table.partition_of(&self.source.name).map_err(Stop::Rejected)?;
        let schema = self.file_schema(object).await?;
        if only.is_none()
            && let Some(format) = self.unread_format(object, schema.as_ref()).await?
        {
            return self.stage_copy(object, format, replaces).await;
        }
        let options = Options {
            threads: if object.size < LARGE_FILE { 1 } else { runtime::cores() },
            only: match only {
                Some(refused) => Some(Arc::new(self.refused_positions(refused).await?)),
                None => None,
            },
            merge_order: matches!(table.write, Write::Merge(_)),
            schema,
        };
        let feed = self.adapted(&self.feed).await?;
        match self.stage_rows(&feed, object, &options, replaces.clone()).await {
            Err(Stop::NewFields) => {
                let narrow = Arc::clone(&feed);
                let input = self.source.store.open(object).await.map_err(Stop::Source)?;
                let wide =
                    pipe::read(&self.loader.runtime, input, move |file| convert::extend(&narrow.table, file));
                let feed = self.variant(wide.await?)?;
                self.stage_rows(&feed, object, &options, replaces).await
            }
            staged => staged,
        }
    }

    /// The feed, with the columns that only the live table knows of where its keys ask for that.
    async fn adapted(&self, feed: &Arc<Feed>) -> Result<Arc<Feed>> {
        if !feed.follows_live_table() {
            return Ok(Arc::clone(feed));
        }
        match self.loader.ledger.warehouse().table(&feed.table.id).await? {
            Some(live) => self.variant(feed.adapted_to(&live.spec.fields)),
            None => Ok(Arc::clone(feed)),
        }
    }

    fn variant(&self, table: Table) -> Result<Arc<Feed>> {
        let conflict = |error: convert::SetupError| Error::Conflict {
            table: self.feed.table.id.clone(),
            why: error.to_string(),
        };
        Feed::new(table, self.feed.budget).map_err(conflict)
    }

    fn origin(&self, object: &Object) -> Origin {
        Origin {
            name: self.source.name.clone(),
            url: self.source.url.clone(),
            generation: object.generation,
            created: object.created,
            now: self.loader.runtime.now(),
        }
    }

    async fn stage_rows(
        &mut self,
        feed: &Arc<Feed>,
        object: &Object,
        options: &Options,
        replaces: Option<String>,
    ) -> Staged<Marker> {
        let shape = self.ledger.prepare(feed.shape()).await?;
        let staged = self.loader.runtime.fresh_name();
        let input = self.source.store.open(object).await.map_err(Stop::Source)?;
        let (converting, origin, options) = (Arc::clone(feed), self.origin(object), options.clone());
        let convert = pipe::stage(&self.loader.runtime, input, &self.ledger, &staged, move |file, sink| {
            converting.converter.run(file, &origin, &options, sink)
        });
        let Summary { rows, bad_rows, errors, notes, partitions, .. } = convert.await?;
        self.notes.extend(notes);

        let first_problem = errors.first().map(ToString::to_string).unwrap_or_default();
        let refused = (bad_rows > 0).then(|| Refused { rows: bad_rows, kept: staged.clone(), first_problem });
        // A file without rows needs no job, unless it is to empty the table.
        let needs_job = rows > 0 || matches!(feed.table.write, Write::Replace { .. });
        let cargo = Cargo { shape, format: SourceFormat::Ndjson, replaces, partitions: ranges(partitions) };
        Ok(Marker {
            file: self.file(object.created),
            outcome: Outcome::Loaded { rows: Some(rows), refused },
            staged: Some(staged),
            cargo: needs_job.then_some(cargo),
        })
    }

    /// What a Parquet or Avro file says of its columns.
    async fn file_schema(&self, object: &Object) -> Staged<Option<FileSchema>> {
        if !matches!(self.feed.table.format, Format::Parquet | Format::Avro) {
            return Ok(None);
        }
        let (feed, input) =
            (Arc::clone(&self.feed), self.source.store.open(object).await.map_err(Stop::Source)?);
        pipe::read(&self.loader.runtime, input, move |file| FileSchema::read(&feed.table, file)).await
    }

    /// The format in which the warehouse reads the file itself, if the converter is to be bypassed.
    async fn unread_format(
        &self,
        object: &Object,
        schema: Option<&FileSchema>,
    ) -> Staged<Option<SourceFormat>> {
        let table = &self.feed.table;
        let reads = |format| self.loader.ledger.warehouse().reads(format);
        let format = match table.format {
            Format::Parquet => SourceFormat::Parquet,
            Format::Avro => SourceFormat::Avro,
            Format::Orc if reads(SourceFormat::Orc) => return Ok(Some(SourceFormat::Orc)),
            Format::Orc => {
                let why = "the local back end cannot read ORC files; load them into BigQuery with --project";
                return Err(Stop::Rejected(why.into()));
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
    async fn starts_as_ndjson(&self, object: &Object) -> Staged<bool> {
        let mut input = self.source.store.open(object).await.map_err(Stop::Source)?;
        let mut start = Vec::new();
        while start.len() < LARGE_FILE as usize && !start.contains(&b'\n') {
            let Some(chunk) = input.try_next().await.map_err(Stop::Source)? else { break };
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
    ) -> Staged<Marker> {
        let shape = self.ledger.prepare(self.feed.shape()).await?;
        let staged = self.loader.runtime.fresh_name();
        let (state, name) = (self.ledger.store(), self.ledger.rows_name(&staged));
        let copied = if self.is_copyable() {
            state.copy(&self.source.store.url(&self.source.key), object.generation, &name).await
        } else {
            state.upload(&name, self.source.store.open(object).await.map_err(Stop::Source)?).await
        };
        match copied {
            // Either end can be missing, and only a missing source is final.
            Err(error) if error.kind == ErrorKind::NotFound => {
                let source = self
                    .source
                    .store
                    .stat(&self.source.key, Some(object.generation))
                    .await
                    .map_err(Stop::Source)?;
                Err(if source.is_none() { Stop::Source(error) } else { Stop::Ledger(error.into()) })
            }
            Err(error) => Err(Stop::Ledger(error.into())),
            Ok(()) => Ok(Marker {
                file: self.file(object.created),
                outcome: Outcome::Loaded { rows: None, refused: None },
                staged: Some(staged),
                cargo: Some(Cargo { shape, format, replaces, partitions: Vec::new() }),
            }),
        }
    }
}
