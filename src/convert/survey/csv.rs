//! A CSV file that no schema describes yet: its header, its cells and its `csv` options.

use std::collections::HashSet;
use std::io::{Read, Seek};

use super::Survey;
use super::columns::{Cells, KeySamples};
use super::dates::Dates;
use super::kinds::{Kinds, MARKERS, SURE_MARKERS};
use super::naming;
use super::numbers::Style;
use super::tree::{Members, Observer};
use crate::config::names::MOST_COLUMNS;
use crate::config::{Column, CsvOptions, Fill, Table};
use crate::convert::csv::{DELIMITERS, Head, OwnedCell, SampleRow};
use crate::convert::input::Text;
use crate::convert::plan::Plan;
use crate::convert::value::trim;
use crate::convert::{Error, LocatedError, visit};
use crate::schema::{Field, FieldType};

/// A file's first rows, understood.
struct Header {
    /// What each place in a row is called.
    keys: Vec<String>,
    /// The header's last line; 0 if there is none.
    line: u64,
    by_position: bool,
}

impl Survey {
    pub(super) fn add_csv(&mut self, file: &mut (impl Read + Seek + Send)) -> Result<(), Error> {
        let mut table = Table { csv: CsvOptions::default(), ..self.table.clone() };
        let head = head(&mut Text::open(file, None)?, table.clone())?;
        file.rewind().map_err(Error::Read)?;
        let Header { keys, line, by_position } = header(&head, &mut self.observer);
        self.delimiter = head.dialect.delimiter;
        table.csv.delimiter = Some(self.delimiter);
        if by_position {
            table.csv = CsvOptions { header: Some(false), skip_rows: line as usize, ..table.csv };
            self.table.csv = table.csv.clone();
        }
        self.members.begin_object();
        let places: Option<Vec<_>> =
            keys.iter().map(|key| self.members.index(key.as_bytes(), MOST_COLUMNS)).collect();
        let places = places.ok_or_else(|| {
            LocatedError::of_file(format!("the first row has a very long cell, or more than the {MOST_COLUMNS} that a table has room for"))
        })?;
        // With the headers as columns, the rows are split exactly as a conversion will split them.
        table.columns = keys.iter().map(|key| Column::from(Field::new(key, FieldType::String))).collect();
        let repeats_header = |cells: &[OwnedCell]| {
            line > 0 && keys.len() > 1 && texts(cells).zip(&keys).all(|(cell, key)| cell == *key)
        };
        visit::csv_rows(file, &plan(&table)?, |cells, position| {
            let fits =
                cells.get(places.len()..).is_some_and(|spare| spare.iter().all(|cell| cell.text.is_empty()));
            if position.line > line && fits && !repeats_header(cells) {
                for (cell, &index) in cells.iter().zip(&places) {
                    self.observer.cell(&mut self.members.list[index].seen.kinds, &cell.text);
                }
            }
            Ok(())
        })
        .map(drop)
    }
}

/// With no columns to go by, a delimiter that gives all rows one width beats one that only gives most.
fn head(text: &mut Text<'_>, mut table: Table) -> Result<Head, Error> {
    let is_even = |head: &Head, least: usize| {
        let mut widths = head.rows.iter().map(|row| row.cells.len());
        widths.next().is_some_and(|first| first >= least && widths.all(|width| width == first))
    };
    let likely = Head::read(text, &plan(&table)?)?;
    if is_even(&likely, 1) {
        return Ok(likely);
    }
    for delimiter in DELIMITERS {
        table.csv.delimiter = Some(delimiter);
        if let Ok(other) = Head::read(text, &plan(&table)?)
            && is_even(&other, 2)
        {
            return Ok(other);
        }
    }
    Ok(likely)
}

pub fn plan(table: &Table) -> Result<Plan, LocatedError> {
    Plan::new(table).map_err(|error| LocatedError::of_file(error.to_string()))
}

/// The cells as headers are compared. A byte-order mark starts a header that is repeated in joined files.
pub fn texts(cells: &[OwnedCell]) -> impl Iterator<Item = String> {
    cells
        .iter()
        .map(|cell| String::from_utf8_lossy(trim(&cell.text)).trim_start_matches('\u{feff}').to_owned())
}

