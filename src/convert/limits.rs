//! What a file may not exceed; `docs/inputs.md` states it for users.

/// Bytes of one record as it is read, and of the rows made from it. BigQuery allows a row 100 MB.
pub const RECORD_BYTES: usize = 100_000_000;
/// Output can be many times its input, so a buffer is handed on once it has this much.
pub const BUFFER_BYTES: usize = 3 << 20;
/// Levels of arrays and objects in one value, as in BigQuery's JSON type.
pub const DEPTH: usize = 500;
/// Cells of a CSV row; BigQuery allows a table as many columns.
pub const COLUMNS: usize = 10_000;
/// Rows that `DF_NORMALIZED` makes from one record.
pub const ROWS_PER_RECORD: u64 = 1_000_000;
/// A compressed file may grow to this many bytes, or to [`GROWTH_FACTOR`] times its size if that is more.
pub const GROWTH_BYTES: u64 = 128 << 20;
pub const GROWTH_FACTOR: u64 = 250;
/// Bytes of a bad row that the rejects table keeps.
pub const RAW_BYTES: usize = 1 << 20;

/// Whether a buffer's `rows` show that the record being written is too large, well before it ends.
#[inline]
pub fn overflows(rows: &[u8]) -> bool {
    rows.len() > BUFFER_BYTES + RECORD_BYTES
}
