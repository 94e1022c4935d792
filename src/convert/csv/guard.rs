//! Keeps a total or a row of units from being loaded as data, and names the key that drops it.

use super::dialect::OwnedCell;
use super::head::Head;
use super::layout::Layout;
use super::sample::{Sample, SampleRow};
use super::summaries::{Sums, is_rule, is_unit, is_units, label};
use crate::config::CsvOptions;
use crate::convert::LocatedError;
use crate::convert::error::{DataError, quoted};
use crate::convert::pipeline::Piece;
use crate::convert::plan::Plan;
use crate::convert::position::{after_line_end, line_end};

/// A total is looked for among this many rows at the end, since notes may follow it.
const LAST_ROWS: usize = 6;

/// Looks at the two ends of a file. A row that its columns do not accept needs no guard, as it is a bad row.
pub struct Guard<'a> {
    pub layout: &'a Layout,
    pub plan: &'a Plan,
    pub options: &'a CsvOptions,
    pub head: &'a Head,
}

impl Guard<'_> {
    fn data(&self) -> &[SampleRow] {
        &self.head.sample.rows[self.layout.first_data_row..]
    }

    fn sums<'r>(&self, rows: impl IntoIterator<Item = &'r SampleRow>) -> Sums {
        let mut sums = Sums::new(self.options.decimal_comma.unwrap_or(self.layout.dialect.mark == b';'));
        rows.into_iter().for_each(|row| sums.add(&row.cells));
        sums
    }

    fn checks_totals(&self) -> bool {
        self.options.footer.as_ref().is_none_or(|patterns| !patterns.is_empty())
    }

    /// Checks the rows that the head shows.
    pub fn check_start(&self) -> Result<(), LocatedError> {
        let data = self.data();
        let refuse = |row: &SampleRow, reason: &str| {
            let found = quoted(&self.head.text[row.start..row.end]);
            Err(DataError::new(format!("{found} {reason}")).at(self.head.place(row.start).position))
        };
        if let [first, below @ ..] = data
            && !self.layout.header.is_empty()
            && self.options.skip_after_header.is_none()
            && describes_columns(first, below)
            && !first
                .cells
                .iter()
                .any(|cell| self.plan.slots.iter().any(|slot| slot.is_null_marker(&cell.text)))
            && self.layout.accepts(&first.cells, self.plan)
        {
            return refuse(
                first,
                "looks like units or a rule; drop it with `csv.skip_after_header: 1`, or set 0 to load it",
            );
        }
        if !self.checks_totals() {
            return Ok(());
        }
        if self.head.sample.is_whole
            && let Some(index) = self.last_total(data, |index| self.sums(&data[..index]), true)
        {
            return refuse(&data[index], &total_reason("footer", &data[index].cells));
        }
        let mut group = 0;
        for (index, row) in data.iter().enumerate().filter(|(_, row)| label(&row.cells).is_some()) {
            let rest = if index == 0 && self.head.sample.is_whole { &data[1..] } else { &data[group..index] };
            if self.sums(rest).are_added_by(&row.cells) && self.layout.accepts(&row.cells, self.plan) {
                return refuse(row, &total_reason("drop_rows", &row.cells));
            }
            group = index + 1;
        }
        Ok(())
    }

    /// Checks the last rows of a file that is longer than its head. `tail` may start within a row.
    pub fn check_end(&self, tail: Piece<'_>) -> Result<(), LocatedError> {
        if self.head.sample.is_whole || !self.checks_totals() {
            return Ok(());
        }
        let mut starts = vec![0];
        while let Some(end) = line_end(tail.text, starts[starts.len() - 1]) {
            starts.push(after_line_end(tail.text, end));
        }
        starts.retain(|&start| start > 0 && self.layout.dialect.after_empty_row(tail, start).is_none());
        let Some(&start) = starts.get(starts.len().saturating_sub(LAST_ROWS)) else { return Ok(()) };
        let rows = Sample::new(tail, start, self.layout.dialect, self.options).rows;
        // The total itself may be in the head.
        let first_rows =
            self.data().iter().filter(|row| (row.start as u64) < tail.start.offset + start as u64);
        match self
            .last_total(&rows, |index| self.sums(first_rows.clone().chain(&rows[..index])), false)
            .map(|index| &rows[index])
        {
            None => Ok(()),
            Some(row) => {
                let reason = format!(
                    "{} {}",
                    quoted(&tail.text[row.start..row.end]),
                    total_reason("footer", &row.cells)
                );
                Err(DataError::new(reason).at(tail.place(row.start).position))
            }
        }
    }

    /// The index of a total among the last of `rows`, with no row of data below it.
    fn last_total(
        &self,
        rows: &[SampleRow],
        sums_above: impl Fn(usize) -> Sums,
        are_all: bool,
    ) -> Option<usize> {
        for (index, row) in rows.iter().enumerate().rev().take(LAST_ROWS) {
            let could_be = label(&row.cells).is_some() || row.cells[0].is_blank();
            if could_be
                && self.layout.accepts(&row.cells, self.plan)
                && sums_above(index).are_ended_by(&row.cells, are_all)
            {
                return Some(index);
            } else if row.filled() > 1 && row.cells.len() >= self.layout.width && !could_be {
                break;
            }
        }
        None
    }
}

/// Whether the row below a header is about the columns, and not a row of theirs.
pub fn describes_columns(row: &SampleRow, below: &[SampleRow]) -> bool {
    let below: Vec<_> = below.iter().take(20).map(|row| &row.cells[..]).collect();
    (is_rule(&row.cells) && !below.iter().take(below.len().saturating_sub(1)).any(|row| is_rule(row)))
        || is_units(&row.cells, &below)
}

fn total_reason(key: &str, row: &[OwnedCell]) -> String {
    let first = row.iter().find(|cell| !cell.is_blank()).filter(|_| label(row).is_some());
    let pattern = quoted(first.map(OwnedCell::trimmed).unwrap_or_default().as_bytes());
    format!(
        "looks like a total of other rows; drop it with `csv.{key}: [{pattern}]`, or set `csv.footer: []` to load it"
    )
}

/// What to add to the error of a bad row that may be no data at all. `is_first` if it is just below the header.
pub fn hint(row: &[OwnedCell], is_first: bool, width: usize) -> Option<&'static str> {
    let mut filled = row.iter().filter(|cell| !cell.is_blank());
    match (filled.next(), filled.next()) {
        _ if label(row).is_some() => {
            Some("if the row is a total, list it in `csv.footer` or `csv.drop_rows`")
        }
        (Some(first), _) if first.text.starts_with(b"#") && row.len() != width => {
            Some("if the line is a comment, set `csv.comment`")
        }
        _ if is_first && (is_rule(row) || row.iter().any(|cell| is_unit(&cell.trimmed()))) => {
            Some("if the row holds units or dashes, set `csv.skip_after_header: 1`")
        }
        (Some(_), None) if width > 1 => Some("if it is a note at the end, list it in `csv.footer`"),
        _ => None,
    }
}
