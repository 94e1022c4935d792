//! The types that fit all of a key's plain values.

use super::dates::Dates;
use super::numbers::Numbers;
use crate::convert::csv::from_postgres;
use crate::convert::value::{NULL_MARKERS, trim};

/// A set of [`NULL_MARKERS`] is a bit for each. These, unlike `NA` or `-`, are hardly ever meant as text.
pub const SURE_MARKERS: u32 = 0b11;

/// The texts in a set of markers.
pub fn markers(set: u32) -> impl Iterator<Item = String> {
    let chosen = NULL_MARKERS.iter().enumerate().filter(move |(index, _)| set & (1 << index) != 0);
    chosen.map(|(_, marker)| (*marker).to_owned())
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Kinds {
    /// Whether there was a value that is neither blank nor a marker.
    pub has_value: bool,
    /// Whether there was blank text, which is null to every type but STRING.
    pub has_blank: bool,
    pub markers: u32,
    /// Whether a marker was in quotes, or a value was not. If neither, the markers are not text like the values.
    pub mixes_quoting: bool,
    pub not_bool: bool,
    pub numbers: Numbers,
    /// The ways of reading dates that some value rules out.
    pub not_dates: u64,
    /// Whether some value is not in PostgreSQL's notation for bytes, for an array, or for one of integers.
    pub not_bytes: bool,
    pub not_array: bool,
    pub not_integer_array: bool,
    /// Whether some array has several elements, which `{name}` in a template has not.
    pub has_list: bool,
}

impl Kinds {
    /// Takes a JSON value that is neither null, a string nor nested.
    pub fn token(&mut self, text: &[u8]) {
        self.note_json_value();
        self.not_dates = u64::MAX;
        if matches!(text, b"true" | b"false") {
            self.numbers.rule_out();
        } else {
            self.not_bool = true;
            self.numbers.token(text);
        }
    }

    /// Takes a JSON string. Its writer chose quotes, so digits in it stay text.
    pub fn string(&mut self, text: &[u8], dates: &Dates, scratch: &mut Vec<u8>) {
        if trim(text).is_empty() {
            self.has_blank = true;
        } else if !self.note_marker(text, true) {
            self.note_json_value();
            self.not_bool = true;
            self.numbers.rule_out();
            dates.narrow(&mut self.not_dates, trim(text), scratch);
        }
    }

    pub fn cell(&mut self, text: &[u8], is_quoted: bool, dates: &Dates, scratch: &mut Vec<u8>) {
        if !self.note_marker(text, is_quoted)
            && let text @ [_, ..] = trim(text)
        {
            (self.has_value, self.mixes_quoting) = (true, self.mixes_quoting || !is_quoted);
            self.not_bool |= !text.eq_ignore_ascii_case(b"true") && !text.eq_ignore_ascii_case(b"false");
            self.numbers.cell(text);
            dates.narrow(&mut self.not_dates, text, scratch);
            let is_hex =
                |digits: &[u8]| digits.len().is_multiple_of(2) && digits.iter().all(u8::is_ascii_hexdigit);
            self.not_bytes |= !text.strip_prefix(b"\\x").is_some_and(is_hex);
            self.note_array(text);
        }
    }

    fn note_json_value(&mut self) {
        (self.has_value, self.mixes_quoting, self.not_bytes, self.not_array) = (true, true, true, true);
    }

    /// Returns whether `text` is one.
    fn note_marker(&mut self, text: &[u8], is_quoted: bool) -> bool {
        let text = text.trim_ascii();
        let could_be = text.len() <= 6 || text.starts_with(b"0000");
        let index =
            could_be.then(|| NULL_MARKERS.iter().position(|marker| marker.as_bytes() == text)).flatten();
        self.markers |= index.map_or(0, |index| 1 << index);
        self.mixes_quoting |= index.is_some() && is_quoted;
        index.is_some()
    }

    fn note_array(&mut self, text: &[u8]) {
        let json = Some(text).filter(|_| !self.not_array).and_then(from_postgres);
        // An array with a null in it is no list of strings, and BigQuery could not hold it.
        match json.and_then(|json| serde_json::from_slice::<Vec<String>>(&json).ok()) {
            Some(elements) => {
                let is_integer = |element: &String| {
                    element.parse::<i64>().is_ok_and(|number| number.to_string() == *element)
                };
                self.not_integer_array |= !elements.iter().all(is_integer);
                self.has_list |= elements.len() > 1;
            }
            None => self.not_array = true,
        }
    }

    pub fn is_empty(&self) -> bool {
        !self.has_value && !self.has_blank && self.markers == 0
    }

    #[must_use]
    pub fn joined(mut self, other: Self) -> Self {
        self.has_value |= other.has_value;
        self.has_blank |= other.has_blank;
        self.markers |= other.markers;
        self.mixes_quoting |= other.mixes_quoting;
        self.not_bool |= other.not_bool;
        self.numbers.join(other.numbers);
        self.not_dates |= other.not_dates;
        self.not_bytes |= other.not_bytes;
        self.not_array |= other.not_array;
        self.not_integer_array |= other.not_integer_array;
        self.has_list |= other.has_list;
        self
    }
}
