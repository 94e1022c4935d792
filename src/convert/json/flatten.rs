//! `DF_NORMALIZED`: nested keys become columns, and each element of one array a row.
//!
//! The record's own values may follow the array. So the array is passed over at first,
//! and read once they are all written. To pass over it quickly, it is guessed to end at the first
//! closing bracket; reading it shows whether that was right, and if not the record is done again.

use std::ops::Range;

use super::error::{RecordResult, shown_key};
use super::keys::Meaning;
use super::steps::Within;
use super::values::Values;
use super::{scan, walk};
use crate::convert::bytes::byte;
use crate::convert::error::DataError;
use crate::convert::limits::ROWS_PER_RECORD;
use crate::convert::plan::Plan;
use crate::convert::row::Output;

/// The array to unroll.
#[derive(Clone)]
struct Array {
    meaning: Meaning,
    /// From its key up to its opening bracket.
    key: Range<usize>,
    /// Where it is known or guessed to end.
    end: usize,
}

impl Values<'_> {
    /// Writes and ends the rows of the object at `at`; the first is begun.
    pub(super) fn flatten(&mut self, text: &[u8], at: usize, output: &mut Output<'_>) -> RecordResult<usize> {
        let mut array = None;
        if self.guesses_array_ends {
            if let Ok((end, true)) = self.flat_record(text, at, &mut array, output) {
                return Ok(end);
            }
            (self.guesses_array_ends, array) = (false, None);
            output.discard();
            self.begin_row(&mut output.buffer.rows);
        }
        let (end, _) = self.flat_record(text, at, &mut array, output)?;
        self.guesses_array_ends = array.is_some_and(|array| array.end == guess_end(text, array.key.end));
        Ok(end)
    }

    /// Also returns whether the array, if there is one, was seen to end where it was taken to.
    fn flat_record(
        &mut self,
        text: &[u8],
        at: usize,
        array: &mut Option<Array>,
        output: &mut Output<'_>,
    ) -> RecordResult<(usize, bool)> {
        let row_start = output.buffer.rows.len() - 1;
        let end = self.flat_members(Plan::TOP, text, at, array, &mut output.buffer.rows)?;
        let namesake = array.take_if(|array| self.is_namesake(array.meaning));
        if let Some(array) = array {
            return Ok((end, self.unroll(text, array, row_start, output)? == array.end));
        } else if let Some(Array { meaning: Meaning { slot: None, .. }, key, .. }) = &namesake {
            self.unknown(Plan::TOP, text, key.clone())?;
        }
        self.check_required(Plan::TOP, self.row.stamps)?;
        self.end_whole_record(row_start, text, at, output).map(|()| (end, namesake.is_none()))
    }

    /// Makes a row of each element and of the row that is begun at `row_start`. Returns where the array ends.
    fn unroll(
        &mut self,
        text: &[u8],
        array: &Array,
        row_start: usize,
        output: &mut Output<'_>,
    ) -> RecordResult<usize> {
        let Array { meaning, key, .. } = array;
        let (shared, rescued) = (row_start..output.buffer.rows.len(), self.row.rescued.len());
        let mut index = 0;
        scan::items(text, key.end, b']', |at| -> RecordResult<usize> {
            let out = &mut output.buffer.rows;
            if index == ROWS_PER_RECORD {
                let reason = format!(
                    "the array makes more than the limit of {ROWS_PER_RECORD} rows; set `records_at`, or split it"
                );
                return Err(DataError::in_column(&shown_key(text, key.start), reason).into());
            } else if index > 0 {
                out.extend_from_within(shared.clone());
                // If the first row had nothing more, its closing brace took the place of the last comma.
                if out.pop_if(|last| *last == b'}').is_some() {
                    out.push(b',');
                }
            }
            self.row.stamps[1] = self.row.new_stamp();
            self.row.rescued.truncate(rescued);
            let element = Meaning { explodes: false, ..*meaning };
            // With the array still in its place, one inside an element counts as a second.
            let end = self.flat_value(element, text, key.start..at, &mut Some(array.clone()), out)?;
            self.check_required(Plan::TOP, self.row.stamps)?;
            output.end_row(&mut self.row, index)?;
            index += 1;
            Ok(end)
        })
    }

    /// Whether the record itself has filled every column that is named after an array:
    /// `items_count` is no reason to unroll `items`.
    fn is_namesake(&self, array: Meaning) -> bool {
        let is_filled = |&slot: &usize| self.row.stamp_of(slot) == self.row.stamps[0];
        !array.explodes
            && array.inner.is_some_and(|inner| self.plain.steps.keys.columns_of(inner).iter().all(is_filled))
    }

    /// Whether a column would get the whole of an object or array that has the value of a masked column in it.
    fn would_expose(&self, meaning: Meaning, first: u8) -> bool {
        let (Some(inner), b'{' | b'[') = (meaning.inner, first) else { return false };
        let is_masked = |slot: usize| self.plan.slots[slot].is_masked();
        meaning.slot.map_or(self.rescues && first == b'[', |slot| !is_masked(slot as usize))
            && self.plain.steps.keys.columns_of(inner).iter().any(|&slot| is_masked(slot))
    }

    fn flat_members(
        &mut self,
        scope: usize,
        text: &[u8],
        at: usize,
        array: &mut Option<Array>,
        out: &mut Vec<u8>,
    ) -> RecordResult<usize> {
        self.items(Within::Object(scope), self.row.stamps, text, at, out, |values, meaning, key, out| {
            values.flat_value(meaning, text, key, array, out)
        })
    }

    fn flat_value(
        &mut self,
        meaning: Meaning,
        text: &[u8],
        key: Range<usize>,
        array: &mut Option<Array>,
        out: &mut Vec<u8>,
    ) -> RecordResult<usize> {
        let (at, first) = (key.end, byte(text, key.end));
        let after_bracket = if first == b'[' { byte(text, scan::space(text, at + 1)) } else { 0 };
        let is_detected = meaning.inner.is_some()
            && self.plan.table.explode.is_empty()
            && (meaning.slot.is_none() || after_bracket == b'{');
        let unrolls = first == b'[' && (meaning.explodes || is_detected);
        let is_taken_whole = !unrolls || (meaning.slot.is_some() && !meaning.explodes);
        if is_taken_whole && self.would_expose(meaning, first) {
            let reason = "this value holds a masked column's, so no column may have it in clear; \
                          mask the column that takes it too, or set `unknown_fields: ignore`";
            return Err(DataError::in_column(&shown_key(text, key.start), reason).into());
        }
        // A column may take the whole of a value whose parts have columns too.
        let whole = match meaning.slot {
            Some(slot) if !(unrolls && meaning.explodes) => {
                Some(self.member(slot as usize, self.row.stamps, text, key.clone(), out)?)
            }
            _ => None,
        };
        match (meaning.inner, whole) {
            _ if unrolls && after_bracket == b']' => Ok(guess_end(text, at)),
            _ if unrolls => {
                if let Some(other) = array {
                    let (one, other) = (shown_key(text, other.key.start), shown_key(text, key.start));
                    return Err(DataError::new(format!("the arrays \"{one}\" and \"{other}\" both have columns; set `explode` to the one that makes the rows")).into());
                }
                let end = if self.guesses_array_ends { guess_end(text, at) } else { walk::skip(text, at)? };
                *array = Some(Array { meaning, key, end });
                Ok(end)
            }
            (Some(inner), _) if first == b'{' => {
                let parents = self.parents.len();
                self.descend(&text[key.start + 1..scan::string(text, key.start)?.0 - 1], None);
                let end = self.flat_members(inner as usize, text, at, array, out)?;
                self.parents.truncate(parents);
                Ok(end)
            }
            (_, Some(end)) => Ok(end),
            (Some(_), None) if first == b'n' => Ok(scan::bare(text, at)?),
            (_, None) => self.unknown(Plan::TOP, text, key),
        }
    }
}

/// Where the array at `at` ends, unless it has a closing bracket within it.
fn guess_end(text: &[u8], at: usize) -> usize {
    memchr::memchr(b']', &text[at..]).map_or(text.len(), |length| at + length + 1)
}