fn header(head: &Head, observer: &mut Observer) -> Header {
    let rows = &head.rows;
    let width = rows
        .iter()
        .map(|row| row.cells.len())
        .max_by_key(|&width| (rows.iter().filter(|row| row.cells.len() == width).count(), width));
    let width = width.unwrap_or(0);
    let used = rows.iter().filter(|row| row.cells.len() == width).map(used_cells).max().unwrap_or(0);
    // A title leaves most cells out. A header does so only for an index at its start.
    let is_title = |row: &SampleRow| row.cells.len() < used || 2 * used_cells(row) <= used;
    let is_fullest = |&index: &usize| rows[..index].iter().all(|title| title.filled() < rows[index].filled());
    let below_titles = rows.iter().position(|row| !is_title(row)).filter(is_fullest);
    // Rows are passed over only for a header that shows itself without help from those below.
    let below_titles = below_titles.filter(|&index| is_header(&rows[index..=index], observer)).unwrap_or(0);
    let Some(index) = [below_titles, 0].into_iter().find(|&index| is_header(&rows[index..], observer)) else {
        return Header {
            keys: (1..=width).map(|place| format!("column_{place}")).collect(),
            line: 0,
            by_position: true,
        };
    };
    let row = &rows[index];
    let mut keys: Vec<_> = texts(&row.cells).collect();
    let all = keys.clone();
    let has_blank = |keys: &[String]| keys.iter().any(String::is_empty);
    keys.truncate(used_cells(row).max(used));
    let by_position = keys.iter().collect::<HashSet<_>>().len() < keys.len()
        || (has_blank(&keys) && all.len() > keys.len());
    if by_position {
        keys = naming::distinct(&all.iter().map(String::as_str).collect::<Vec<_>>());
    }
    Header { keys, line: head.place(row.end).position.line, by_position }
}

/// The number of cells up to the last that is not empty.
fn used_cells(row: &SampleRow) -> usize {
    row.cells.iter().rposition(|cell| !cell.text.is_empty()).map_or(0, |last| last + 1)
}

/// Whether the first of `rows` holds names: all are text, or a column of text stands over other types,
/// or they count years.
fn is_header(rows: &[SampleRow], observer: &mut Observer) -> bool {
    let Some((first, data)) = rows.split_first() else { return false };
    let mut is_typed = |rows: &[SampleRow], place: usize| {
        let mut kinds = Kinds::default();
        for cell in rows.iter().filter_map(|row| row.cells.get(place)) {
            observer.cell(&mut kinds, &cell.text);
        }
        let is_code = |cell: &OwnedCell| {
            trim(&cell.text).iter().all(|byte| !byte.is_ascii_alphabetic() && byte.is_ascii())
        };
        let are_codes = rows.iter().filter_map(|row| row.cells.get(place)).all(is_code);
        kinds.has_value.then(|| are_codes || kinds.is_typed(&observer.dates, Style::Point))
    };
    let columns: Vec<_> =
        (0..first.cells.len()).map(|place| (is_typed(&rows[..1], place), is_typed(data, place))).collect();
    let years: Vec<_> = texts(&first.cells).filter_map(|text| text.parse::<i32>().ok()).collect();
    let counts_years = years.len() > 1
        && years.windows(2).all(|pair| (1800..2200).contains(&pair[0]) && pair[1] == pair[0] + 1);
    columns.iter().all(|&(top, _)| top != Some(true))
        || columns.contains(&(Some(false), Some(true)))
        || counts_years
}

/// Chooses the decimal mark and the null markers, and writes down those that need to be.
pub fn settle_options(members: &Members, dates: &Dates, delimiter: u8, options: &mut CsvOptions) -> Cells {
    let columns: Vec<_> = KeySamples::in_any_case(&[members]).iter().map(KeySamples::kinds).collect();
    let point = columns.iter().any(|kinds| kinds.numbers.point.shows_mark());
    let comma = columns.iter().any(|kinds| kinds.numbers.comma.shows_mark());
    // Semicolons are what spreadsheets use where the comma is the decimal mark.
    let doubts_point = delimiter == b';';
    let style = match (point, comma) {
        (false, false) => Style::Unknown { doubts_point },
        (_, true) if doubts_point || !point => Style::Comma,
        _ => Style::Point,
    };
    let is_grouped = |kinds: &Kinds| kinds.numbers.point.grouped && kinds.numbers.point.shows_mark();
    options.decimal_comma = match style {
        Style::Comma => Some(true),
        Style::Point if doubts_point || columns.iter().any(is_grouped) => Some(false),
        _ => None,
    };

    // A marker is null if it stands among numbers or dates, and never among text that it could belong to.
    let (typed, text): (Vec<&Kinds>, Vec<&Kinds>) =
        columns.iter().filter(|kinds| kinds.has_value).partition(|kinds| kinds.is_typed(dates, style));
    let markers = |columns: &[&Kinds]| columns.iter().fold(0, |all, kinds| all | kinds.markers);
    let mut nulls = markers(&typed) & (SURE_MARKERS | !markers(&text));
    while let Some(spoiled) =
        typed.iter().find(|kinds| kinds.markers & !nulls != 0 && kinds.markers & nulls & !SURE_MARKERS != 0)
    {
        nulls &= SURE_MARKERS | !spoiled.markers;
    }
    let chosen = MARKERS.iter().enumerate().filter(|(index, _)| nulls & (1 << index) != 0);
    options.null_values = chosen.map(|(_, marker)| (*marker).to_owned()).collect();
    Cells { style, nulls }
}

/// Cells go to the columns in order, so no column names a header.
pub fn go_by_position(table: &mut Table) {
    for column in &mut table.columns {
        column.fill = Fill::Name;
    }
}
