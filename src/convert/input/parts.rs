//! Opens a file, whatever is around its rows, as one or more texts.

use std::io::Read;

use super::compression::{self, Meter};
use super::workbook::{self, Sheet};
use super::{Bytes, Text, Tracker, archive, refuse};
use crate::config::{CsvOptions, Format, Table};
use crate::convert::Error;
use crate::convert::error::{Unit, printable};
use crate::convert::native::{self, FileSchema};

/// What a file is opened for.
#[derive(Clone, Copy)]
pub enum Goal<'a> {
    /// Its rows; with its schema if that has been read before, and a tracker if checkpoints are made.
    Rows(Option<&'a FileSchema>, Option<&'a Tracker>),
    /// Its columns. Of a file that states them, no rows are read.
    Columns,
    /// Its rows, with no regard to the table's format.
    Survey,
}

/// One text of a file: all of it, one of an archive's files, or what its rows were rewritten as.
pub struct Part<'a> {
    pub text: Text<'a>,
    pub member: Option<&'a str>,
    pub source: Source,
}

pub enum Source {
    Text,
    /// The text is CSV, with a line for each row of the sheet.
    Sheet(Sheet),
    /// The text is JSON, with a line for each record.
    Native(FileSchema),
}

impl Source {
    pub fn unit(&self) -> Unit {
        match self {
            Self::Text => Unit::Line,
            Self::Sheet(_) => Unit::Row,
            Self::Native(_) => Unit::Record,
        }
    }

    /// How to read the text as CSV, given the table's `options`.
    pub fn csv_options(&self, options: &CsvOptions) -> CsvOptions {
        if matches!(self, Self::Sheet(_)) { workbook::csv_options(options) } else { options.clone() }
    }
}

/// Calls `visit` with each part of a file, in order. Its errors are told which part they are in.
pub fn each_part(
    input: &mut (dyn Read + Send),
    table: &Table,
    goal: Goal<'_>,
    mut visit: impl FnMut(Part<'_>) -> Result<(), Error>,
) -> Result<(), Error> {
    let mut meter = Meter::default();
    let mut bytes = meter.stored(input);
    if let Goal::Rows(_, Some(tracker)) = goal {
        bytes = tracker.watch(bytes, &mut meter)?;
    }
    Opener { table, goal, visit: &mut visit }.open(bytes, meter, None)
}

/// The paths of an archive's files, without those that archivers add; none for any other file.
pub fn list_members(input: &mut (dyn Read + Send)) -> Result<Vec<String>, Error> {
    let (mut meter, mut paths) = (Meter::default(), Vec::new());
    let (head, bytes) = compression::unpack(meter.stored(input), &mut meter)?;
    let mut note = |path: &str, _: Bytes<'_>| {
        paths.extend((!archive::is_clutter(path)).then(|| path.to_owned()));
        Ok(())
    };
    if archive::is_tar(&head) {
        archive::each_in_tar(bytes, &mut note)?;
    } else if archive::is_zip(&head)
        && let mut zip = archive::open_zip(bytes)?
        && workbook::kind_of(&zip)?.is_none()
    {
        archive::each_in_zip(&mut zip, &meter.deeper()?, &mut note)?;
    }
    Ok(paths)
}

struct Opener<'a> {
    table: &'a Table,
    goal: Goal<'a>,
    visit: &'a mut dyn FnMut(Part<'_>) -> Result<(), Error>,
}

