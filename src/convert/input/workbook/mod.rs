//! Excel and OpenDocument workbooks. One sheet is rewritten as CSV, and then read like any other.

mod cells;
mod size;

use std::io::Cursor;

use calamine::{Data, DataRef, Ods, Reader, SheetType, SheetVisible, Sheets, Xls, XlsOptions, Xlsb, Xlsx};
use encoding_rs::UTF_8;

use self::cells::{Cell, SheetWriter};
use super::archive::Zip;
use super::compression::Meter;
use super::{Bytes, Goal, Text, generated, read_whole, refuse};
use crate::config::{CsvOptions, Table};
use crate::convert::Error;
use crate::convert::error::quoted;
use crate::convert::limits::{WORKBOOK_BYTES, WORKBOOK_CELLS};
use crate::convert::memory::Reservation;

/// A sheet is measured by this many of its first cells.
const SAMPLE_CELLS: usize = 10_000;

/// What the decoder may take for a workbook that is within the limits, however small it is as stored.
const OPEN_BYTES: usize = 192 << 20;

type Workbook = Sheets<Cursor<bytes::Bytes>>;
type Visit<'v> = dyn FnMut(Text<'_>, Sheet) -> Result<(), Error> + 'v;
/// Gives the cells that are not empty, row by row.
type Cells<'w> = Box<dyn FnMut() -> Result<Option<Cell>, Error> + Send + 'w>;

/// The sheet that is read.
#[derive(Clone, Debug)]
pub struct Sheet {
    pub name: String,
    /// The workbook's other sheets that have cells, if the table named none.
    pub others: Vec<String>,
}

/// The kinds of workbook that are zip archives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Xlsx,
    Xlsb,
    Ods,
}

/// The container of `.xls`, and of any workbook that has a password.
pub fn is_compound_file(head: &[u8]) -> bool {
    head.starts_with(&[0xD0, 0xCF, 0x11, 0xE0])
}

/// `None` for an archive that is no document.
pub fn kind_of(zip: &Zip) -> Result<Option<Kind>, Error> {
    let has = |path| zip.index_for_name(path).is_some();
    if has("xl/workbook.bin") {
        Ok(Some(Kind::Xlsb))
    } else if has("content.xml") && has("mimetype") {
        Ok(Some(Kind::Ods))
    } else if has("word/document.xml") || has("ppt/presentation.xml") {
        Err(refuse("the file is an Office document, but no workbook; upload CSV, JSON or a workbook"))
    } else {
        Ok((has("xl/workbook.xml") || has("[Content_Types].xml")).then_some(Kind::Xlsx))
    }
}

/// How to read the text that a sheet is rewritten as.
pub fn csv_options(options: &CsvOptions) -> CsvOptions {
    let (delimiter, quote, escape) = (Some(b'\t'.into()), Some(b'"'), Some(b'\\'));
    CsvOptions { dialect: None, delimiter, quote, escape, jagged_rows: true, ..options.clone() }
}

pub fn read_xls(bytes: Bytes<'_>, table: &Table, goal: Goal<'_>, visit: &mut Visit<'_>) -> Result<(), Error> {
    let content = read_whole(bytes, WORKBOOK_BYTES as usize, "an .xls workbook", "save it as .xlsx or CSV")?;
    let _open = Reservation::of(OPEN_BYTES);
    let mut options = XlsOptions::default();
    options.max_cells = WORKBOOK_CELLS as usize;
    let workbook = guarded(|| Xls::new_with_options(Cursor::new(content), options))?;
    read(Sheets::Xls(workbook), table, goal, visit)
}

pub fn read_zipped(
    kind: Kind,
    mut zip: Zip,
    meter: &Meter,
    table: &Table,
    goal: Goal<'_>,
    visit: &mut Visit<'_>,
) -> Result<(), Error> {
    size::check(kind, &mut zip, meter)?;
    let _open = Reservation::of(OPEN_BYTES);
    let content = Cursor::new(zip.into_inner().into_inner());
    let workbook = match kind {
        Kind::Xlsx => Sheets::Xlsx(guarded(|| Xlsx::new(content))?),
        Kind::Xlsb => Sheets::Xlsb(guarded(|| Xlsb::new(content))?),
        Kind::Ods => Sheets::Ods(guarded(|| Ods::new(content))?),
    };
    read(workbook, table, goal, visit)
}

fn read(mut workbook: Workbook, table: &Table, goal: Goal<'_>, visit: &mut Visit<'_>) -> Result<(), Error> {
    let Some((sheet, width)) = choose(&mut workbook, table.sheet.as_deref(), goal)? else { return Ok(()) };
    let mut next = cells(&mut workbook, &sheet.name)?;
    let mut writer = SheetWriter::new(width, table.csv.decimal_comma == Some(true));
    let bytes = generated(move |out| writer.write(next()?, out));
    visit(Text::decode(bytes, Some(UTF_8))?, sheet)
}

