//! Judges what no single value can show: a column of two currencies, or of numbers that all spell dates.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::convert::LocatedError;
use crate::convert::value::Clue;

/// The first value in some text that gave a column this clue.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Evidence {
    pub slot: usize,
    pub clue: Clue,
    /// Has the value's line and column, and no reason yet.
    pub place: LocatedError,
}

/// What the file has shown so far of each column.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Clues(BTreeMap<usize, Evidence>);

impl Clues {
    pub fn add(&mut self, evidence: Evidence) -> Result<(), LocatedError> {
        let known = self.0.entry(evidence.slot).or_insert_with(|| evidence.clone());
        match (known.clue, evidence.clue) {
            (Clue::Currency(first), Clue::Currency(other)) if first != other => Err(evidence.place.because(format!(
                "the amount is in {other}, and an earlier one in {first}; a number would lose that, so make the column a STRING"
            ))),
            (_, Clue::Epoch) => {
                known.clue = Clue::Epoch;
                Ok(())
            }
            _ => Ok(()),
        }
    }

    pub fn finish(self) -> Result<(), LocatedError> {
        match self.0.into_values().find(|evidence| evidence.clue == Clue::EpochOrDigits) {
            Some(first) => Err(first
                .place
                .because(format!("each number in this column is ambiguous: {}", Clue::DIGITS.0))),
            None => Ok(()),
        }
    }
}
