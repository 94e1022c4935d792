//! Decides from a file's first rows which cell goes to which column.

use std::collections::HashSet;

use super::dialect::{Dialect, OwnedCell};
use super::dropped::Dropped;
use super::head::Head;
use super::header::{find_header, fitting_typed_cells, has_spare_cell};
use super::sample::SampleRow;
use crate::config::{CsvOptions, UnknownFields};
use crate::convert::error::{DataError, excerpt, printable, quoted};
use crate::convert::limits::COLUMNS;
use crate::convert::names::distinct_headers;
use crate::convert::plan::{Kind, Plan, Slot, unknown};
use crate::convert::position::{TextOffset, after_line_end};
use crate::convert::value::{Mark, Marks, decimal_mark, digits_of, trim};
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
    /// Whether a row may have any number of cells, as long as those without a target are empty.
    pub is_jagged: bool,
    /// The header as written, and its names; empty if there is none.
    pub header: Vec<u8>,
    pub names: Vec<String>,
    pub dropped: Option<Dropped>,
    /// Where the first row of data may start, and its index among the head's rows.
    pub start: TextOffset,
    pub first_data_row: usize,
    pub notes: Vec<String>,
}

impl Layout {
    /// `unknown_fields` takes the place of the table's.
    pub fn new(
        head: &Head,
        plan: &Plan,
        options: &CsvOptions,
        unknown_fields: UnknownFields,
    ) -> Result<Self, Error> {
        let mut layout = Self {
            dialect: head.dialect,
            targets: Vec::new(),
            width: 0,
            is_jagged: options.jagged_rows,
            header: Vec::new(),
            names: Vec::new(),
            dropped: Dropped::new(head.dialect, options),
            start: head.place(head.start),
            first_data_row: 0,
            notes: Vec::new(),
        };
        let (rows, header) = (&head.sample.rows, find_header(head, plan, options)?);
        match header {
            Some(index) => {
                layout.follow_header(head, index, plan, unknown_fields)?;
                layout.skip_after_header(head, plan, options.skip_after_header.unwrap_or(0))?;
            }
            None => {
                layout.targets = plan
                    .top()
                    .slots
                    .iter()
                    .map(|&slot| Target::Column { slot, marks: Marks::PLAIN })
                    .collect();
            }
        }
        let data = &rows[layout.first_data_row..];
        layout.width = layout.targets.len().max(1) - trailing_blanks(&layout.names);
        // One row with an empty cell too many may be shifted by a stray delimiter; all rows are not.
        if data.len() > 1 && data.iter().all(|row| has_spare_cell(row, layout.targets.len())) {
            layout.targets.push(Target::Nothing);
        }
        layout.find_marks(data, plan, options);
        Ok(layout)
    }

    pub fn has_column_at(&self, place: usize) -> bool {
        matches!(self.targets.get(place), Some(Target::Column { .. }))
    }

    /// Whether `row` would be loaded, as far as its width and its plain values tell.
    pub fn accepts(&self, row: &[OwnedCell], plan: &Plan) -> bool {
        let fits = |(cell, target): (&OwnedCell, &Target)| match *target {
            Target::Column { slot, marks } => match &plan.slots[slot] {
                slot if cell.is_blank() || slot.is_null_marker(&cell.text) => slot.mode != Mode::Required,
                Slot { kind: Kind::Scalar(scalar), .. } => {
                    scalar.write(&cell.text, marks, &mut Vec::new()).is_ok()
                }
                _ => true,
            },
            _ => true,
        };
        (self.is_jagged || (self.width..=self.targets.len()).contains(&row.len()))
            && row.iter().zip(&self.targets).all(fits)
    }

