//! A translated expression.

use std::fmt;

use super::datum::Datum;
use super::types::Type;

/// An expression for SQLite, whose value is a cell of this type.
#[derive(Clone, Debug)]
pub struct Typed {
    /// It can be an operand without further brackets.
    pub sql: String,
    pub ty: Type,
    /// The value of a literal or a parameter, which fits more types than a column does.
    /// That of a FLOAT64 literal is a decimal with all of its digits.
    pub literal: Option<Datum>,
}

impl Typed {
    pub fn new(sql: impl Into<String>, ty: Type) -> Self {
        Self { sql: sql.into(), ty, literal: None }
    }
}

impl fmt::Display for Typed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sql)
    }
}
