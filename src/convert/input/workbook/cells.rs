//! Writes a sheet's cells as text, each as the cell holds it and not as it is displayed.

use calamine::{Data, ExcelDateTime};
use jiff::SignedDuration;

use crate::convert::Error;
use crate::convert::input::refuse;

/// The size of a sheet in Excel.
const MOST_ROWS: u32 = 1 << 20;
const MOST_COLUMNS: u32 = 1 << 14;
/// The serial number of the first day after the year 9999.
const LAST_SERIAL: f64 = 2_958_466.0;

pub struct Cell {
    pub row: u32,
    pub column: u32,
    pub value: Data,
}

impl Cell {
    pub fn is_empty(&self) -> bool {
        matches!(&self.value, Data::Empty) || matches!(&self.value, Data::String(text) if text.is_empty())
    }
}

/// Writes a line for each row, with tabs between cells and with backslash escapes.
pub struct SheetWriter {
    /// The cells that each row is filled up to.
    width: u32,
    has_decimal_comma: bool,
    /// The place of the last cell.
    last: Option<(u32, u32)>,
}

impl SheetWriter {
    pub fn new(width: u32, has_decimal_comma: bool) -> Self {
        Self { width: width.min(MOST_COLUMNS), has_decimal_comma, last: None }
    }

    /// Writes the next cell, or ends the sheet. Returns whether more may follow.
    pub fn write(&mut self, cell: Option<Cell>, out: &mut Vec<u8>) -> Result<bool, Error> {
        let mut repeat = |byte, count: u32| out.resize(out.len() + count as usize, byte);
        let (row, mut column) = self.last.unwrap_or_default();
        if self.last.is_some() && cell.as_ref().is_none_or(|cell| cell.row > row) {
            repeat(b'\t', self.width.saturating_sub(std::mem::take(&mut column) + 1));
        }
        let Some(cell) = cell else {
            repeat(b'\n', 1);
            return Ok(false);
        };
        let is_in_order = self.last < Some((cell.row, cell.column));
        self.last = Some((cell.row, cell.column));
        if !is_in_order || cell.row >= MOST_ROWS || cell.column >= MOST_COLUMNS {
            return Err(refuse("the workbook has a cell out of order, or outside its sheet; save it again"));
        }
        repeat(b'\n', cell.row - row);
        repeat(b'\t', cell.column - column);
        match cell.value {
            Data::String(text) => write_text(&text, out),
            value => out.extend_from_slice(self.spelled(value).as_bytes()),
        }
        Ok(true)
    }

    fn spelled(&self, value: Data) -> String {
        match value {
            Data::Float(number) => self.number(number),
            Data::DateTime(time) if time.is_duration() => {
                match SignedDuration::try_from_secs_f64(time.as_f64() * 86_400.0) {
                    Ok(duration) => clock(duration),
                    Err(_) => self.number(time.as_f64()),
                }
            }
            Data::DateTime(time) if (0.0..LAST_SERIAL).contains(&time.as_f64()) => date_and_time(&time),
            Data::DateTime(time) => self.number(time.as_f64()),
            Data::DurationIso(text) if let Ok(duration) = text.parse() => clock(duration),
            other => other.to_string().replace(['\t', '\n', '\r', '"', '\\'], " "),
        }
    }

    fn number(&self, number: f64) -> String {
        // A spreadsheet keeps 15 digits, and the exponent shows that a longer number has lost some.
        let is_plain = number == 0.0 || (1e-9..1e15).contains(&number.abs());
        let text = if is_plain { number.to_string() } else { format!("{number:e}") };
        if self.has_decimal_comma { text.replace('.', ",") } else { text }
    }
}

/// Quotes tell digits that are text from a number.
fn write_text(text: &str, out: &mut Vec<u8>) {
    let needs_quotes = text.trim_start_matches([' ', '-']).starts_with(|first: char| first.is_ascii_digit());
    out.extend(needs_quotes.then_some(b'"'));
    for &byte in text.as_bytes() {
        match byte {
            b'\t' => out.extend_from_slice(b"\\t"),
            b'\n' => out.extend_from_slice(b"\\n"),
            b'\r' => out.extend_from_slice(b"\\r"),
            b'"' | b'\\' => out.extend_from_slice(&[b'\\', byte]),
            _ => out.push(byte),
        }
    }
    out.extend(needs_quotes.then_some(b'"'));
}

fn date_and_time(serial: &ExcelDateTime) -> String {
    let (year, month, day, hour, minute, second, milli) = serial.to_ymd_hms_milli();
    let seconds = (i64::from(hour) * 60 + i64::from(minute)) * 60 + i64::from(second);
    let time = SignedDuration::from_millis(seconds * 1000 + i64::from(milli));
    match format!("{year:04}-{month:02}-{day:02}") {
        _ if serial.as_f64() < 1.0 => clock(time),
        date if time.is_zero() => date,
        date => format!("{date} {}", clock(time)),
    }
}

/// `36:00:00`, to the nearest millisecond.
fn clock(duration: SignedDuration) -> String {
    let (sign, millis) =
        (if duration.is_negative() { "-" } else { "" }, (duration.as_micros().abs() + 500) / 1000);
    let fraction = if millis % 1000 == 0 { String::new() } else { format!(".{:03}", millis % 1000) };
    format!("{sign}{:02}:{:02}:{:02}{fraction}", millis / 3_600_000, millis / 60_000 % 60, millis / 1000 % 60)
}
