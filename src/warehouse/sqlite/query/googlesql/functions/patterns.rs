//! Regular expressions. BigQuery's are RE2's, which differ from the regex crate's in a few classes.

use std::cell::RefCell;
use std::rc::Rc;

use regex::{Captures, Regex};

use super::super::{Result, invalid, unsupported};
use super::overload::{Overload, of};

/// How many compiled patterns a query keeps.
const KEPT: usize = 32;

pub fn overloads(name: &str) -> Vec<Overload> {
    match name {
        "REGEXP_CONTAINS" => {
            vec![of(|text: String, pattern: String| Ok(compiled(&pattern)?.is_match(&text)))]
        }
        "REGEXP_EXTRACT" | "REGEXP_SUBSTR" => vec![of(|text: String, pattern: String| {
            Ok(with_one_group(&pattern)?.captures(&text).and_then(|found| extracted(&found)))
        })],
        "REGEXP_EXTRACT_ALL" => vec![of(|text: String, pattern: String| {
            let regex = with_one_group(&pattern)?;
            let all = regex.captures_iter(&text).map(|found| match found.get_match().is_empty() {
                true => Err(unsupported("REGEXP_EXTRACT_ALL with a pattern that matches empty text")),
                false => Ok(extracted(&found).unwrap_or_default()),
            });
            all.collect::<Result<Vec<_>>>()
        })],
        "REGEXP_REPLACE" => vec![of(|text: String, pattern: String, new: String| {
            let regex = compiled(&pattern)?;
            Ok(regex.replace_all(&text, replacement(&new, regex.captures_len())?).into_owned())
        })],
        _ => Vec::new(),
    }
}

fn with_one_group(pattern: &str) -> Result<Rc<Regex>> {
    let regex = compiled(pattern)?;
    if regex.captures_len() > 2 { Err(invalid("the pattern can have one group at most")) } else { Ok(regex) }
}

/// The group, or without one the whole match.
fn extracted(found: &Captures) -> Option<String> {
    found.get(found.len() - 1).map(|part| part.as_str().into())
}

/// Turns `\1` into `${1}`.
fn replacement(text: &str, groups: usize) -> Result<String> {
    let (mut written, mut letters) = (String::new(), text.chars());
    while let Some(letter) = letters.next() {
        match (letter, (letter == '\\').then(|| letters.next()).flatten()) {
            ('\\', Some('\\')) => written.push('\\'),
            ('\\', Some(digit)) if digit.to_digit(10).is_some_and(|group| (group as usize) < groups) => {
                written += &format!("${{{digit}}}");
            }
            ('\\', _) => {
                return Err(invalid(r"a \ in the replacement must be followed by a group's number or by \"));
            }
            ('$', _) => written += "$$",
            _ => written.push(letter),
        }
    }
    Ok(written)
}

fn compiled(pattern: &str) -> Result<Rc<Regex>> {
    thread_local! {
        static RECENT: RefCell<Vec<(String, Rc<Regex>)>> = const { RefCell::new(Vec::new()) };
    }
    RECENT.with_borrow_mut(|recent| {
        if let Some((_, regex)) = recent.iter().find(|(known, _)| known == pattern) {
            return Ok(Rc::clone(regex));
        }
        let regex = Regex::new(&from_re2(pattern))
            .map_err(|_| unsupported(format!("the regular expression {pattern:?}")))?;
        recent.truncate(KEPT - 1);
        recent.insert(0, (pattern.into(), Rc::new(regex)));
        Ok(Rc::clone(&recent[0].1))
    })
}

/// In RE2, `\d`, `\w`, `\s` and `\b` know only ASCII, and a class has no classes or operators inside it.
fn from_re2(pattern: &str) -> String {
    let (mut written, mut rest, mut in_class) = (String::new(), pattern, false);
    while let Some(letter) = rest.chars().next() {
        let length = match letter {
            '\\' => 1 + rest[1..].chars().next().map_or(0, char::len_utf8),
            '[' if in_class && rest.starts_with("[:") => rest.find(":]").map_or(1, |end| end + 2),
            '[' if !in_class => {
                ["[^]", "[]", "["].iter().find(|start| rest.starts_with(**start)).map_or(1, |it| it.len())
            }
            _ => letter.len_utf8(),
        };
        let piece;
        (piece, rest) = rest.split_at(length);
        written += match (piece, in_class) {
            (r"\d", _) => "[0-9]",
            (r"\D", _) => "[^0-9]",
            (r"\w", _) => "[0-9A-Za-z_]",
            (r"\W", _) => "[^0-9A-Za-z_]",
            (r"\s", _) => r"[\t\n\f\r ]",
            (r"\S", _) => r"[^\t\n\f\r ]",
            (r"\b", false) => r"(?-u:\b)",
            (r"\B", false) => r"(?-u:\B)",
            (r"\<", _) => "<",
            (r"\>", _) => ">",
            ("[", true) => r"\[",
            ("&", true) => r"\&",
            ("~", true) => r"\~",
            ("-", true) if written.ends_with('-') => r"\-",
            _ => piece,
        };
        in_class = if in_class { piece != "]" } else { letter == '[' };
    }
    written
}