    /// Rows are dropped by count, so a file that lacks them must not lose its first data instead.
    fn skip_after_header(&mut self, head: &Head, plan: &Plan, count: usize) -> Result<(), LocatedError> {
        for row in head.sample.rows[self.first_data_row..].iter().take(count) {
            let slots = self.targets.iter().map(|target| match target {
                Target::Column { slot, .. } => Some(*slot),
                _ => None,
            });
            if fitting_typed_cells(row, slots, plan).is_some_and(|count| count > 0) {
                let found = quoted(&head.text[row.start..row.end]);
                let reason = format!("{found} looks like data, but `csv.skip_after_header` would drop it");
                return Err(DataError::new(reason).at(head.place(row.start).position));
            }
            self.first_data_row += 1;
            self.start = head.place(after_line_end(&head.text, row.end));
        }
        Ok(())
    }

    /// The column for each place in a row. A name that is missing or repeated may have one under its [distinct name](distinct_headers).
    fn columns_by_place(&mut self, row: &SampleRow, plan: &Plan) -> Vec<Option<usize>> {
        self.names = row.texts();
        let mut columns: Vec<_> = row.columns(plan).collect();
        let mut seen = HashSet::new();
        for (place, distinct) in distinct_headers(&self.names).iter().enumerate() {
            if !columns[place].is_some_and(|slot| seen.insert(slot)) && *distinct != self.names[place] {
                columns[place] = plan.top().names.header(distinct).or(columns[place]);
            }
        }
        while self.is_jagged
            && let Some(slot) = plan.top().names.header(&format!("column_{}", columns.len() + 1))
            && !columns.contains(&Some(slot))
        {
            columns.push(Some(slot));
        }
        columns
    }

    fn follow_header(
        &mut self,
        head: &Head,
        index: usize,
        plan: &Plan,
        unknown_fields: UnknownFields,
    ) -> Result<(), Error> {
        let row = &head.sample.rows[index];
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
        let columns = self.columns_by_place(row, plan);
        // A row that names no column may be data.
        let shown = if columns.iter().any(Option::is_some) { printable } else { excerpt };
        for (place, column) in columns.into_iter().enumerate() {
            let text = row.cells.get(place).map_or(&[][..], |cell| &cell.text);
            self.targets.push(match (column, unknown_fields) {
                (Some(slot), _) => {
                    if let Some(first) = headers[slot].replace(text) {
                        let (first, second) = (quoted(first), quoted(text));
                        return Err(refuse(plan.slots[slot].error(format!("the headers {first} and {second} both name this column; give each its own with `from`, or add a column named like this one and `_2`"))));
                    }
                    Target::Column { slot, marks: Marks::PLAIN }
                }
                (None, _) if trim(text).is_empty() => Target::Unknown(format!("cell {}", place + 1).into()),
                (None, UnknownFields::Reject) => return Err(refuse(unknown("header", &shown(trim(text))))),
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
        if let Some(dropped) = &mut self.dropped {
            dropped.header = Some(self.header.clone());
        }
        (self.start, self.first_data_row) = (head.place(after_line_end(&head.text, row.end)), index + 1);
        Ok(())
    }

    /// Settles what `1,234` and `1.234` mean: by the setting, else by the numbers that show it.
    fn find_marks(&mut self, data: &[SampleRow], plan: &Plan, options: &CsvOptions) {
        let is_number = |target: &Target| matches!(target, Target::Column { slot, .. } if matches!(&plan.slots[*slot].kind, Kind::Scalar(scalar) if scalar.is_number()));
        let shows = |place: usize, mark| {
            data.iter()
                .filter_map(|row| row.cells.get(place))
                .any(|cell| decimal_mark(digits_of(&cell.text)) == Some(mark))
        };
        let numbers: Vec<_> =
            (0..self.targets.len()).filter(|&place| is_number(&self.targets[place])).collect();
        let [file_point, file_comma] =
            [b'.', b','].map(|mark| numbers.iter().any(|&place| shows(place, mark)));
        // Semicolons are what spreadsheets use where the comma is the decimal mark.
        let doubts_point = file_comma || (self.dialect.mark == b';' && !file_point);
        for place in numbers {
            let (point, comma) = match (options.decimal_comma, shows(place, b'.'), shows(place, b',')) {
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

/// How many of the header's last cells are empty.
fn trailing_blanks(names: &[String]) -> usize {
    names.iter().skip(1).rev().take_while(|name| name.is_empty()).count()
}