/// The sheet to read, and how many columns its first rows have. `None` if no sheet has cells.
fn choose(
    workbook: &mut Workbook,
    wanted: Option<&str>,
    goal: Goal<'_>,
) -> Result<Option<(Sheet, u32)>, Error> {
    let all: Vec<_> = workbook
        .sheets_metadata()
        .iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet)
        .cloned()
        .collect();
    let mut found = Vec::new();
    for sheet in &all {
        let is_wanted = wanted.map(|wanted| wanted.trim().to_lowercase() == sheet.name.trim().to_lowercase());
        if is_wanted.unwrap_or(sheet.visible == SheetVisible::Visible) {
            let mut next = cells(workbook, &sheet.name)?;
            let sample: Vec<_> =
                std::iter::from_fn(|| next().transpose()).take(SAMPLE_CELLS).collect::<Result<_, _>>()?;
            let width = sample.iter().map(|cell| cell.column.saturating_add(1)).max();
            found.extend(
                width.or(is_wanted.map(|_| 0)).map(|width| (sheet.name.clone(), sample.len(), width)),
            );
        }
    }
    let listed = |names: &mut dyn Iterator<Item = &String>| {
        names.take(20).map(|name| quoted(name.as_bytes())).collect::<Vec<_>>().join(", ")
    };
    if let (Some(wanted), []) = (wanted, &found[..]) {
        let names = listed(&mut all.iter().map(|sheet| &sheet.name));
        return Err(refuse(format!(
            "the workbook has no sheet {}, only {names}; check `sheet`",
            quoted(wanted.as_bytes())
        )));
    } else if found.len() > 1 && !matches!(goal, Goal::Survey) {
        let names = listed(&mut found.iter().map(|(name, ..)| name));
        return Err(refuse(format!(
            "the workbook has cells in the sheets {names}; name the one to load in `sheet`"
        )));
    }
    // Of equals the last is taken, and the first should be.
    let Some((name, _, width)) = found.iter().rev().max_by_key(|(_, cells, _)| cells).cloned() else {
        return Ok(None);
    };
    let others = found.into_iter().map(|(other, ..)| other).filter(|other| *other != name).collect();
    Ok(Some((Sheet { name, others }, width)))
}

fn cells<'w>(workbook: &'w mut Workbook, name: &str) -> Result<Cells<'w>, Error> {
    let cell = |(row, column), value: Data| Cell { row, column, value };
    let mut next: Cells<'w> = match workbook {
        Sheets::Xlsx(workbook) => {
            let mut reader = guarded(move || workbook.worksheet_cells_reader(name))?;
            Box::new(move || {
                Ok(guarded(|| reader.next_cell_with_formula())?.map(|found| {
                    match (found.value, found.formula) {
                        // A program wrote the formula, and no spreadsheet has worked it out. It must not pass for null.
                        (DataRef::Empty, Some(formula)) if !formula.is_empty() => {
                            cell(found.pos, Data::String(format!("={formula}")))
                        }
                        (value, _) => cell(found.pos, value.into()),
                    }
                }))
            })
        }
        Sheets::Xlsb(workbook) => {
            let mut reader = guarded(move || workbook.worksheet_cells_reader(name))?;
            Box::new(move || {
                Ok(guarded(|| reader.next_cell())?
                    .map(|found| cell(found.get_position(), found.get_value().clone().into())))
            })
        }
        whole => {
            let range = guarded(|| whole.worksheet_range(name))?;
            let ((top, left), width) = (range.start().unwrap_or_default(), range.width());
            let mut places = (0..range.height() * width).map(move |index| (index / width, index % width));
            Box::new(move || {
                let value = |place| range.get(place).cloned().unwrap_or_default();
                Ok(places.next().map(|(row, column)| {
                    cell((top + row as u32, left + column as u32), value((row, column)))
                }))
            })
        }
    };
    Ok(Box::new(move || {
        std::iter::from_fn(|| next().transpose())
            .find(|cell| !cell.as_ref().is_ok_and(Cell::is_empty))
            .transpose()
    }))
}

/// Runs a step of the workbook's decoder.
fn guarded<T, E: std::fmt::Display>(step: impl FnOnce() -> Result<T, E>) -> Result<T, Error> {
    super::decoded(step).map_err(|why| {
        refuse(format!("the workbook cannot be read ({why}); save it again, with no password"))
    })
}
