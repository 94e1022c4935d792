//! A stream's records, gathered in a file for the loader.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use jiff::Timestamp;
use serde::Deserialize;
use tokio::time::Instant;

use crate::config::{Table, Tolerance};
use crate::convert::{Converter, Options, Origin, Sink};
use crate::singer::{Error, Result};

const BUFFER_SIZE: usize = 64 << 10;

#[derive(Debug)]
pub struct RecordFile {
    pub path: PathBuf,
    pub begun: Instant,
    pub first_line: u64,
    /// The input's line for each of the file's.
    pub lines: Vec<u64>,
    /// The end of the file, not yet written.
    pub buffer: Vec<u8>,
}

/// A record that the converter refuses.
#[derive(Debug, Deserialize)]
pub struct BadRecord {
    pub line: u64,
    pub column: Option<String>,
    pub reason: String,
}

impl RecordFile {
    pub fn new(folder: &Path, first_line: u64) -> Self {
        let path = folder.join(format!("from-line-{first_line}.ndjson"));
        Self { path, begun: Instant::now(), first_line, lines: Vec::new(), buffer: Vec::new() }
    }

    /// Counts the record that was just written to the buffer.
    pub fn added(&mut self, line: u64) -> Result<()> {
        self.lines.push(line);
        if self.buffer.len() < BUFFER_SIZE { Ok(()) } else { self.save() }
    }

    /// The file is not kept open, since a tap can have more streams than a process may have files.
    pub fn save(&mut self) -> Result<()> {
        let file = File::options().create(true).append(true).open(&self.path);
        let saved = file.and_then(|mut file| file.write_all(&self.buffer));
        self.buffer.clear();
        saved.map_err(|cause| Error::Io("keep a batch in the temporary folder (TMPDIR)", cause))
    }

    /// The first record that `table` cannot take, with its line in the input. The loader's own
    /// account names lines of the batch's file, which mean nothing to the user.
    pub fn first_bad_record(&self, table: &Table) -> Option<BadRecord> {
        let tolerant = Table { max_bad_rows: Tolerance::All, ..table.clone() };
        let (name, now) = (self.path.display().to_string(), Timestamp::now());
        let origin = Origin { url: name.clone(), name, generation: 0, created: now, now };
        let (mut file, mut first) = (File::open(&self.path).ok()?, FirstBad(None));
        // The run is meant to fail: the sink stops it at the first bad record.
        let _ = Converter::new(&tolerant).ok()?.run(&mut file, &origin, &Options::default(), &mut first);
        let mut bad = first.0?;
        // The converter's last advice may be a key of schemas.yaml, which a stream has none of.
        if let Some(advice) = bad.reason.rfind(", or ").filter(|_| bad.reason.ends_with('`')) {
            bad.reason.truncate(advice);
        }
        Some(BadRecord { line: *self.lines.get(usize::try_from(bad.line).ok()?.checked_sub(1)?)?, ..bad })
    }
}

struct FirstBad(Option<BadRecord>);

impl Sink for FirstBad {
    fn rows(&mut self, _: &[u8]) -> io::Result<()> {
        Ok(())
    }

    fn bad_rows(&mut self, lines: &[u8]) -> io::Result<()> {
        self.0 = serde_json::Deserializer::from_slice(lines).into_iter().next().transpose()?;
        if self.0.is_some() { Err(io::ErrorKind::Other.into()) } else { Ok(()) }
    }
}
