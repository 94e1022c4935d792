//! `infer`: an entry of `schemas.yaml` for some sample files.
//!
//! The files are read twice: once to survey them, and once more under the printed entry, so that
//! an entry is never offered that its own samples do not load under.

mod entry;
mod name;
#[cfg(test)]
mod tests;

use std::io::{self, Read, Seek};

use jiff::Timestamp;

use self::entry::Entry;
use crate::config::{self, Config, Table, Tolerance};
use crate::convert::survey::{Findings, Survey};
use crate::convert::{self, Converter, Nowhere, Options, Origin, Summary};
use crate::schema::TableId;

/// Stands for a file that has no name, such as standard input.
pub const UNNAMED: &str = "-";

/// What to infer a table from.
#[derive(Debug, Default)]
pub struct Request {
    /// The files' paths.
    pub files: Vec<String>,
    /// Taken from the files' names if absent.
    pub name: Option<String>,
    /// Detected if absent.
    pub records_at: Option<Vec<String>>,
}

#[derive(Debug)]
pub struct Inferred {
    /// The entry, ready to append.
    pub yaml: String,
    /// What the converter says of the files under it.
    pub notes: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no table name can be taken from the file's name; give one with --name")]
    Nameless,
    #[error("{name:?} is not a legal table name: {rule}")]
    IllegalName { name: String, rule: String },
    #[error("{file}")]
    File { file: String, source: convert::Error },
    #[error("there are no records with keys to infer columns from")]
    NoRecords,
    #[error("{file} has no row that can be read:\n{errors}")]
    NoGoodRows { file: String, errors: String },
    #[error("the files give no valid entry: {0}")]
    Invalid(String),
}

/// `open` gives the content of one of the request's files, from its start.
pub fn infer<R: Read + Seek + Send>(
    request: &Request,
    open: impl Fn(&str) -> io::Result<R>,
) -> Result<Inferred, Error> {
    let name = request.name.clone().or_else(|| name::of_table(&request.files)).ok_or(Error::Nameless)?;
    config::names::check_table(&name).map_err(|rule| Error::IllegalName { name: name.clone(), rule })?;
    let samples = Samples { files: &request.files, open };
    let mut entry = Entry::new(samples.survey(&name, request.records_at.clone())?);

    let (config, mut table) = parse(&entry)?;
    let named = request.files.iter().filter(|file| *file != UNNAMED);
    if named.clone().any(|file| config.route(file).is_empty()) {
        entry.globs = name::globs(named);
    }
    table.max_bad_rows = Tolerance::All;
    let converter = Converter::new(&table).map_err(|error| Error::Invalid(error.to_string()))?;
    let mut notes = Vec::new();
    for file in &request.files {
        let summary = samples.convert(&converter, file)?;
        let errors: Vec<_> = summary.errors.iter().map(ToString::to_string).collect();
        if summary.rows == 0 && summary.bad_rows > 0 {
            return Err(Error::NoGoodRows { file: file.clone(), errors: errors.join("\n") });
        }
        entry.bad_rows = entry.bad_rows.max(summary.bad_rows);
        notes.extend(summary.notes.iter().chain(&errors).map(|note| format!("{file}: {note}")));
    }
    Ok(Inferred { yaml: entry.to_string(), notes })
}

/// The entry as it reads from its text.
fn parse(entry: &Entry) -> Result<(Config, Table), Error> {
    let parsed = Config::parse("the entry", entry.to_string().as_bytes(), "samples", &mut |_| {
        Err(io::ErrorKind::NotFound.into())
    });
    let config = parsed.map_err(|error| Error::Invalid(error.to_string()))?;
    let table = config.tables()[0].clone();
    Ok((config, table))
}

struct Samples<'a, F> {
    files: &'a [String],
    open: F,
}

impl<R: Read + Seek + Send, F: Fn(&str) -> io::Result<R>> Samples<'_, F> {
    fn read<T>(
        &self,
        file: &str,
        read: impl FnOnce(&mut R) -> Result<T, convert::Error>,
    ) -> Result<T, Error> {
        let result =
            (self.open)(file).map_err(convert::Error::Read).and_then(|mut content| read(&mut content));
        result.map_err(|source| Error::File { file: file.to_owned(), source })
    }

    fn survey(&self, name: &str, records_at: Option<Vec<String>>) -> Result<Findings, Error> {
        let is_guess = records_at.is_none();
        let mut survey = Survey::new(TableId::new("", name), records_at);
        match self.files.iter().try_for_each(|file| self.read(file, |content| survey.add(content))) {
            Ok(()) => survey.finish().ok_or(Error::NoRecords),
            // The first object looked like an envelope, but a later one may have no such array.
            Err(error) if is_guess && !survey.records_at().is_empty() => {
                self.survey(name, Some(Vec::new())).or(Err(error))
            }
            Err(error) => Err(error),
        }
    }

    fn convert(&self, converter: &Converter, file: &str) -> Result<Summary, Error> {
        let time = Timestamp::UNIX_EPOCH;
        let origin =
            Origin { name: file.to_owned(), url: file.to_owned(), generation: 0, created: time, now: time };
        self.read(file, |content| converter.run(content, &origin, &Options::default(), &mut Nowhere))
    }
}
