//! Passes buffers to the sink, and judges the file by what they add up to.

use super::clues::Clues;
use super::{Halt, RowBuffer};
use crate::config::Tolerance;
use crate::convert::{Error, LocatedError, Rejection, Sink, Summary, extents};
use crate::schema::Partitioning;

/// Once a file is sure to be rejected, its bad rows are counted only this much further.
const COUNTED_FURTHER: u64 = 10_000;

pub struct Tally<'a> {
    sink: &'a mut (dyn Sink + Send),
    tolerance: Tolerance,
    summary: Summary,
    good_records: u64,
    /// In a retry: how many of the earlier bad rows have had a record, and the last of them.
    retried: (usize, Option<usize>),
    clues: Clues,
    /// The records with no key that a column matches, and the error for the first.
    unmatched: (u64, Option<LocatedError>),
}

impl<'a> Tally<'a> {
    pub fn new(sink: &'a mut (dyn Sink + Send), tolerance: Tolerance) -> Self {
        Self {
            sink,
            tolerance,
            summary: Summary::default(),
            good_records: 0,
            retried: (0, None),
            clues: Clues::default(),
            unmatched: (0, None),
        }
    }

    /// The records so far, good and bad.
    pub fn records(&self) -> u64 {
        self.good_records + self.summary.bad_rows
    }

    /// In a retry, the earlier bad rows in which a record has started.
    pub fn retried(&self) -> usize {
        self.retried.0
    }

    pub(super) fn add(&mut self, buffer: &mut RowBuffer) -> Result<(), Error> {
        if buffer.misaligned.is_some() {
            return Err(extents::misaligned(buffer.misaligned).into());
        }
        for &index in &buffer.retried {
            self.retried = (self.retried.0 + usize::from(self.retried.1 != Some(index)), Some(index));
        }
        buffer.evidence.drain(..).try_for_each(|evidence| self.clues.add(evidence))?;
        self.unmatched =
            (self.unmatched.0 + buffer.unmatched_count, self.unmatched.1.take().or(buffer.unmatched.take()));
        let summary = &mut self.summary;
        self.good_records += buffer.record_count;
        summary.rows += buffer.row_count;
        summary.bad_rows += buffer.bad_count;
        summary.errors.append(&mut buffer.errors);
        summary.errors.truncate(RowBuffer::SHOWN);
        summary.partitions.extend(&buffer.partitions);
        if let Tolerance::Rows(most) = self.tolerance
            && summary.bad_rows > most
        {
            let counted = most.saturating_add(COUNTED_FURTHER);
            return if summary.bad_rows > counted { Err(self.too_many("over ", counted)) } else { Ok(()) };
        }
        if summary.partitions.len() > Partitioning::MOST_PER_JOB {
            return Err(LocatedError::of_file(format!(
                "the rows fall into more than {} partitions, which is all that BigQuery lets one job write to; \
                 split the file, or partition the table more coarsely",
                Partitioning::MOST_PER_JOB
            ))
            .into());
        }
        if !buffer.rows.is_empty() {
            self.sink.rows(&buffer.rows).map_err(Error::Write)?;
        }
        if !buffer.bad_rows.is_empty() {
            self.sink.bad_rows(&buffer.bad_rows).map_err(Error::Write)?;
        }
        Ok(())
    }

    pub fn finish(mut self) -> Result<Summary, Error> {
        let bad = self.summary.bad_rows;
        let tolerated = match self.tolerance {
            Tolerance::Rows(most) => bad <= most,
            Tolerance::Percent(most) => bad as f64 * 100.0 <= most * self.records() as f64,
            Tolerance::All => true,
        };
        if !tolerated {
            return Err(self.too_many("", bad));
        }
        self.clues.finish()?;
        match self.unmatched {
            (count, Some(error)) if count == self.good_records => Err(error.into()),
            _ => Ok(self.summary),
        }
    }

    pub(super) fn halt(&mut self, halt: Halt) -> Error {
        match halt {
            Halt::LocatedError(error) => self.reject(error),
            Halt::NewFields => Error::NewFields,
        }
    }

    /// Rejects the file for an error that no tolerance covers.
    pub(super) fn reject(&mut self, error: LocatedError) -> Error {
        let mut errors = std::mem::take(&mut self.summary.errors);
        errors.push(error);
        Error::Rejected(Rejection { errors, summary_line: None })
    }

    fn too_many(&mut self, over: &str, bad: u64) -> Error {
        let errors = std::mem::take(&mut self.summary.errors);
        let rest = match bad - errors.len() as u64 {
            0 => String::new(),
            rest => format!("and {over}{rest} more: "),
        };
        let allowed = match self.tolerance {
            Tolerance::Rows(most) => most.to_string(),
            Tolerance::Percent(most) => format!("{most}% of the {} records", self.records()),
            Tolerance::All => "all".to_owned(),
        };
        let rows = if bad == 1 { "row" } else { "rows" };
        let summary_line = format!("{rest}{over}{bad} bad {rows}, and `max_bad_rows` allows {allowed}");
        Error::Rejected(Rejection { errors, summary_line: Some(summary_line) })
    }
}