impl Opener<'_> {
    fn open(&mut self, bytes: Bytes<'_>, mut meter: Meter, member: Option<&str>) -> Result<(), Error> {
        let depth = meter.depth();
        let (head, bytes) = compression::unpack(bytes, &mut meter)?;
        let (table, goal) = (self.table, self.goal);
        if let Some(format) = native::format_of(&head) {
            self.expect(format)?;
            let (schema, text) = native::open(format, bytes, table, goal, member.is_some())?;
            let is_packed = member.is_some() || meter.depth() > 0;
            self.show(text, member, Source::Native(FileSchema { is_packed, ..schema }))
        } else if workbook::is_compound_file(&head) {
            self.expect(Format::Csv)?;
            workbook::read_xls(bytes, table, goal, &mut |text, sheet| {
                self.show(text, member, Source::Sheet(sheet))
            })
        } else if archive::is_zip(&head) {
            let (mut zip, meter) = (archive::open_zip(bytes)?, meter.deeper()?);
            let Some(kind) = workbook::kind_of(&zip)? else {
                return self.unpack(member, &meter, |visit| archive::each_in_zip(&mut zip, &meter, visit));
            };
            self.expect(Format::Csv)?;
            workbook::read_zipped(kind, zip, &meter, table, goal, &mut |text, sheet| {
                self.show(text, member, Source::Sheet(sheet))
            })
        } else if archive::is_tar(&head) {
            self.unpack(member, &meter, |visit| archive::each_in_tar(bytes, visit))
        } else if let Some(what) = unreadable_format(&head) {
            Err(refuse(format!("the file is {what}")))
        } else if table.format.is_native() && !head.is_empty() {
            Err(refuse(format!("the file is not {}; check `format`", native::name_of(table.format))))
        } else if let (Goal::Rows(_, Some(tracker)), None, true) = (goal, member, meter.depth() == depth) {
            self.show(Text::tracked(bytes, table.encoding, tracker)?, None, Source::Text)
        } else {
            self.show(Text::decode(bytes, table.encoding)?, member, Source::Text)
        }
    }

    fn show(&mut self, text: Text<'_>, member: Option<&str>, source: Source) -> Result<(), Error> {
        let unit = source.unit();
        (self.visit)(Part { text, member, source }).map_err(|error| error.located(member, unit))
    }

    /// Checks that the table reads files of `format`.
    fn expect(&self, format: Format) -> Result<(), Error> {
        let (what, word) = match format {
            _ if format == self.table.format || matches!(self.goal, Goal::Survey) => return Ok(()),
            Format::Csv => ("a workbook", "EXCEL".to_owned()),
            _ => (native::name_of(format), native::name_of(format).to_uppercase()),
        };
        Err(refuse(format!("the file is {what}; set `format: {word}`")))
    }

    /// Opens the wanted files of an archive, which `each` goes through.
    fn unpack(
        &mut self,
        outer: Option<&str>,
        meter: &Meter,
        each: impl FnOnce(&mut archive::Visit<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        if outer.is_some() {
            return Err(refuse(
                "the file is an archive inside an archive; unpack it, or leave it out with `members`",
            ));
        }
        let (mut opened, mut left_out) = (0, None);
        each(&mut |path, content| {
            if archive::is_clutter(path) {
                return Ok(());
            } else if self.table.members.as_ref().is_some_and(|wanted| !wanted.is_match(path)) {
                left_out.get_or_insert_with(|| printable(path.as_bytes()));
                return Ok(());
            }
            opened += 1;
            self.open(content, meter.clone(), Some(path))
                .map_err(|error| error.located(Some(path), Unit::Line))
        })?;
        match left_out {
            Some(path) if opened == 0 => {
                Err(refuse(format!("`members` matches none of the archive's files, such as {path}")))
            }
            _ => Ok(()),
        }
    }
}

/// What a file is that cannot be read, and what to do about it.
fn unreadable_format(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [b'7', b'z', 0xBC, 0xAF, ..] => "a 7z archive; use zip, or tar with gzip or zstd",
        [b'R', b'a', b'r', b'!', 0x1A, ..] => "a RAR archive; use zip, or tar with gzip or zstd",
        [0x04, 0x22, 0x4D, 0x18, ..] => "compressed with LZ4; use gzip or zstd",
        [b'%', b'P', b'D', b'F', b'-', ..] => "a PDF document; upload CSV or JSON",
        [b'O', b'R', b'C', 0..=0x08 | 0x11, ..] => "ORC, which only BigQuery reads; set `format: ORC`",
        _ if head.starts_with(b"SQLite format 3\0") => "an SQLite database; export its table as CSV",
        _ if head.starts_with(b"ARROW1\0") => "in Arrow's format; save it as Parquet",
        _ => return None,
    })
}
