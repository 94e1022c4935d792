//! The results of queries, kept in files so that they stay the same from page to page.
//!
//! A file has a line for each row, then a line that describes them, and last that line's offset.

use std::fs::{self, File};
use std::io::{self, BufRead as _, BufReader, BufWriter, Read as _, Seek as _, SeekFrom, Write as _};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::warehouse::sqlite::invalid;
use crate::warehouse::{Error, ErrorKind, JobRef, Page, Position, RESULT_LIFE, Result, Row, Summary, value};

const FORMAT: u32 = 1;

/// A page ends after the row that takes it beyond this.
const PAGE_BYTES: u64 = 4 << 20;

/// The offset at the end is padded to this many digits.
const OFFSET_DIGITS: usize = 20;

#[derive(Serialize, Deserialize)]
struct Trailer {
    format: u32,
    summary: Summary,
}

/// A result that is being written.
pub struct Spool<'a>(BufWriter<&'a File>);

impl<'a> Spool<'a> {
    pub fn new(file: &'a File) -> Self {
        Self(BufWriter::with_capacity(1 << 16, file))
    }

    pub fn push(&mut self, line: &impl Serialize) -> Result<()> {
        serde_json::to_writer(&mut self.0, line).map_err(|cause| unusable(cause.into()))?;
        self.0.write_all(b"\n").map_err(unusable)
    }

    pub fn finish(mut self, summary: Summary) -> Result<()> {
        let offset = self.0.stream_position().map_err(unusable)?;
        self.push(&Trailer { format: FORMAT, summary })?;
        write!(self.0, "{offset:OFFSET_DIGITS$}").and_then(|()| self.0.flush()).map_err(unusable)
    }
}

pub fn page(file: &File, at: &Position, size: u32) -> Result<Page> {
    let mut file = BufReader::with_capacity(1 << 16, file);
    let (end, Trailer { format, summary }) = trailer(&mut file).map_err(unusable)?;
    if format > FORMAT {
        return Err(invalid(format!(
            "the result has format {format}, and this bqloader knows {FORMAT}; upgrade bqloader"
        )));
    }
    let (lines, offset) = lines(&mut file, at, size, end).map_err(unusable)?;
    let row = |line: Vec<u8>| -> Result<Row> {
        value::read_row(&line).ok_or_else(|| invalid("the result's file is damaged"))
    };
    Ok(Page {
        summary,
        rows: Box::new(lines.into_iter().map(row)),
        next: (offset < end).then(|| offset.to_string()),
    })
}

fn trailer(file: &mut BufReader<&File>) -> io::Result<(u64, Trailer)> {
    let mut text = String::new();
    file.seek(SeekFrom::End(-(OFFSET_DIGITS as i64)))?;
    file.read_to_string(&mut text)?;
    let offset = file.seek(SeekFrom::Start(text.trim_start().parse().map_err(io::Error::other)?))?;
    text.clear();
    file.read_line(&mut text)?;
    Ok((offset, serde_json::from_str(&text)?))
}

/// The lines of a page, and the offset after them.
fn lines(file: &mut BufReader<&File>, at: &Position, size: u32, end: u64) -> io::Result<(Vec<Vec<u8>>, u64)> {
    let known = at.token.as_ref().and_then(|offset| offset.parse().ok());
    let mut offset = file.seek(SeekFrom::Start(known.unwrap_or(0)))?;
    let mut unskipped = if known.is_some() { 0 } else { at.row };
    while unskipped > 0 && offset < end {
        offset += file.skip_until(b'\n')? as u64;
        unskipped -= 1;
    }
    let (mut lines, limit) = (Vec::new(), end.min(offset + PAGE_BYTES));
    while lines.len() < size as usize && offset < limit {
        let mut line = Vec::new();
        offset += file.read_until(b'\n', &mut line)? as u64;
        lines.push(line);
    }
    Ok((lines, offset))
}

/// The folder of the results that outlive their process.
pub struct ResultFolder(PathBuf);

impl ResultFolder {
    pub fn beside(database: &Path) -> Self {
        Self(database.with_file_name("results"))
    }

    /// `None` if there is no such result, or it has expired.
    pub fn open(&self, job: &str) -> Result<Option<File>> {
        let path = self.path(job)?;
        if !path.exists() || has_expired(&path) {
            return Ok(None);
        }
        File::open(path).map(Some).map_err(unusable)
    }

    /// Keeps what `write` writes, once it is whole, and clears expired results away.
    pub fn keep(&self, job: &str, write: impl FnOnce(&File) -> Result<()>) -> Result<()> {
        let path = self.path(job)?;
        fs::create_dir_all(&self.0).map_err(unusable)?;
        for entry in fs::read_dir(&self.0).map_err(unusable)?.flatten() {
            if has_expired(&entry.path()) {
                // Another process may have been quicker, and the next one will try again.
                fs::remove_file(entry.path()).ok();
            }
        }
        let file = tempfile::NamedTempFile::new_in(&self.0).map_err(unusable)?;
        write(file.as_file())?;
        file.as_file().sync_all().map_err(unusable)?;
        match file.persist_noclobber(path) {
            Err(failed) if failed.error.kind() != io::ErrorKind::AlreadyExists => Err(unusable(failed.error)),
            _ => Ok(()),
        }
    }

    fn path(&self, job: &str) -> Result<PathBuf> {
        if !job.parse().is_ok_and(|read: JobRef| read.id == job) {
            return Err(invalid(format!("{job:?} is not a job id")));
        }
        Ok(self.0.join(job))
    }
}

fn has_expired(path: &Path) -> bool {
    let written = fs::metadata(path).and_then(|file| file.modified());
    written.is_ok_and(|written| written.elapsed().is_ok_and(|age| age > RESULT_LIFE))
}

pub fn unusable(cause: io::Error) -> Error {
    Error::new(ErrorKind::Unavailable, "cannot use the file that holds the query's result").caused_by(cause)
}
