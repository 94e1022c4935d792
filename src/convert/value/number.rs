//! INT64, FLOAT64, NUMERIC and BIGNUMERIC.

use std::io::Write;

use super::decimal::{Decimal, split_sign};
use super::{Amount, Mark, Marks, ValueError, trim};
use crate::convert::bytes::write_integer;
use crate::schema::{Field, FieldType, Rounding};

const OUT_OF_RANGE: ValueError = ValueError("it is out of the type's range");

pub fn write_int(text: &[u8], marks: Marks, out: &mut Vec<u8>) -> Result<(), ValueError> {
    let number = Decimal::parse(text, marks)?;
    if !number.is_integer() {
        return Err(ValueError("it has a fraction; make the column NUMERIC or FLOAT64"));
    }
    let value = number.floor(0).and_then(|value| i64::try_from(value).ok());
    let value =
        value.ok_or(ValueError("it is out of the type's range; make the column NUMERIC or STRING"))?;
    // Spreadsheets shorten integers from twelve digits on.
    if marks.spreadsheet
        && number.has_exponent
        && number.point >= 12
        && (number.digits().len() as i64) < number.point
    {
        return Err(ValueError("a spreadsheet may have dropped its last digits; export the column as text"));
    }
    // BigQuery reads a bare JSON number as a double.
    let quote: &[u8] = if value.unsigned_abs() < 1 << 53 { b"" } else { b"\"" };
    out.extend_from_slice(quote);
    write_integer(value, out);
    out.extend_from_slice(quote);
    Ok(())
}

pub fn write_float(text: &[u8], marks: Marks, out: &mut Vec<u8>) -> Result<(), ValueError> {
    let (negative, word) = split_sign(text);
    if marks.point == Mark::Decimal && is_plain(text) {
        out.extend_from_slice(text);
    } else if word.eq_ignore_ascii_case(b"nan") {
        out.extend_from_slice(b"\"NaN\"");
    } else if word.eq_ignore_ascii_case(b"inf") || word.eq_ignore_ascii_case(b"infinity") {
        out.extend_from_slice(if negative { b"\"-Infinity\"" } else { b"\"Infinity\"" });
    } else {
        let number = Decimal::parse(text, marks)?;
        if (-5..=21).contains(&number.point) {
            number.write(out);
            return Ok(());
        }
        let start = out.len();
        let sign = if negative { "-" } else { "" };
        let digits = number.digits().escape_ascii();
        write!(out, "{sign}0.{digits}e{}", number.point).map_err(|_| ValueError::PLAIN)?;
        let value = str::from_utf8(&out[start..]).ok().and_then(|text| text.parse::<f64>().ok());
        let value = value.filter(|value| value.is_finite() && *value != 0.0).ok_or(OUT_OF_RANGE)?;
        out.truncate(start);
        write!(out, "{value:e}").map_err(|_| ValueError::PLAIN)?;
    }
    Ok(())
}

/// The number that `12.5%` stands for.
pub fn from_percent(text: &[u8], marks: Marks) -> Result<Vec<u8>, ValueError> {
    let digits = text.strip_suffix(b"%").map(trim);
    let number = match digits.and_then(Amount::parse) {
        Some(amount) if amount.currency.is_none() => Decimal::parse(&amount.plain(), marks)?,
        _ => Decimal::parse(digits.unwrap_or(text), marks)?,
    };
    if digits.is_none() && !number.digits().is_empty() {
        return Err(ValueError(
            "the column has `parse: percent`, and without a % there is no telling if 1 is 1% or 100%",
        ));
    }
    let sign = if number.negative { "-" } else { "" };
    Ok(format!("{sign}0.{}0e{}", number.digits().escape_ascii(), number.point - 2).into_bytes())
}

/// Whether `text` is a JSON number with no exponent, and too short to overflow.
fn is_plain(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    let mut parts = unsigned.splitn(2, |&byte| byte == b'.');
    let has_leading_zero = matches!(unsigned, [b'0', b'0'..=b'9', ..]);
    text.len() <= 40
        && !has_leading_zero
        && parts.all(|part| !part.is_empty() && part.iter().all(u8::is_ascii_digit))
}

/// The digits that a NUMERIC or BIGNUMERIC column holds.
#[derive(Clone, Copy, Debug)]
pub struct Precision {
    whole: u8,
    places: u8,
    half_even: bool,
}

/// 2^255: BIGNUMERIC holds from minus this to just under it, in units of 10^-38.
const BIG_BOUND: &[u8] = b"57896044618658097711785492504343953926634992332820282019728792003956564819968";
const BIG_WHOLE: u8 = 39;

impl Precision {
    /// Holds no number.
    pub const NONE: Self = Self { whole: 0, places: 0, half_even: false };
    /// The floats that are written without an exponent, unless they are tiny.
    pub const WITHOUT_EXPONENT: Self = Self { whole: 21, places: u8::MAX, half_even: false };

    pub fn of(field: &Field) -> Self {
        let (whole, places) = match (field.precision, field.scale.unwrap_or(0)) {
            (Some(precision), scale) => (precision.saturating_sub(scale), scale),
            (None, _) if field.kind == FieldType::Numeric => (29, 9),
            (None, _) => (BIG_WHOLE, 38),
        };
        Self { whole, places, half_even: field.rounding == Some(Rounding::RoundHalfEven) }
    }

    /// Whether every number with these digits before and after its point fits.
    #[inline]
    pub fn holds(self, whole: usize, places: usize) -> bool {
        whole <= usize::from(self.whole.min(BIG_WHOLE - 1)) && places <= usize::from(self.places)
    }

    pub fn write(self, text: &[u8], marks: Marks, out: &mut Vec<u8>) -> Result<(), ValueError> {
        let mut number = Decimal::parse(text, marks)?;
        number.round(self.places, self.half_even);
        let past_bound = number.digits() > BIG_BOUND || (number.digits() == BIG_BOUND && !number.negative);
        if number.point > i64::from(self.whole) || (number.point == i64::from(BIG_WHOLE) && past_bound) {
            return Err(OUT_OF_RANGE);
        }
        out.push(b'"');
        number.write(out);
        out.push(b'"');
        Ok(())
    }
}
