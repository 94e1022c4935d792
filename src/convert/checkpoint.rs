//! What a conversion saves so that another process can go on from the middle of the file.

use serde::{Deserialize, Serialize};

use super::input::{Gaps, Reading};
use super::pipeline::Totals;
use super::position::TextOffset;

/// Asks for a conversion that offers its sink checkpoints.
#[derive(Clone, Debug)]
pub struct Resumable {
    pub gaps: Gaps,
    /// Where to go on. The options must be those that it was made under, and the input must be the
    /// same file without the checkpoint's [`Reading::gap`].
    pub from: Option<Checkpoint>,
}

/// A place between two records, and all that the records before it have come to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Checkpoint {
    pub reading: Reading,
    pub(super) earlier: EarlierTexts,
    pub(super) at: TextOffset,
    /// The [`Worker::State`](super::pipeline::Worker::State) there.
    pub(super) state: serde_json::Value,
    pub(super) totals: Totals,
}

/// The texts of a file that have been read to their end. Only an archive has several.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct EarlierTexts {
    pub count: usize,
    /// Stored positions count on from these.
    pub lines: u64,
    pub bytes: u64,
    pub has_content: bool,
    pub notes: Vec<String>,
}

impl EarlierTexts {
    /// Adds a text that ends at `end`.
    pub fn add(&mut self, end: TextOffset, is_blank: bool) {
        self.count += 1;
        self.lines += end.position.line - u64::from(end.position.line_offset == 0);
        self.bytes += end.offset;
        self.has_content |= !is_blank;
    }

    /// The files of an archive tend to give the same notes.
    pub fn note(&mut self, note: String) {
        const MOST_NOTES: usize = 20;
        if self.notes.len() < MOST_NOTES && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }
}
