//! Decides from a file's first rows which cell goes to which column.

use super::dialect::{Dialect, OwnedCell};
use super::head::{Head, SampleRow};
use crate::config::UnknownFields;
use crate::convert::error::{DataError, excerpt, quoted};
use crate::convert::limits::COLUMNS;
use crate::convert::plan::{Kind, Plan, unknown};
use crate::convert::position::{TextOffset, after_line_end};
use crate::convert::value::{Mark, Marks, Scalar, Wrote, decimal_mark, trim};
use crate::convert::{Error, LocatedError};
use crate::schema::Mode;

/// Where the cells at one place in the rows go.
#[derive(Debug)]
pub enum Target {
    Column {
        slot: usize,
        marks: Marks,
    },
    /// No column matches them; with the header, or a name made from their place.
    Unknown(Vec<u8>),
    /// Rows end with a delimiter, and this is what follows it.
    Nothing,
}

#[derive(Debug)]
pub struct Layout {
    pub dialect: Dialect,
    pub targets: Vec<Target>,
    /// How many cells a row must have. Those of further targets may be left out.
    pub width: usize,
    /// The header as written; empty if there is none.
    pub header: Vec<u8>,
    /// Where the first row of data may start.
    pub start: TextOffset,
    pub notes: Vec<String>,
}

impl Layout {
    pub fn new(head: &Head, plan: &Plan) -> Result<Self, Error> {
        let start = head.place(head.start);
        let mut layout = Self {
            dialect: head.dialect,
            targets: Vec::new(),
            width: 0,
            header: Vec::new(),
            start,
            notes: Vec::new(),
        };
        let header = find_header(head, plan)?;
        match header {
            Some(index) => layout.follow_header(head, index, plan)?,
            None => {
                layout.targets = plan
                    .top()
                    .slots
                    .iter()
                    .map(|&slot| Target::Column { slot, marks: Marks::PLAIN })
                    .collect()
            }
        }
        let data = &head.rows[header.map_or(0, |index| index + 1)..];
        layout.width = layout.targets.len().max(1) - trailing_blanks(header.map(|index| &head.rows[index]));
        // One row with an empty cell too many may be shifted by a stray delimiter; all rows are not.
        if data.len() > 1 && data.iter().all(|row| has_spare_cell(row, layout.targets.len())) {
            layout.targets.push(Target::Nothing);
        }
        layout.find_marks(data, plan);
        Ok(layout)
    }

    fn follow_header(&mut self, head: &Head, index: usize, plan: &Plan) -> Result<(), Error> {
        let row = &head.rows[index];
        let refuse = |error: DataError| Error::from(error.at(head.place(row.start).position));
        if row.cells.len() > COLUMNS {
            return Err(refuse(DataError::new(format!(
                "the header has more than the limit of {COLUMNS} columns"
            ))));
        } else if str::from_utf8(&head.text[row.start..row.end]).is_err() {
            return Err(refuse(DataError::new(
                "the header has bytes that are not text in the file's encoding; set `encoding`",
            )));
        }
        let mut headers: Vec<Option<&[u8]>> = vec![None; plan.slots.len()];
        for (place, (OwnedCell { text, .. }, column)) in row.cells.iter().zip(row.columns(plan)).enumerate() {
            self.targets.push(match (column, plan.table.unknown_fields) {
                (Some(slot), _) => {
                    if let Some(first) = headers[slot].replace(text) {
                        let (first, second) = (quoted(first), quoted(text));
                        return Err(refuse(plan.slots[slot].error(format!("the headers {first} and {second} both name this column; rename one, or give each its own column with `from`"))));
                    }
                    Target::Column { slot, marks: Marks::PLAIN }
                }
                (None, _) if trim(text).is_empty() => Target::Unknown(format!("cell {}", place + 1).into()),
                (None, UnknownFields::Reject) => return Err(refuse(unknown("header", &excerpt(trim(text))))),
                (None, UnknownFields::Add) => return Err(Error::NewFields),
                (None, UnknownFields::Ignore | UnknownFields::Rescue) => Target::Unknown(trim(text).to_vec()),
            });
        }
        let absent: Vec<_> = plan
            .top()
            .slots
            .iter()
            .filter(|&&slot| headers[slot].is_none())
            .map(|&slot| &plan.slots[slot])
            .collect();
        if let Some(slot) = absent.iter().find(|slot| slot.mode == Mode::Required) {
            return Err(refuse(slot.error(
                "the column is REQUIRED, but no header names it; set its `from`, or make it NULLABLE",
            )));
        }
        if let Some(first) = absent.first() {
            let others =
                if absent.len() > 1 { format!(" or {} more", absent.len() - 1) } else { String::new() };
            self.notes.push(format!(
                "no header names the column {}{others}, which the rows leave null",
                first.path
            ));
        }
        if index > 0 {
            self.notes.push(format!(
                "skipped what stands above the header on line {}",
                head.place(row.start).position.line
            ));
        }
        self.header = head.text[row.start..row.end].to_vec();
        self.start = head.place(after_line_end(&head.text, row.end));
        Ok(())
    }

