//! Bytes to rows. No async and no network: a reader goes in, and NDJSON comes out.

mod bytes;
mod csv;
mod error;
mod extents;
mod input;
mod json;
mod limits;
mod memory;
mod names;
mod native;
mod pipeline;
mod plan;
mod position;
mod row;
pub mod survey;
#[cfg(test)]
pub mod tests;
mod value;
mod vector;
mod visit;

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::sync::Arc;

use jiff::Timestamp;

use self::csv::{CsvWorker, Guard, Head, Layout};
use self::error::{DataError, Unit};
pub use self::error::{LocatedError, Rejection};
pub use self::extents::Extents;
use self::input::{Goal, Part, Text, each_part};
use self::json::{ChangeRules, JsonWorker};
pub use self::native::FileSchema;
use self::pipeline::{Chunks, Tally};
use self::plan::Plan;
pub use self::position::Position;
use self::row::{FileFills, Fills};
pub use self::survey::extend;
use crate::config::{CsvOptions, Format, Shape, Table, Tolerance};

/// A chunk and its rows fit in a core's cache. Without threads, many files may be converted at once.
const CHUNK_BYTES: usize = 256 << 10;
const CHUNK_BYTES_ALONE: usize = 64 << 10;

/// A table's reading rules, compiled once and used for any number of files.
#[derive(Debug)]
pub struct Converter {
    plan: Plan,
    fills: Fills,
    /// Only for `envelope: debezium`.
    changes: Option<ChangeRules>,
}

impl Converter {
    /// Fails if a lookup file cannot be read.
    pub fn new(table: &Table) -> Result<Self, SetupError> {
        let plan = Plan::new(table)?;
        Ok(Self { fills: Fills::new(&plan)?, changes: ChangeRules::new(&plan)?, plan })
    }

    /// Converts one file. On an error, whatever `sink` got so far must be thrown away.
    pub fn run(
        &self,
        input: &mut (dyn Read + Send),
        origin: &Origin,
        options: &Options,
        sink: &mut (dyn Sink + Send),
    ) -> Result<Summary, Error> {
        let chunk_bytes = if options.threads > 1 { CHUNK_BYTES } else { CHUNK_BYTES_ALONE };
        self.run_in_chunks(input, origin, options, sink, chunk_bytes)
    }

    /// The result does not depend on `chunk_bytes`, which tests and the fuzzer vary.
    pub fn run_in_chunks(
        &self,
        input: &mut (dyn Read + Send),
        origin: &Origin,
        options: &Options,
        sink: &mut (dyn Sink + Send),
        chunk_bytes: usize,
    ) -> Result<Summary, Error> {
        let table = &self.plan.table;
        if table.format == Format::Orc {
            return Err(LocatedError::of_file(
                "only BigQuery itself reads ORC; load the file with --project",
            )
            .into());
        }
        let fills = FileFills::new(&self.plan, &self.fills, origin, options).map_err(DataError::anywhere)?;
        let tally =
            Tally::new(sink, if options.only.is_some() { Tolerance::All } else { table.max_bad_rows });
        let changes = self.changes.as_ref();
        let mut run = Run { fills, changes, options, chunk_bytes, tally, notes: Vec::new(), is_blank: true };
        each_part(input, table, Goal::Rows(options.schema.as_ref()), |part| run.part(part))?;
        let Run { tally, notes, is_blank, .. } = run;
        // A line of CSV without a record is one that the entry drops. In JSON, the records are elsewhere now.
        if table.format != Format::Csv
            && options.only.as_ref().is_some_and(|only| tally.retried() < only.len())
        {
            return Err(extents::misaligned(None).into());
        }
        Ok(Summary { notes, is_blank: is_blank && tally.records() == 0, ..tally.finish()? })
    }
}

/// The conversion of one file, which goes through its parts.
struct Run<'a, 's> {
    fills: FileFills<'a>,
    changes: Option<&'a ChangeRules>,
    options: &'a Options,
    chunk_bytes: usize,
    tally: Tally<'s>,
    notes: Vec<String>,
    is_blank: bool,
}

