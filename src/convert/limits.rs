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
/// Bytes of a zip archive or a workbook, which is held in memory because its index comes last.
pub const ZIP_BYTES: usize = 128 << 20;
/// Files and folders in an archive.
pub const MEMBERS: usize = 100_000;
/// Bytes of a workbook's parts that are held in memory, such as its shared strings.
pub const WORKBOOK_BYTES: u64 = 48 << 20;
/// Cells of a workbook in a format that is read whole: `.xls` and `.ods`.
pub const WORKBOOK_CELLS: u64 = 2_000_000;
/// Bytes of a Parquet row group as it is stored, and of the file's footer.
pub const ROW_GROUP_BYTES: u64 = 192 << 20;
pub const FOOTER_BYTES: usize = 16 << 20;
/// Bytes of one block of Avro or Snappy, stored or unpacked.
pub const BLOCK_BYTES: usize = 64 << 20;
/// Bytes of a bad row that the rejects table keeps.
pub const RAW_BYTES: usize = 1 << 20;

/// Whether a buffer's `rows` show that the record being written is too large, well before it ends.
#[inline]
pub fn overflows(rows: &[u8]) -> bool {
    rows.len() > BUFFER_BYTES + RECORD_BYTES
}
