//! What a piece of text came to.

use super::Evidence;
use crate::convert::limits::{BUFFER_BYTES, RECORD_BYTES};
use crate::convert::memory::Reservation;
use crate::convert::{LocatedError, Position};

#[derive(Debug, Default)]
pub struct RowBuffer {
    /// NDJSON.
    pub rows: Vec<u8>,
    pub row_count: u64,
    /// The records that the rows were made from.
    pub record_count: u64,
    /// The rows that `where` has left out. A record that was not converted counts as one.
    pub left_out_count: u64,
    /// Where the records start, in the piece that is being converted, of which `where` leaves out every row.
    pub left_out_records: Vec<usize>,
    /// NDJSON for the rejects table.
    pub bad_rows: Vec<u8>,
    pub bad_count: u64,
    /// The first few bad rows.
    pub errors: Vec<LocatedError>,
    /// The partitions of the rows, with repeats.
    pub partitions: Vec<i64>,
    pub evidence: Vec<Evidence>,
    /// How many records had no key that a column matches, and the error to give if all are so.
    pub unmatched_count: u64,
    pub unmatched: Option<LocatedError>,
    /// In a retry: for each record, the index of the earlier bad row in which it starts.
    pub retried: Vec<usize>,
    /// In a retry: the first record that lies only partly in earlier bad rows.
    pub misaligned: Option<Position>,
    pub(super) growth: Growth,
    memory: Reservation,
}

/// Whether one record may make the buffer far larger than usual. Only the chunk that is next in
/// order may, so that each thread does not take that much.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Growth {
    #[default]
    Allowed,
    Forbidden,
    /// It was forbidden and needed, so what the buffer has does not count.
    Refused,
}

/// A buffer's extent before a record, to go back to if the record is bad.
#[derive(Clone, Copy, Debug, Default)]
pub struct Savepoint {
    bytes: usize,
    row_count: u64,
    partitions: usize,
}

impl RowBuffer {
    /// How many errors a message lists.
    pub const SHOWN: usize = 5;

    #[inline]
    pub fn is_full(&self) -> bool {
        self.rows.len() + self.bad_rows.len() >= BUFFER_BYTES
    }

    /// Whether the rows since `savepoint` may stay. It waits until there is memory for them.
    #[inline]
    pub fn admits(&mut self, savepoint: Savepoint) -> bool {
        self.rows.len() <= 2 * BUFFER_BYTES || self.admits_many(savepoint)
    }

    #[cold]
    fn admits_many(&mut self, savepoint: Savepoint) -> bool {
        if self.growth != Growth::Allowed {
            self.growth = Growth::Refused;
            return false;
        }
        self.memory.grow_to(self.rows.len());
        self.rows.len() - savepoint.bytes <= RECORD_BYTES
    }

    #[inline]
    pub fn savepoint(&self) -> Savepoint {
        Savepoint { bytes: self.rows.len(), row_count: self.row_count, partitions: self.partitions.len() }
    }

    pub fn has_rows_since(&self, savepoint: Savepoint) -> bool {
        self.row_count > savepoint.row_count
    }

    /// Leaves out the rows that start at these offsets, which ascend.
    pub fn remove_rows(&mut self, starts: &[usize]) {
        let Some(mut length) = starts.first().copied() else { return };
        for (index, &start) in starts.iter().enumerate() {
            let end = memchr::memchr(b'\n', &self.rows[start..]).map_or(self.rows.len(), |at| start + at + 1);
            let next = starts.get(index + 1).copied().unwrap_or(self.rows.len());
            self.rows.copy_within(end..next, length);
            length += next - end;
        }
        self.rows.truncate(length);
        self.row_count -= starts.len() as u64;
        self.left_out_count += starts.len() as u64;
    }

    pub fn roll_back(&mut self, savepoint: Savepoint) {
        self.rows.truncate(savepoint.bytes);
        self.row_count = savepoint.row_count;
        self.partitions.truncate(savepoint.partitions);
    }

    /// Keeps the buffers, unless a huge record has blown them up.
    pub fn clear(&mut self) {
        self.roll_back(Savepoint::default());
        self.rows.shrink_to(2 * BUFFER_BYTES);
        self.memory.resize(0);
        self.bad_rows.clear();
        self.errors.clear();
        self.retried.clear();
        self.evidence.clear();
        self.left_out_count = 0;
        (self.unmatched_count, self.unmatched) = (0, None);
        (self.record_count, self.bad_count, self.misaligned) = (0, 0, None);
    }
}