impl Run<'_, '_> {
    fn part(&mut self, Part { text, member, source }: Part<'_>) -> Result<(), Error> {
        let table = &self.fills.plan.table;
        let unit = if table.shape == Shape::Objects { source.unit() } else { Unit::Record };
        (self.fills.part.member, self.fills.part.unit) = (member.map(str::to_owned), unit);
        let chunks = match table.format {
            Format::Csv => self.csv(text, &source.csv_options(&table.csv)),
            _ => json::chunks(text, table, self.chunk_bytes).and_then(|mut chunks| {
                let new_worker = || JsonWorker::new(&self.fills, self.changes);
                pipeline::run(&mut chunks, self.options.threads, new_worker, &mut self.tally).map(|()| chunks)
            }),
        };
        let chunks = chunks.map_err(|error| error.located(member, unit))?;
        if let Some(encoding) = chunks.text.guessed_encoding() {
            let name = encoding.name();
            self.note(format!(
                "the file is not UTF-8, and was read as {name}; set `encoding` if that is wrong"
            ));
        }
        self.is_blank &= chunks.text.is_blank();
        self.fills.part.advance(chunks.end());
        Ok(())
    }

    fn csv<'t>(&mut self, mut text: Text<'t>, options: &CsvOptions) -> Result<Chunks<'t>, Error> {
        let plan = self.fills.plan;
        let head = Head::read(&mut text, plan, options)?;
        let layout = Layout::new(&head, plan, options, plan.table.unknown_fields)?;
        // In a retry, whatever the guard would find has been loaded already.
        let guard = Some(Guard { layout: &layout, plan, options, head: &head })
            .filter(|_| self.options.only.is_none());
        guard.as_ref().map_or(Ok(()), Guard::check_start)?;
        let mut chunks = layout.dialect.chunks(text, layout.start, self.chunk_bytes);
        pipeline::run(
            &mut chunks,
            self.options.threads,
            || CsvWorker::new(&self.fills, &layout),
            &mut self.tally,
        )?;
        guard.map_or(Ok(()), |guard| guard.check_end(chunks.tail()))?;
        layout.notes.into_iter().for_each(|note| self.note(note));
        Ok(chunks)
    }

    /// The files of an archive tend to give the same notes.
    fn note(&mut self, note: String) {
        const MOST_NOTES: usize = 20;
        if self.notes.len() < MOST_NOTES && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}

/// The file being converted.
#[derive(Clone, Debug)]
pub struct Origin {
    /// The object's name, from which path values are captured.
    pub name: String,
    /// The object as messages and rows name it.
    pub url: String,
    pub generation: u64,
    /// When the object was written; orders files in a merge.
    pub created: Timestamp,
    /// The load time.
    pub now: Timestamp,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Threads to convert on. With 0 or 1, none is started.
    pub threads: usize,
    /// Converts only the records that start within these earlier bad rows, and tolerates any number
    /// of bad ones. The file is rejected if a record lies only partly within them.
    pub only: Option<Arc<Extents>>,
    /// Adds [`MergeKeys::FILE_ORDER`](crate::schema::MergeKeys::FILE_ORDER) and
    /// [`MergeKeys::ROW_ORDER`](crate::schema::MergeKeys::ROW_ORDER) to every row.
    pub merge_order: bool,
    /// What [`FileSchema::read`] found in this very file. Without it, Parquet goes through a temporary file.
    pub schema: Option<FileSchema>,
}

/// Takes a conversion's output, in the file's order. Each call brings whole lines of NDJSON.
pub trait Sink {
    fn rows(&mut self, lines: &[u8]) -> io::Result<()>;
    /// Rows of [`rejects_fields`](crate::config::rejects_fields); `line` and `line_offset` are
    /// the record's [`Position`]. [`Extents::of_bad_rows`] reads them back.
    fn bad_rows(&mut self, lines: &[u8]) -> io::Result<()>;
}

/// What a file that loads came to.
#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub rows: u64,
    pub bad_rows: u64,
    /// Whether the file says nothing at all, where `[]` or a header alone says that there are no rows.
    pub is_blank: bool,
    /// The first few bad rows.
    pub errors: Vec<LocatedError>,
    /// What was detected and is worth telling, such as a legacy code page.
    pub notes: Vec<String>,
    /// A number for each partition that the rows fall into; empty unless a column partitions the table.
    /// A file with more partitions than one job may write to is rejected.
    pub partitions: BTreeSet<i64>,
}

impl Summary {
    /// Whether the file looks like what a failed export leaves: nothing at all, or only bad rows.
    pub fn looks_failed(&self) -> bool {
        self.rows == 0 && (self.is_blank || self.bad_rows > 0)
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Rejected(Rejection),
    /// Only under `unknown_fields: add`: call [`extend`] and convert again.
    #[error("the file has keys that the table has no column for")]
    NewFields,
    /// The reader itself failed, which says nothing about the file.
    #[error("cannot read the file")]
    Read(#[source] io::Error),
    #[error("cannot write the rows")]
    Write(#[source] io::Error),
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct SetupError(String);
