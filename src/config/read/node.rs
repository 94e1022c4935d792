//! Typed reading of YAML nodes, and the log that lets reading go on after an error.

use std::cell::RefCell;
use std::ops::RangeInclusive;

use crate::config::error::{ConfigError, nearest, quoted, suggest};
use crate::config::keys::{Section, Words, words};
use crate::config::yaml::{Node, Value};

pub type Checked<T> = Result<T, ConfigError>;

/// The errors found so far.
#[derive(Default)]
pub struct Log(RefCell<Vec<ConfigError>>);

impl Log {
    pub fn add(&self, error: ConfigError) {
        self.0.borrow_mut().push(error);
    }

    pub fn keep<T>(&self, result: Checked<T>) -> Option<T> {
        result.map_err(|error| self.add(error)).ok()
    }

    pub fn count(&self) -> usize {
        self.0.borrow().len()
    }

    pub fn into_errors(self) -> Vec<ConfigError> {
        self.0.into_inner()
    }
}

impl Node {
    /// The node as messages name it.
    pub fn shown(&self) -> String {
        match &self.value {
            Value::Scalar { text, .. } if text.is_empty() => "an empty value".into(),
            Value::Scalar { text, .. } => quoted(text),
            Value::List(_) => "a list".into(),
            Value::Map(_) => "a mapping".into(),
        }
    }

    /// The error that this node is not `what` it should be.
    pub fn is_not(&self, what: &str, fix: impl Into<String>) -> ConfigError {
        self.at.error(format!("{} is not {what}", self.shown()), fix)
    }

    pub fn text(&self) -> Checked<&str> {
        self.scalar()
            .ok_or_else(|| self.is_not("text", "give one value, in quotes if it starts with `[` or `{`"))
    }

    pub fn string(&self) -> Checked<String> {
        self.text().map(str::to_owned)
    }

    /// Text that passes `check`, whose error is the fix.
    pub fn legal(&self, what: &str, check: impl FnOnce(&str) -> Result<(), String>) -> Checked<String> {
        check(self.text()?).map_err(|fix| self.is_not(what, fix))?;
        self.string()
    }

    pub fn description(&self, longest: usize) -> Checked<String> {
        if self.text()?.chars().count() > longest {
            return Err(self
                .at
                .error("the description is too long", format!("BigQuery allows {longest} characters")));
        }
        self.string()
    }

    pub fn flag(&self) -> Checked<bool> {
        match self.scalar().map(str::to_ascii_lowercase).as_deref() {
            Some("true" | "yes" | "on") => Ok(true),
            Some("false" | "no" | "off") => Ok(false),
            _ => Err(self.is_not("true or false", "write `true` or `false`")),
        }
    }

    pub fn integer(&self) -> Checked<i64> {
        let number = self.scalar().and_then(|text| text.replace('_', "").parse().ok());
        number.ok_or_else(|| self.is_not("a whole number", "write it in digits, within the range of INT64"))
    }

    pub fn count(&self, allowed: RangeInclusive<u64>) -> Checked<u64> {
        let number = u64::try_from(self.integer()?).ok().filter(|number| allowed.contains(number));
        number.ok_or_else(|| match allowed.into_inner() {
            (least, u64::MAX) => self.is_not("in range", format!("use {least} or more")),
            (least, most) => self.is_not("in range", format!("use {least} to {most}")),
        })
    }

    /// One of `choices`, in any letter case.
    pub fn word<T: Clone>(&self, what: &str, choices: &Words<T>) -> Checked<T> {
        let written = self.scalar().unwrap_or_default().trim();
        let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(written));
        found
            .map(|(_, value)| value.clone())
            .ok_or_else(|| self.is_not(what, suggest(written, &words(choices))))
    }

    pub fn list(&self, of: &str) -> Checked<&[Self]> {
        match &self.value {
            Value::List(items) => Ok(items),
            _ => Err(self.is_not(&format!("a list of {of}"), "begin each with `- `")),
        }
    }

    /// The items of a list; any other node stands for a list of itself.
    pub fn items(&self) -> &[Self] {
        match &self.value {
            Value::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn each<T>(&self, read: impl FnMut(&Self) -> Checked<T>) -> Checked<Vec<T>> {
        self.items().iter().map(read).collect()
    }

    pub fn pairs(&self, what: &str) -> Checked<&[(Self, Self)]> {
        match &self.value {
            Value::Map(pairs) => Ok(pairs),
            _ => Err(self.is_not(what, "write `key: value` pairs, with a space after each colon")),
        }
    }
}

/// A mapping whose keys are those of a [`Section`]. A key whose value is null counts as absent.
pub struct Entry<'a> {
    pub log: &'a Log,
    found: Vec<(&'static str, &'a Node, &'a Node)>,
}

impl<'a> Entry<'a> {
    /// Logs the keys that are unknown or missing.
    pub fn new(node: &'a Node, section: &Section, log: &'a Log) -> Checked<Self> {
        let mut entry = Self { log, found: Vec::new() };
        let mut misspelled = Vec::new();
        for (key, value) in node.pairs(section.noun)? {
            let written = key.text()?;
            match section.keys.iter().find(|known| known.name == written || known.alias == Some(written)) {
                Some(known) if entry.get(known.name).is_some() => {
                    log.add(key.at.error(format!("`{written}` repeats `{}`", known.name), "remove one"));
                }
                Some(_) if value.is_null() => {}
                Some(known) => entry.found.push((known.name, key, value)),
                None => {
                    let names: Vec<_> = section.keys.iter().map(|known| known.name).collect();
                    misspelled.extend(nearest(written, &names).map(str::to_owned));
                    let what = format!("unknown key {} in {}", key.shown(), section.noun);
                    log.add(key.at.error(what, unknown_key_fix(written, value, &names)));
                }
            }
        }
        for &key in section.required {
            if entry.get(key).is_none() && !misspelled.iter().any(|meant| meant == key) {
                log.add(
                    node.at.error(
                        format!("{} needs `{key}`", section.noun),
                        format!("add `{key}:` and its value"),
                    ),
                );
            }
        }
        Ok(entry)
    }

    pub fn get(&self, key: &str) -> Option<&'a Node> {
        self.found.iter().find(|(name, ..)| *name == key).map(|&(_, _, value)| value)
    }

    /// The key's value; `None` if it is absent, or wrong and now logged.
    pub fn read<T>(&self, key: &str, read: impl FnOnce(&'a Node) -> Checked<T>) -> Option<T> {
        self.log.keep(read(self.get(key)?))
    }

    /// Logs each of `keys` that is present, as "`key` why".
    pub fn refuse(&self, keys: &[&str], why: &str, fix: &str) {
        for (_, key, _) in self.found.iter().filter(|(name, ..)| keys.contains(name)) {
            self.log.add(key.at.error(format!("{} {why}", key.shown()), fix));
        }
    }
}

fn unknown_key_fix(written: &str, value: &Node, names: &[&str]) -> String {
    let has = |section: &Section| section.keys.iter().any(|key| key.name == written);
    if written.contains(':') {
        "put a space after the colon".into()
    } else if written.ends_with(')') && value.is_null() {
        "between `{` and `}`, put a value that has a comma in quotes".into()
    } else if has(&crate::config::keys::CSV) && !has(&crate::config::keys::TABLE) {
        "it belongs under the table's `csv:`".into()
    } else if has(&crate::config::keys::TABLE) && nearest(written, names).is_none() {
        "it belongs to the table: indent it like the table's `name`".into()
    } else {
        suggest(written, names)
    }
}
