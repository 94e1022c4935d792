//! Parses a *lead*: all from the end of one value to the start of the next, such as `, "city": "`.

use std::ops::Range;

use super::scan::{self, Expected, Syntax};
use crate::convert::bytes::byte;

pub struct Lead {
    /// A member's key with its quotes. For an element it is empty, and where the value starts.
    pub key: Range<usize>,
    pub value: usize,
    pub follows: Follows,
}

/// What a lead leads to. It includes the quote, bracket or `null` that shows this.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Follows {
    String,
    /// A number, a boolean, or something that is not JSON.
    Bare,
    Null,
    Object,
    Array,
    /// The closing bracket.
    End,
}

impl Lead {
    /// The lead at `at`, in an object or array that `closing` ends.
    #[inline(always)]
    pub fn parse(text: &[u8], at: usize, closing: u8, is_first: bool) -> Result<Self, Syntax> {
        let at = scan::space(text, at);
        let at = match byte(text, at) {
            found if found == closing => return Ok(Self { key: at..at, value: at, follows: Follows::End }),
            _ if is_first => at,
            b',' => scan::space(text, at + 1),
            _ => return Expected::comma_or(closing).at(at),
        };
        let (key_end, value) =
            if closing == b'}' { scan::key(text, at).map(|(end, _, value)| (end, value))? } else { (at, at) };
        let follows = match text[value..] {
            [b'"', ..] => Follows::String,
            [b'{', ..] => Follows::Object,
            [b'[', ..] => Follows::Array,
            [b'n', b'u', b'l', b'l', ..] => Follows::Null,
            _ => Follows::Bare,
        };
        Ok(Self { key: at..key_end, value, follows })
    }

    #[inline(always)]
    pub fn end(&self) -> usize {
        self.value
            + match self.follows {
                Follows::Bare => 0,
                Follows::Null => 4,
                _ => 1,
            }
    }
}
