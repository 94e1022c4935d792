//! Finds the header among a file's first rows, by the table's columns. It refuses where it would have to guess.

use super::head::Head;
use super::sample::SampleRow;
use crate::config::{CsvOptions, UnknownFields};
use crate::convert::LocatedError;
use crate::convert::error::{DataError, quoted};
use crate::convert::plan::{Kind, Plan};
use crate::convert::value::{Mark, Marks, Scalar, Wrote};
use crate::schema::Mode;

/// Which of the head's rows is the header; `None` if cells go by position.
pub fn find_header(head: &Head, plan: &Plan, options: &CsvOptions) -> Result<Option<usize>, LocatedError> {
    let (declared, rows) = (options.header, &head.sample.rows);
    let Some(first) = rows.first().filter(|_| declared != Some(false)) else { return Ok(None) };
    let refuse = |row: &SampleRow, reason: &str| {
        let found = quoted(&head.text[row.start..row.end]);
        Err(DataError::new(format!("{found} {reason}")).at(head.place(row.start).position))
    };
    let names_only_columns = head.likely_header == Some((0, first.filled()));
    // A database's export has no titles, and no header unless it is asked for one.
    let is_bare_export = options.dialect.is_some() && !matches!(head.likely_header, Some((0, _)));
    if declared.is_none() && !names_only_columns && (is_bare_export || is_plainly_data(first, plan)) {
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
    let header = &rows[index];
    // One cell that happens to spell a column's name does not make a header of a row of text.
    let is_convincing = 2 * named > header.filled().min(plan.top().slots.len());
    let fits_as_data = header.cells.len() == plan.top().slots.len()
        && fitting_typed_cells(header, by_position(plan), plan).is_some();
    if !is_convincing && declared.is_none() && fits_as_data {
        return refuse(header, "may be a header or data; set `csv.header` to true or false");
    }
    let is_title =
        |row: &SampleRow| is_convincing && row.filled() < header.filled() && !is_plainly_data(row, plan);
    match rows[..index].iter().find(|row| !is_title(row)) {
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
        && fitting_typed_cells(row, by_position(plan), plan).is_some_and(|count| count > 0)
}

fn by_position(plan: &Plan) -> impl Iterator<Item = Option<usize>> {
    plan.top().slots.iter().copied().map(Some)
}

/// How many cells hold a number, a date or the like; `None` if one does not fit the column at its place.
pub fn fitting_typed_cells(
    row: &SampleRow,
    slots: impl Iterator<Item = Option<usize>>,
    plan: &Plan,
) -> Option<usize> {
    let either = Marks { comma: Mark::Decimal, ..Marks::PLAIN };
    let mut count = 0;
    for (cell, slot) in
        row.cells.iter().zip(slots).filter_map(|(cell, slot)| Some((cell, &plan.slots[slot?])))
    {
        if let Kind::Scalar(scalar) = &slot.kind
            && slot.mode != Mode::Repeated
            && !slot.is_null_marker(&cell.text)
        {
            let wrote = scalar.write(&cell.text, either, &mut Vec::new()).ok()?;
            // A header may well be `y`, `t` or `nan`.
            let could_be_name =
                matches!(scalar, Scalar::String { .. } | Scalar::Hashed(_) | Scalar::Bytes { .. })
                    || (cell.text.len() < 4 && cell.text.iter().all(u8::is_ascii_alphabetic));
            count += usize::from(wrote != Wrote::Null && !could_be_name);
        }
    }
    Some(count)
}

pub fn has_spare_cell(row: &SampleRow, width: usize) -> bool {
    row.cells.len() == width + 1 && row.cells[width].text.is_empty()
}
