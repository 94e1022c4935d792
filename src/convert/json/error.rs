//! Why a JSON record was not converted, and the words for it.

use super::keys::name;
use super::scan::{self, Syntax};
use super::walk;
use crate::convert::error::{DataError, excerpt, printable};
use crate::convert::pipeline::Halt;
use crate::convert::plan::Slot;
use crate::convert::value::ValueError;
use crate::schema::Mode;

pub const HALF_PAIR: ValueError = ValueError("it has half of a surrogate pair, which is no character");

pub enum RecordError {
    Syntax(Syntax),
    DataError(DataError),
    /// A key has no column, and the table is to gain one.
    NewField,
}

impl RecordError {
    /// What makes a bad row of a record in `text`, unless the whole file has to stop.
    pub fn into_data_error(self, text: &[u8]) -> Result<DataError, Halt> {
        match self {
            Self::Syntax(syntax) => Ok(DataError::new(syntax.describe(text))),
            Self::DataError(error) => Ok(error),
            Self::NewField => Err(Halt::NewFields),
        }
    }
}

/// Boxed, so that a result fits in registers.
pub type RecordResult<T> = Result<T, Box<RecordError>>;

impl From<Syntax> for Box<RecordError> {
    #[cold]
    fn from(syntax: Syntax) -> Self {
        Self::new(RecordError::Syntax(syntax))
    }
}

impl From<DataError> for Box<RecordError> {
    #[cold]
    fn from(error: DataError) -> Self {
        Self::new(RecordError::DataError(error))
    }
}

pub fn array_error(slot: &Slot) -> ValueError {
    if slot.mode == Mode::Repeated {
        ValueError("an array cannot hold arrays; make the column JSON")
    } else {
        ValueError("for an array, make the column REPEATED or JSON")
    }
}

#[cold]
pub fn bad_value(slot: &Slot, text: &[u8], at: usize, why: ValueError) -> Box<RecordError> {
    let value = &text[at..walk::skip(text, at).unwrap_or(text.len())];
    let is_clear =
        slot.is_clear && !value.iter().any(|byte| b"{[".contains(byte)) && value.len() < text.len() - at;
    slot.bad_value(&if is_clear { printable(value) } else { excerpt(value) }, why).into()
}

#[cold]
pub fn collision(slot: &Slot, text: &[u8], key: usize) -> Box<RecordError> {
    let key = shown_key(text, key);
    slot.error(format!(
        "the key \"{key}\" is the second for this column; remove one, or give each its own column with `from`"
    ))
    .into()
}

pub fn shown_value(text: &[u8], at: usize) -> String {
    excerpt(&text[at..walk::skip(text, at).unwrap_or(text.len())])
}

pub fn shown_key(text: &[u8], at: usize) -> String {
    // Enough for an excerpt, even if all of it is escaped.
    let shown = |end: usize| printable(name(&text[at..end.min(at + 1_000)]).as_bytes());
    scan::string(text, at).map(|(end, _)| shown(end)).unwrap_or_default()
}
