//! Bytes to rows. No async and no network: a reader goes in, and NDJSON comes out.

mod bytes;
mod csv;
mod error;
mod extents;
mod input;
mod json;
mod limits;
mod names;
mod pipeline;
mod plan;
mod position;
mod row;
pub mod survey;
#[cfg(test)]
mod tests;
mod value;
mod vector;
mod visit;

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::sync::Arc;

use jiff::Timestamp;

use self::csv::{CsvWorker, Head, Layout};
use self::error::DataError;
pub use self::error::{LocatedError, Rejection};
pub use self::extents::Extents;
use self::input::Text;
use self::json::{ChangeRules, JsonWorker};
use self::pipeline::Tally;
use self::plan::Plan;
pub use self::position::Position;
use self::row::{FileFills, Fills};
pub use self::survey::extend;
pub use self::visit::Nowhere;
use crate::config::{Format, Table, Tolerance};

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
        if table.format.is_native() {
            return Err(LocatedError::of_file("only BigQuery itself reads Parquet, Avro and ORC").into());
        }
        let fills = FileFills::new(&self.plan, &self.fills, origin, options).map_err(DataError::anywhere)?;
        let mut text = Text::open(input, table.encoding)?;
        let mut tally =
            Tally::new(sink, if options.only.is_some() { Tolerance::All } else { table.max_bad_rows });
        let (chunks, mut notes) = if table.format == Format::Csv {
            let layout = Layout::new(&Head::read(&mut text, &self.plan)?, &self.plan)?;
            let mut chunks = layout.dialect.chunks(text, layout.start, chunk_bytes);
            pipeline::run(&mut chunks, options.threads, || CsvWorker::new(&fills, &layout), &mut tally)?;
            (chunks, layout.notes)
        } else {
            let mut chunks = json::chunks(text, chunk_bytes);
            let new_worker = || JsonWorker::new(&fills, self.changes.as_ref());
            pipeline::run(&mut chunks, options.threads, new_worker, &mut tally)?;
            // A line of CSV without a record is one that the entry drops. In JSON, the records are elsewhere now.
            if options.only.as_ref().is_some_and(|only| tally.retried() < only.len()) {
                return Err(extents::misaligned(None).into());
            }
            (chunks, Vec::new())
        };
        if let Some(encoding) = chunks.text.guessed_encoding() {
            notes.push(format!(
                "the file is not UTF-8, and was read as {}; set `encoding` if that is wrong",
                encoding.name()
            ));
        }
        let is_blank = tally.records() == 0 && chunks.text.is_blank();
        Ok(Summary { notes, is_blank, ..tally.finish()? })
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
