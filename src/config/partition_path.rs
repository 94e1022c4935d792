//! `partition_path`: the partition that a file replaces, read from its name.
//!
//! A strftime parser is too lenient for searching a name: it takes `7` for a year. Here every
//! number has its full width.

use std::collections::BTreeSet;

use jiff::civil::DateTime;

use super::error::quoted;
use super::{Table, Write, without_hive_escapes};
use crate::schema::Granularity;

/// The letter and width of each part of a decorator, in the decorator's order.
const PARTS: [(char, usize); 4] = [('Y', 4), ('m', 2), ('d', 2), ('H', 2)];

#[derive(Clone, Copy, PartialEq)]
enum Token {
    Literal(char),
    /// An index into [`PARTS`].
    Part(usize),
}

fn tokens(pattern: &str) -> Result<Vec<Token>, String> {
    let (mut chars, mut tokens) = (pattern.chars(), Vec::new());
    while let Some(c) = chars.next() {
        if c != '%' {
            tokens.push(Token::Literal(c));
            continue;
        }
        match chars.next() {
            Some('%') => tokens.push(Token::Literal('%')),
            Some('F') => tokens.extend(self::tokens("%Y-%m-%d")?),
            letter => {
                let part = PARTS.iter().position(|&(known, _)| Some(known) == letter);
                tokens.push(Token::Part(part.ok_or("use only %Y, %m, %d, %H, %F and %%")?));
            }
        }
    }
    Ok(tokens)
}

/// Checks that `pattern` names exactly one partition of this span; the error is the fix.
/// With a finer pattern, the files of one partition would replace each other unnoticed.
pub(super) fn check(pattern: &str, unit: Granularity) -> Result<(), String> {
    let (count, wanted) = match unit {
        Granularity::Year => (1, "%Y"),
        Granularity::Month => (2, "%Y and %m"),
        Granularity::Day => (3, "%Y, %m and %d"),
        Granularity::Hour => (4, "%Y, %m, %d and %H"),
    };
    let tokens = tokens(pattern)?;
    let times = |part| tokens.iter().filter(|&&token| token == Token::Part(part)).count();
    if (0..PARTS.len()).all(|part| times(part) == usize::from(part < count)) {
        Ok(())
    } else {
        Err(format!("with this `partition_type` it needs {wanted}, once each, and no other part of a date"))
    }
}

/// The decorator of the date that `text` starts with.
fn decorator(tokens: &[Token], mut text: &str) -> Option<String> {
    let mut parts = [""; PARTS.len()];
    for &token in tokens {
        text = match token {
            Token::Literal(c) => text.strip_prefix(c)?,
            Token::Part(part) => {
                let (digits, rest) = text.split_at_checked(PARTS[part].1)?;
                parts[part] = digits.bytes().all(|byte| byte.is_ascii_digit()).then_some(digits)?;
                rest
            }
        };
    }
    let [month, day, hour] = [1, 2, 3].map(|part| parts[part].parse().unwrap_or(1));
    // BigQuery has partitions for these years only.
    let year = parts[0].parse().ok().filter(|year| (1960..2160).contains(year))?;
    DateTime::new(year, month, day, hour, 0, 0, 0).ok().map(|_| parts.concat())
}

/// The decorators of all dates in `name`.
fn decorators(tokens: &[Token], name: &str) -> BTreeSet<String> {
    let is_digit = |c: char| c.is_ascii_digit();
    let places = name.char_indices().map(|(offset, _)| name.split_at(offset));
    let starts = places.filter(|(before, rest)| !(before.ends_with(is_digit) && rest.starts_with(is_digit)));
    starts.filter_map(|(_, rest)| decorator(tokens, rest)).collect()
}

impl Table {
    /// The decorator of the partition that this object replaces, such as `20240131`, or `None` if
    /// the table's files replace no single partition. The error says why the name gives none.
    pub fn partition_of(&self, object_name: &str) -> Result<Option<String>, String> {
        let Write::Replace { partition_path: Some(pattern) } = &self.write else { return Ok(None) };
        let tokens = tokens(pattern)?;
        let mut found = decorators(&tokens, object_name);
        if found.is_empty() {
            found = decorators(&tokens, &without_hive_escapes(object_name));
        }
        let mut found = found.into_iter();
        let pattern = quoted(pattern);
        match (found.next(), found.next()) {
            (Some(only), None) => Ok(Some(only)),
            (Some(one), Some(other)) => Err(format!(
                "the name has two dates of the form {pattern}, {one} and {other}; add the text around the right one to `partition_path`"
            )),
            _ => Err(format!(
                "the name has no date of the form {pattern}, so the partition to replace is unknown; rename the file or change `partition_path`"
            )),
        }
    }
}
