//! Which column a key or a header means.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};

/// Ways to spell a name, each of which forgets more than the one before.
const SPELLINGS: [fn(&str) -> String; 5] = [str::to_owned, str::to_lowercase, legal, words, letters];
/// A key that could be a column's name is compared only in this many of them: `_id` is not `id`.
const FOR_LEGAL_KEYS: usize = 2;
const FOR_OTHER_KEYS: usize = 4;

/// The names of some columns. The closest spelling wins; one that fits two columns finds neither.
#[derive(Debug, Default)]
pub struct Names {
    spelled: [HashMap<String, Option<usize>>; SPELLINGS.len()],
}

impl Names {
    /// Returns false if another column has exactly this name.
    pub fn insert(&mut self, name: &str, column: usize) -> bool {
        let is_new = !self.spelled[0].contains_key(name);
        for (spell, known) in SPELLINGS.iter().zip(&mut self.spelled) {
            match known.entry(spell(name)) {
                Entry::Vacant(entry) => drop(entry.insert(Some(column))),
                Entry::Occupied(mut entry) => drop(entry.insert(None)),
            }
        }
        is_new
    }

    /// The column of a JSON key.
    pub fn key(&self, key: &str) -> Option<usize> {
        let is_legal = key.is_ascii() && legal(key).eq_ignore_ascii_case(key);
        self.find(key, if is_legal { FOR_LEGAL_KEYS } else { FOR_OTHER_KEYS })
    }

    /// The column of a CSV header, whatever its punctuation.
    pub fn header(&self, header: &str) -> Option<usize> {
        self.find(header, 1).or_else(|| self.find(header.trim(), SPELLINGS.len()))
    }

    fn find(&self, name: &str, spellings: usize) -> Option<usize> {
        let mut tried = SPELLINGS.iter().zip(&self.spelled).take(spellings).enumerate();
        // Names of nothing but punctuation are not alike for that.
        *tried.find_map(|(rank, (spell, known))| {
            known.get(&Some(spell(name)).filter(|name| rank == 0 || !name.is_empty())?)
        })?
    }
}

/// A different name for each place: a missing one is `column_3`, and a second `name` is `name_2`.
pub fn distinct_headers(headers: &[String]) -> Vec<String> {
    let mut taken: HashSet<_> = headers.iter().cloned().collect();
    let mut counts = HashMap::new();
    let distinct = |(place, header): (usize, &String)| {
        let base = if header.is_empty() { format!("column_{}", place + 1) } else { header.clone() };
        let count = counts.entry(base.clone()).or_insert(0);
        *count += 1;
        if *count == 1 && (!header.is_empty() || taken.insert(base.clone())) {
            return base;
        }
        (2.max(*count)..)
            .map(|number| format!("{base}_{number}"))
            .find(|name| taken.insert(name.clone()))
            .unwrap_or(base)
    };
    headers.iter().enumerate().map(distinct).collect()
}

/// `Unit-Price` as `unit_price`, and `0` as `_0`.
fn legal(name: &str) -> String {
    let start = if name.starts_with(|first: char| first.is_ascii_digit()) { "_" } else { "" };
    start.to_owned() + &name.to_lowercase().replace(is_punctuation, "_")
}

/// `Price ($), net` as `price_net`.
pub fn words(name: &str) -> String {
    name.to_lowercase().split(is_punctuation).filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_")
}

/// `OrderID` and `order_id` as `orderid`. Numbers stay apart: `q1_2` is not `q12`.
fn letters(name: &str) -> String {
    words(name).split('_').fold(String::new(), |joined, word| {
        let between_digits = joined.ends_with(char::is_numeric) && word.starts_with(char::is_numeric);
        joined + if between_digits { "_" } else { "" } + word
    })
}

fn is_punctuation(character: char) -> bool {
    !character.is_alphanumeric()
}
