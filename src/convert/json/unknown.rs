//! `unknown_fields`: what becomes of a member that no column matches.

use std::ops::Range;

use super::error::{HALF_PAIR, RecordError, RecordResult, shown_key};
use super::scan::{self, Escapes};
use super::values::Values;
use super::walk;
use crate::config::UnknownFields;
use crate::convert::error::{DataError, printable};
use crate::convert::limits::overflows;
use crate::convert::plan::{Kind, unknown};
use crate::convert::value::ValueError;

impl Values<'_> {
    /// Deals with a member that no column matches. `key` runs up to its value.
    pub(super) fn unknown(&mut self, group: usize, text: &[u8], key: Range<usize>) -> RecordResult<usize> {
        match self.plan.table.unknown_fields {
            UnknownFields::Ignore => Ok(walk::skip(text, key.end)?),
            UnknownFields::Rescue => {
                self.scratch.clear();
                scan::unescape(&text[key.start + 1..scan::string(text, key.start)?.0 - 1], &mut self.scratch);
                self.row.rescue(&self.parents, &self.scratch);
                let (end, escapes) = walk::copy(text, key.end, &mut self.row.rescued)?;
                self.row.rescued.push(b',');
                let ValueError(why) = match escapes {
                    Escapes::HalfPair => HALF_PAIR,
                    _ if overflows(&self.row.rescued) => ValueError::TOO_LARGE,
                    _ => return Ok(end),
                };
                Err(DataError::in_column(&shown_key(text, key.start), why).into())
            }
            UnknownFields::Add => Err(Box::new(RecordError::NewField)),
            UnknownFields::Reject => {
                let parent = self
                    .plan
                    .slots
                    .iter()
                    .find(|slot| matches!(slot.kind, Kind::Record(members) if members == group));
                let parents = match parent {
                    Some(parent) => format!("{}.", parent.path),
                    None => printable(&self.parents),
                };
                let mut error = unknown("key", &(parents + &shown_key(text, key.start)));
                if parent.is_none()
                    && self.plan.table.records_at.is_empty()
                    && walk::wraps_records(text, key.end)
                {
                    error.reason.push_str("; if the records are inside it, set `records_at`");
                }
                Err(error.into())
            }
        }
    }
}
