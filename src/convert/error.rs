//! What is wrong with a file, in words for the person who has to fix it.

use std::cell::Cell;
use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Error, Position};

/// One error in a file. It displays as its line, column, value, expected type and fix.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LocatedError {
    line: Option<u64>,
    /// The archive's file that has the error.
    member: Option<Box<str>>,
    /// What `line` counts, once that is known.
    unit: Option<Unit>,
    error: DataError,
}

/// What the lines of a text are in the file that it was made from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unit {
    #[default]
    Line,
    Row,
    Record,
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Line => "line",
            Self::Row => "row",
            Self::Record => "record",
        })
    }
}

impl LocatedError {
    /// An error of the file as a whole.
    pub(super) fn of_file(reason: impl Into<String>) -> Self {
        DataError::new(reason).anywhere()
    }

    pub(super) fn because(self, reason: String) -> Self {
        Self { error: DataError { reason, ..self.error }, ..self }
    }

    /// Says where the line is, unless that has been said.
    pub(super) fn locate(&mut self, member: Option<&str>, unit: Unit) {
        self.member = self.member.take().or_else(|| member.map(|name| printable(name.as_bytes()).into()));
        self.unit.get_or_insert(unit);
    }
}

impl fmt::Display for LocatedError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!("{} {line}", self.unit.unwrap_or_default()));
        let column = self.error.column.as_ref().map(|column| format!("column {column}"));
        let place: Vec<_> =
            [self.member.as_deref(), line.as_deref(), column.as_deref()].into_iter().flatten().collect();
        let colon = if place.is_empty() { "" } else { ": " };
        write!(f, "{}{colon}{}", place.join(", "), self.error.reason)
    }
}

impl Error {
    /// [`LocatedError::locate`] for each error of a rejection.
    pub(super) fn located(mut self, member: Option<&str>, unit: Unit) -> Self {
        if let Self::Rejected(rejection) = &mut self {
            rejection.errors.iter_mut().for_each(|error| error.locate(member, unit));
        }
        self
    }
}

impl std::error::Error for LocatedError {}

impl From<LocatedError> for Error {
    fn from(error: LocatedError) -> Self {
        Self::Rejected(Rejection { errors: vec![error], summary_line: None })
    }
}

/// Why a file loads nothing. It displays as the first errors and a count of the rest,
/// without the object's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rejection {
    pub(super) errors: Vec<LocatedError>,
    /// How many bad rows there are, if they are the cause.
    pub(super) summary_line: Option<String>,
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<_> =
            self.errors.iter().map(LocatedError::to_string).chain(self.summary_line.clone()).collect();
        f.write_str(&lines.join("\n"))
    }
}

impl std::error::Error for Rejection {}

/// A [`LocatedError`] that does not know its line yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataError {
    pub column: Option<String>,
    pub reason: String,
}

impl DataError {
    pub fn new(reason: impl Into<String>) -> Self {
        Self { column: None, reason: reason.into() }
    }

    pub fn in_column(column: &str, reason: impl Into<String>) -> Self {
        Self { column: Some(column.to_owned()), reason: reason.into() }
    }

    pub fn at(self, position: Position) -> LocatedError {
        LocatedError { line: Some(position.line), ..self.anywhere() }
    }

    pub fn anywhere(self) -> LocatedError {
        LocatedError { line: None, member: None, unit: None, error: self }
    }
}

thread_local! {
    static WITHHOLDS: Cell<bool> = const { Cell::new(false) };
}

/// While one lives that is on, the messages of its thread quote nothing of a file's records. In a
/// broken record, there is no telling which text belongs to a masked column.
pub(super) struct Withholding {
    was_on: bool,
}

impl Withholding {
    pub fn start(is_on: bool) -> Self {
        Self { was_on: WITHHOLDS.replace(is_on) }
    }

    pub fn is_on() -> bool {
        WITHHOLDS.get()
    }
}

impl Drop for Withholding {
    fn drop(&mut self) {
        WITHHOLDS.set(self.was_on);
    }
}

/// The start of some text of a record, as a message shows it.
pub(super) fn excerpt(text: &[u8]) -> String {
    if Withholding::is_on() { "(withheld)".into() } else { printable(text) }
}

/// The start of a text that no mask covers, safe to print on one line of a terminal or a log.
pub(super) fn printable(text: &[u8]) -> String {
    const CHARACTERS: usize = 60;
    let start = String::from_utf8_lossy(&text[..text.len().min(4 * (CHARACTERS + 1))]);
    let mut shown = String::new();
    for (count, character) in start.chars().enumerate() {
        match character {
            _ if count == CHARACTERS => return shown + "…",
            '"' | '\'' | '\\' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    shown
}

/// An [`excerpt`] in quotes.
pub(super) fn quoted(text: &[u8]) -> String {
    format!("\"{}\"", excerpt(text))
}
