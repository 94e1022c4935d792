//! Passes buffers to the sink, and judges the file by what they add up to.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::clues::Clues;
use super::{Halt, RowBuffer};
use crate::config::Tolerance;
use crate::convert::checkpoint::EarlierTexts;
use crate::convert::input::Tracker;
use crate::convert::position::TextOffset;
use crate::convert::{Checkpoint, Error, LocatedError, Rejection, Sink, Summary, extents};
use crate::schema::Partitioning;

/// Once a file is sure to be rejected, its bad rows are counted only this much further.
const COUNTED_FURTHER: u64 = 10_000;

pub struct Tally<'a> {
    sink: &'a mut (dyn Sink + Send),
    tolerance: Tolerance,
    totals: Totals,
    pub(in crate::convert) earlier: EarlierTexts,
    /// Only for a conversion that offers checkpoints.
    tracker: Option<Tracker>,
    /// The worker's state at the checkpoint that the conversion goes on from, until that is reached.
    resumed_state: Option<serde_json::Value>,
}

/// What the records so far add up to.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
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
        let (totals, earlier) = Default::default();
        Self { sink, tolerance, totals, earlier, tracker: None, resumed_state: None }
    }

    /// Offers the sink checkpoints from now on, and goes on `from` an earlier one.
    pub fn make_resumable(&mut self, tracker: Tracker, from: Option<&Checkpoint>) {
        self.tracker = Some(tracker);
        if let Some(Checkpoint { earlier, state, totals, .. }) = from.cloned() {
            (self.earlier, self.resumed_state, self.totals) = (earlier, Some(state), totals);
        }
    }

    /// The state in which a worker starts on the next text.
    pub(super) fn first_state<S: Default + DeserializeOwned>(&mut self) -> Result<S, Error> {
        let resumed = self.resumed_state.take().map(serde_json::from_value).transpose();
        Ok(resumed.map_err(|error| Error::Read(error.into()))?.unwrap_or_default())
    }

    /// Gives the sink a checkpoint if it wants one. It must have had all records before `at`.
    pub(super) fn offer_checkpoint(&mut self, at: TextOffset, state: impl Serialize) -> Result<(), Error> {
        let Some(tracker) = &self.tracker else { return Ok(()) };
        if !self.sink.wants_checkpoint(self.earlier.bytes + at.offset) {
            return Ok(());
        }
        let state = serde_json::to_value(state).expect("a worker's state is plain data");
        let (earlier, totals) = (self.earlier.clone(), self.totals.clone());
        let checkpoint = Checkpoint { reading: tracker.reading_at(at.offset), earlier, at, state, totals };
        self.sink.checkpoint(checkpoint).map_err(Error::Write)
    }

    /// The records so far, good and bad.
    pub fn records(&self) -> u64 {
        self.totals.good_records + self.totals.summary.bad_rows
    }

    /// In a retry, the earlier bad rows in which a record has started.
    pub fn retried(&self) -> usize {
        self.totals.retried.0
    }

    pub(super) fn add(&mut self, buffer: &mut RowBuffer) -> Result<(), Error> {
        if buffer.misaligned.is_some() {
            return Err(extents::misaligned(buffer.misaligned).into());
        }
        for &index in &buffer.retried {
            self.totals.retried =
                (self.totals.retried.0 + usize::from(self.totals.retried.1 != Some(index)), Some(index));
        }
        buffer.evidence.drain(..).try_for_each(|evidence| self.totals.clues.add(evidence))?;
        self.totals.unmatched = (
            self.totals.unmatched.0 + buffer.unmatched_count,
            self.totals.unmatched.1.take().or(buffer.unmatched.take()),
        );
        let summary = &mut self.totals.summary;
        self.totals.good_records += buffer.record_count;
        summary.rows += buffer.row_count;
        summary.bad_rows += buffer.bad_count;
        summary.left_out += buffer.left_out_count;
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
        let bad = self.totals.summary.bad_rows;
        let tolerated = match self.tolerance {
            Tolerance::Rows(most) => bad <= most,
            Tolerance::Percent(most) => bad as f64 * 100.0 <= most * self.records() as f64,
            Tolerance::All => true,
        };
        if !tolerated {
            return Err(self.too_many("", bad));
        }
        let is_blank = !self.earlier.has_content && self.records() == 0;
        self.totals.clues.finish()?;
        match self.totals.unmatched {
            (count, Some(error)) if count == self.totals.good_records => Err(error.into()),
            _ => Ok(Summary { is_blank, notes: self.earlier.notes, ..self.totals.summary }),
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
        let mut errors = std::mem::take(&mut self.totals.summary.errors);
        errors.push(error);
        Error::Rejected(Rejection { errors, summary_line: None })
    }

    fn too_many(&mut self, over: &str, bad: u64) -> Error {
        let errors = std::mem::take(&mut self.totals.summary.errors);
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