    /// Settles what `1,234` and `1.234` mean: by the setting, else by the numbers that show it.
    fn find_marks(&mut self, data: &[SampleRow], plan: &Plan) {
        let is_number = |target: &Target| matches!(target, Target::Column { slot, .. } if matches!(&plan.slots[*slot].kind, Kind::Scalar(scalar) if scalar.is_number()));
        let shows = |place: usize, mark| {
            data.iter()
                .filter_map(|row| row.cells.get(place))
                .any(|cell| decimal_mark(trim(&cell.text)) == Some(mark))
        };
        let numbers: Vec<_> =
            (0..self.targets.len()).filter(|&place| is_number(&self.targets[place])).collect();
        let [file_point, file_comma] =
            [b'.', b','].map(|mark| numbers.iter().any(|&place| shows(place, mark)));
        // Semicolons are what spreadsheets use where the comma is the decimal mark.
        let doubts_point = file_comma || (self.dialect.delimiter == b';' && !file_point);
        for place in numbers {
            let (point, comma) = match (plan.table.csv.decimal_comma, shows(place, b'.'), shows(place, b','))
            {
                (Some(true), ..) => (Mark::Thousands, Mark::Decimal),
                (Some(false), ..) => (Mark::Decimal, Mark::Thousands),
                (None, true, false) => (Mark::Decimal, Mark::Unsure),
                (None, false, true) => (Mark::Unsure, Mark::Decimal),
                (None, ..) if doubts_point => (Mark::Unsure, Mark::Unsure),
                (None, ..) => (Mark::Decimal, Mark::Unsure),
            };
            if let Target::Column { marks, .. } = &mut self.targets[place] {
                *marks = Marks { point, comma, spreadsheet: true };
            }
        }
    }
}

/// Which of the head's rows is the header; `None` if cells go by position.
pub fn find_header(head: &Head, plan: &Plan) -> Result<Option<usize>, LocatedError> {
    let declared = plan.table.csv.header;
    let Some(first) = head.rows.first().filter(|_| declared != Some(false)) else { return Ok(None) };
    let refuse = |row: &SampleRow, reason: &str| {
        let found = quoted(&head.text[row.start..row.end]);
        Err(DataError::new(format!("{found} {reason}")).at(head.place(row.start).position))
    };
    let names_only_columns = head.likely_header == Some((0, first.filled()));
    if declared.is_none() && !names_only_columns && is_plainly_data(first, plan) {
        return Ok(None);
    }
    let Some((index, named)) = head.likely_header else {
        return match declared {
            Some(_) if matches!(plan.table.unknown_fields, UnknownFields::Add | UnknownFields::Rescue) => {
                Ok(Some(0))
            }
            _ => refuse(
                first,
                "names no column, and may be a header; if the file has none, set `csv.header: false`; \
                                otherwise check the columns' names and `from`, `csv.delimiter` and `csv.skip_rows`",
            ),
        };
    };
    let header = &head.rows[index];
    // One cell that happens to spell a column's name does not make a header of a row of text.
    let is_convincing = 2 * named > header.filled().min(plan.top().slots.len());
    let fits_as_data =
        header.cells.len() == plan.top().slots.len() && fitting_typed_cells(header, plan).is_some();
    if !is_convincing && declared.is_none() && fits_as_data {
        return refuse(header, "may be a header or data; set `csv.header` to true or false");
    }
    let is_title =
        |row: &SampleRow| is_convincing && row.filled() < header.filled() && !is_plainly_data(row, plan);
    match head.rows[..index].iter().find(|row| !is_title(row)) {
        Some(row) => refuse(
            row,
            "stands above what looks like the header, and may be data; set `csv.skip_rows` to pass over it, or `csv.header: false`",
        ),
        None => Ok(Some(index)),
    }
}

/// Whether the row has a cell for each column, all fit, and one is of a type that no name would fit.
fn is_plainly_data(row: &SampleRow, plan: &Plan) -> bool {
    let width = plan.top().slots.len();
    (row.cells.len() == width || has_spare_cell(row, width))
        && fitting_typed_cells(row, plan).is_some_and(|count| count > 0)
}

/// How many cells hold a number, a date or the like; `None` if one does not fit the column at its place.
fn fitting_typed_cells(row: &SampleRow, plan: &Plan) -> Option<usize> {
    let either = Marks { comma: Mark::Decimal, ..Marks::PLAIN };
    let mut count = 0;
    for (cell, &slot) in row.cells.iter().zip(&plan.top().slots) {
        let slot = &plan.slots[slot];
        let is_null = plan.table.csv.null_values.iter().any(|null| null.as_bytes() == trim(&cell.text));
        if let Kind::Scalar(scalar) = &slot.kind
            && slot.mode != Mode::Repeated
            && !is_null
        {
            let wrote = scalar.write(&cell.text, either, &mut Vec::new()).ok()?;
            // A header may well be `y`, `t` or `nan`.
            let could_be_name = matches!(scalar, Scalar::String { .. } | Scalar::Bytes { .. })
                || (cell.text.len() < 4 && cell.text.iter().all(u8::is_ascii_alphabetic));
            count += usize::from(wrote == Wrote::Value && !could_be_name);
        }
    }
    Some(count)
}

fn has_spare_cell(row: &SampleRow, width: usize) -> bool {
    row.cells.len() == width + 1 && row.cells[width].text.is_empty()
}

fn trailing_blanks(header: Option<&SampleRow>) -> usize {
    header.map_or(0, |row| row.cells[1..].iter().rev().take_while(|cell| trim(&cell.text).is_empty()).count())
}
