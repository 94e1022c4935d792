//! The types that fit all of a key's plain values.

use super::dates::{DateReading, Dates};
use super::numbers::{Numbers, Style};
use crate::convert::value::trim;

/// What CSV files often write for null. A set of them is a bit for each.
pub const MARKERS: [&str; 11] =
    ["\\N", "NULL", "null", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "None", "-"];
/// Those that, unlike `NA` or `-`, are hardly ever meant as text.
pub const SURE_MARKERS: u16 = 0b11;

#[derive(Clone, Copy, Debug, Default)]
pub struct Kinds {
    /// Whether there was a value that is neither blank nor a marker.
    pub has_value: bool,
    /// Whether there was blank text, which is null to every type but STRING.
    pub has_blank: bool,
    pub markers: u16,
    pub not_bool: bool,
    pub numbers: Numbers,
    /// The ways of reading dates that some value rules out.
    pub not_dates: u64,
}

impl Kinds {
    /// Takes a JSON value that is neither null, a string nor nested.
    pub fn token(&mut self, text: &[u8]) {
        (self.has_value, self.not_dates) = (true, u64::MAX);
        if matches!(text, b"true" | b"false") {
            self.numbers.rule_out();
        } else {
            self.not_bool = true;
            self.numbers.token(text);
        }
    }

    /// Takes a JSON string. Its writer chose quotes, so digits in it stay text.
    pub fn string(&mut self, text: &[u8], dates: &Dates, scratch: &mut Vec<u8>) {
        let text = trim(text);
        if text.is_empty() {
            self.has_blank = true;
            return;
        }
        (self.has_value, self.not_bool) = (true, true);
        self.numbers.rule_out();
        dates.narrow(&mut self.not_dates, text, scratch);
    }

    pub fn cell(&mut self, text: &[u8], dates: &Dates, scratch: &mut Vec<u8>) {
        if let Some(index) = MARKERS.iter().position(|marker| marker.as_bytes() == text.trim_ascii()) {
            self.markers |= 1 << index;
        } else if let text @ [_, ..] = trim(text) {
            self.has_value = true;
            self.not_bool |= !text.eq_ignore_ascii_case(b"true") && !text.eq_ignore_ascii_case(b"false");
            self.numbers.cell(text);
            dates.narrow(&mut self.not_dates, text, scratch);
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.has_value && !self.has_blank && self.markers == 0
    }

    /// Whether the values, markers aside, are more than text.
    pub fn is_typed(&self, dates: &Dates, style: Style) -> bool {
        let are_dates = matches!(dates.reading(self.not_dates), DateReading::Certain { .. });
        self.has_value && (!self.not_bool || self.numbers.kind(style).is_some() || are_dates)
    }

    #[must_use]
    pub fn joined(mut self, other: Self) -> Self {
        self.has_value |= other.has_value;
        self.has_blank |= other.has_blank;
        self.markers |= other.markers;
        self.not_bool |= other.not_bool;
        self.numbers.join(other.numbers);
        self.not_dates |= other.not_dates;
        self
    }
}
