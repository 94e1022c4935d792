//! Legal column names for any keys.

use std::collections::HashSet;

use crate::config::names::{LONGEST_COLUMN, check_column};
use crate::convert::names::{Names, words};

/// Leaves room for a prefix and a number.
const LONGEST: usize = LONGEST_COLUMN - 20;

/// Whether `key` is a column name that SQL takes without quotes.
fn is_plain(key: &str) -> bool {
    let is_word = key.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    is_word && !key.starts_with(|first: char| first.is_ascii_digit()) && check_column(key).is_ok()
}

/// `Unit Price ($)` as `unit_price`; empty if the key has no words.
fn in_words(key: &str) -> String {
    let mut name: String = words(key).chars().take(LONGEST).collect();
    if name.starts_with(char::is_numeric) {
        name.insert(0, '_');
    }
    if check_column(&name).is_ok() { name } else { String::new() }
}

/// `OrderDate2` as `Order Date 2`.
pub fn spaced(name: &str) -> String {
    let mut spaced = String::new();
    for c in name.chars().take(LONGEST) {
        let starts_word = c.is_numeric() || (c.is_uppercase() && spaced.ends_with(char::is_lowercase));
        spaced.extend(starts_word.then_some(' ').into_iter().chain([c]));
    }
    spaced
}

/// Spells Latin letters in ASCII. Other scripts stay, as BigQuery allows them.
fn without_accents(name: &str) -> String {
    #[rustfmt::skip]
    const PLAIN: [(&str, &str); 18] = [
        ("àáâãäåāăą", "a"), ("çćč", "c"), ("ďđð", "d"), ("èéêëēėęě", "e"), ("ğ", "g"), ("ìíîïīı", "i"),
        ("ł", "l"), ("ñńň", "n"), ("òóôõöøōő", "o"), ("ř", "r"), ("śşšș", "s"), ("ţťț", "t"),
        ("ùúûüūůű", "u"), ("ýÿ", "y"), ("źżž", "z"), ("ß", "ss"), ("æ", "ae"), ("œ", "oe"),
    ];
    let plain = |c: char| {
        PLAIN
            .iter()
            .find(|(accented, _)| accented.contains(c))
            .map_or(c.to_string(), |(_, plain)| (*plain).into())
    };
    name.to_lowercase().chars().map(plain).collect()
}

/// A different name for each of `keys`. Keys that are plain names have the first claim to them.
pub fn distinct(keys: &[&str]) -> Vec<String> {
    let mut taken = HashSet::new();
    let kept: Vec<_> = keys.iter().map(|key| is_plain(key) && taken.insert(key.to_lowercase())).collect();
    let name = |(place, (key, kept)): (usize, (&&str, bool))| {
        if kept {
            return (*key).to_owned();
        }
        let base = Some(in_words(&without_accents(key))).filter(|name| !name.is_empty());
        let base = base.unwrap_or_else(|| format!("column_{}", place + 1));
        let (mut name, mut number) = (base.clone(), 1);
        while !taken.insert(name.clone()) {
            number += 1;
            name = format!("{base}_{number}");
        }
        name
    };
    keys.iter().zip(kept).enumerate().map(name).collect()
}

/// A name by which the converter finds `key` again with no `from`, which a live table does not record.
pub fn lasting(key: &str, find: fn(&Names, &str) -> Option<usize>) -> Option<String> {
    let name = if is_plain(key) { key.to_owned() } else { in_words(key) };
    let mut names = Names::default();
    names.insert(&name, 0);
    (!name.is_empty() && find(&names, key).is_some()).then_some(name)
}

/// The name for a key that has no lasting one, or whose own is taken. It depends on the key alone.
pub fn fallback(key: &str) -> String {
    match in_words(key) {
        name if name.is_empty() => {
            key.bytes().take(LONGEST / 2).fold("key_".into(), |name, byte| format!("{name}{byte:02x}"))
        }
        name => format!("key_{name}"),
    }
}
