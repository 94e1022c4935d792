//! Errors in the configuration, each with its location and how to fix it.

use std::fmt;
use std::sync::Arc;

use crate::schema::TableId;

/// A file's name and decoded text, with `\n` for every line end.
#[derive(Debug)]
pub(super) struct SourceFile {
    pub name: String,
    pub text: String,
}

/// A position in a file. Lines and columns count from 1, columns in characters.
#[derive(Clone, Debug)]
pub(super) struct Location {
    pub source: Arc<SourceFile>,
    pub line: usize,
    pub column: usize,
}

impl Location {
    pub fn error(&self, what: impl Into<String>, fix: impl Into<String>) -> ConfigError {
        ConfigError { at: self.clone(), what: what.into(), fix: fix.into() }
    }

    pub fn line_text(&self) -> &str {
        self.source.text.lines().nth(self.line.saturating_sub(1)).unwrap_or_default()
    }

    /// The text around the place, and how many characters of it come before the place.
    fn excerpt(&self) -> (String, usize) {
        const REACH: usize = 60;
        let before = self.column.saturating_sub(1);
        let skipped = before.saturating_sub(REACH);
        let shown = self.line_text().chars().skip(skipped).take(2 * REACH);
        (shown.map(|c| if c.is_control() { ' ' } else { c }).collect(), before - skipped)
    }
}

#[derive(Clone, Debug)]
pub(super) struct ConfigError {
    at: Location,
    what: String,
    fix: String,
}

impl ConfigError {
    fn identity(&self) -> (&str, usize, usize, &str) {
        (&self.at.source.name, self.at.line, self.at.column, &self.what)
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, line, column, what) = self.identity();
        writeln!(f, "{file}, line {line}, column {column}: {what}")?;
        let (text, before) = self.at.excerpt();
        if !text.trim().is_empty() {
            writeln!(f, "    {}\n    {:before$}^", text.trim_end(), "")?;
        }
        write!(f, "  {}", self.fix)
    }
}

/// What is wrong with a `schemas.yaml`: one error or more, in the file's order.
#[derive(Clone, Debug, thiserror::Error)]
pub struct ConfigErrors(Vec<ConfigError>);

impl ConfigErrors {
    pub(super) fn new(mut errors: Vec<ConfigError>) -> Self {
        errors.sort_by(|a, b| a.identity().cmp(&b.identity()));
        // An error under an anchor is met once for every alias.
        errors.dedup_by(|a, b| a.identity() == b.identity());
        Self(errors)
    }
}

impl fmt::Display for ConfigErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const SHOWN: usize = 10;
        let mut parts: Vec<_> = self.0.iter().take(SHOWN).map(ConfigError::to_string).collect();
        if self.0.len() > SHOWN {
            parts.push(format!("and {} more", self.0.len() - SHOWN));
        }
        f.write_str(&parts.join("\n\n"))
    }
}

/// A name that picks out no one table.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct UnknownTable(String);

impl UnknownTable {
    pub(super) fn missing(name: &str, known: impl Iterator<Item = String>) -> Self {
        let known: Vec<_> = known.collect();
        let fix = if known.is_empty() { "none is configured".into() } else { suggest(name, &known) };
        Self(format!("there is no table {}; {fix}", quoted(name)))
    }

    pub(super) fn ambiguous<'a>(name: &str, ids: impl Iterator<Item = &'a TableId>) -> Self {
        let ids: Vec<_> = ids.map(TableId::to_string).collect();
        Self(format!("several datasets have a table {}; {}", quoted(name), one_of(&ids)))
    }
}

/// A user's text as messages show it: in backticks, on one line, and not too long.
pub(super) fn quoted(text: &str) -> String {
    const LONGEST: usize = 80;
    let mut shown = String::new();
    for c in text.chars().take(LONGEST) {
        if c.is_control() { shown.extend(c.escape_default()) } else { shown.push(c) }
    }
    let more = if text.chars().nth(LONGEST).is_some() { "…" } else { "" };
    format!("`{shown}{more}`")
}

/// The one of `known` that `written` is most likely a slip for.
pub(super) fn nearest<'a>(written: &str, known: &'a [impl AsRef<str>]) -> Option<&'a str> {
    let fold =
        |text: &str| text.chars().take(64).collect::<String>().to_lowercase().replace(['_', '-', ' '], "");
    let written = fold(written);
    let score = |candidate: &str| {
        let candidate = fold(candidate);
        let distance = strsim::osa_distance(&written, &candidate);
        let shorter = written.len().min(candidate.len());
        let is_part = shorter >= 3 && (candidate.starts_with(&written) || written.starts_with(&candidate));
        (distance <= written.len().max(candidate.len()) / 3 || is_part).then_some(distance)
    };
    let scored = known.iter().map(AsRef::as_ref).filter_map(|candidate| Some((score(candidate)?, candidate)));
    scored.min_by_key(|&(distance, _)| distance).map(|(_, candidate)| candidate)
}

/// The fix for a word that is none of `known`.
pub(super) fn suggest(written: &str, known: &[impl AsRef<str>]) -> String {
    nearest(written, known).map_or_else(|| one_of(known), |near| format!("did you mean {}?", quoted(near)))
}

fn one_of(known: &[impl AsRef<str>]) -> String {
    const SHOWN: usize = 40;
    let names: Vec<_> = known.iter().take(SHOWN).map(AsRef::as_ref).collect();
    format!("use one of: {}{}", names.join(", "), if known.len() > SHOWN { ", …" } else { "" })
}
