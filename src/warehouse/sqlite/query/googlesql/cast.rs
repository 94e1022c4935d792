//! Turns a value into one of another type.

use std::sync::LazyLock;

use bigdecimal::{BigDecimal, RoundingMode, ToPrimitive as _};
use jiff::civil::{Date, DateTime, Time};
use regex::Regex;

use super::datum::{Datum, digits, overflow};
use super::types::Type;
use super::zone::Zone;
use super::{Result, invalid, unsupported};
use crate::warehouse::Value;

/// No number has an exponent beyond this, and computing with one that had would take all memory.
const LARGEST_EXPONENT: u64 = 10_000;

/// Whether GoogleSQL has this `CAST`.
pub fn is_castable(from: &Type, to: &Type) -> bool {
    use Type::{Any, Bool, Bytes, Date, DateTime, Int, Null, String, Time, Timestamp};
    from == to
        || (from.is_number() && to.is_number())
        || match (from, to) {
            (Null, _) | (Bool, Int) | (Int, Bool) | (Bytes, String) => true,
            (Any | String, other) | (other, String) => other.is_ordered(),
            (Date, DateTime | Timestamp) | (DateTime | Timestamp, Date | Time | DateTime | Timestamp) => true,
            (Type::Array(element), Type::Array(_)) => **element == Null,
            _ => false,
        }
}

/// `CAST(datum AS to)`.
pub fn cast(datum: Datum, to: &Type) -> Result<Datum> {
    let converted = match (datum, to) {
        (Datum::Null, _) => Datum::Null,
        (Datum::Text(text), Type::String) => Datum::Text(text),
        (Datum::Text(text), Type::Bytes) => Datum::Bytes(text.into()),
        (Datum::Text(text), _) => parse(&text, to)?,
        (datum, Type::String) => Datum::Text(text(datum)?),
        (Datum::Bool(truth), Type::Int) => Datum::Int(truth.into()),
        (Datum::Int(number), Type::Bool) => Datum::Bool(number != 0),
        (Datum::Int(number), Type::Float) => Datum::Float(number as f64),
        (Datum::Int(number), Type::Numeric | Type::BigNumeric) => Datum::Decimal(number.into()),
        (Datum::Float(number), Type::Int | Type::Numeric | Type::BigNumeric) => {
            return cast(Datum::Decimal(number.try_into().map_err(|_| overflow(to))?), to);
        }
        (Datum::Decimal(number), Type::Float) => Datum::Float(nearest_float(&number)),
        (Datum::Decimal(number), Type::Int) => {
            Datum::Int(number.with_scale_round(0, RoundingMode::HalfUp).to_i64().ok_or_else(|| overflow(to))?)
        }
        (Datum::Date(date), Type::DateTime | Type::Timestamp) => {
            return cast(Datum::DateTime(date.into()), to);
        }
        (Datum::DateTime(moment) | Datum::Timestamp(moment), to) if to.is_temporal() => match to {
            Type::Date => Datum::Date(moment.date()),
            Type::Time => Datum::Time(moment.time()),
            Type::DateTime => Datum::DateTime(moment),
            _ => Datum::Timestamp(moment),
        },
        (datum, to) if has_type(&datum, to) => datum,
        (datum, to) => return Err(unfit(&text(datum)?, to)),
    };
    converted.within(to)
}

fn has_type(datum: &Datum, ty: &Type) -> bool {
    matches!(
        (datum, ty),
        (Datum::Bool(_), Type::Bool)
            | (Datum::Int(_), Type::Int)
            | (Datum::Float(_), Type::Float)
            | (Datum::Decimal(_), Type::Numeric | Type::BigNumeric)
            | (Datum::Bytes(_), Type::Bytes)
            | (Datum::Date(_), Type::Date)
            | (Datum::Time(_), Type::Time)
            | (Datum::Json(_), Type::Json)
            | (Datum::List(_), Type::Array(_) | Type::Struct(_))
            | (Datum::Opaque(_), Type::Opaque(_))
    )
}

/// The conversion that no `CAST` asks for. It drops no fraction of a number.
pub fn convert(datum: Datum, to: &Type) -> Result<Datum> {
    match (datum, to) {
        (Datum::Float(number), Type::Int) => Err(unfit(&float_text(number), to)),
        (Datum::Float(number), Type::Numeric | Type::BigNumeric) => {
            parse(&number.to_string(), to)?.within(to)
        }
        (Datum::List(elements), Type::Array(element)) => {
            elements.into_iter().map(|datum| convert(datum, element)).collect::<Result<_>>().map(Datum::List)
        }
        (Datum::List(values), Type::Struct(members)) => {
            let converted = values.into_iter().zip(members).map(|(datum, (_, ty))| convert(datum, ty));
            converted.collect::<Result<_>>().map(Datum::List)
        }
        (Datum::Text(json), Type::Array(_) | Type::Struct(_)) => {
            super::datum::Codec::new(to).read_json(&json).ok_or_else(|| unfit(&json, to))
        }
        // SQLite's dialect may leave the seconds out.
        (Datum::Text(text), to) if to.is_temporal() => {
            let parsed =
                parse(&text, to).or_else(|error| parse(&format!("{text}:00"), to).map_err(|_| error));
            parsed?.within(to)
        }
        (datum, to) => cast(datum, to),
    }
}

fn unfit(text: &str, to: &Type) -> super::Error {
    invalid(format!("{:?} is not a valid {to}", format!("{text:.80}")))
}

pub fn nearest_float(number: &BigDecimal) -> f64 {
    number.to_scientific_notation().parse().expect("a decimal's text is that of a float")
}

fn parse(text: &str, to: &Type) -> Result<Datum> {
    let trimmed = text.trim_ascii();
    let parsed = match to {
        Type::Bool => text.to_ascii_lowercase().parse().ok().map(Datum::Bool),
        Type::Int => integer(trimmed).map(Datum::Int),
        Type::Float if trimmed.contains(['x', 'X']) && integer(trimmed).is_some() => {
            return Err(unsupported("a CAST of hexadecimal text to FLOAT64"));
        }
        Type::Float => trimmed.parse().ok().map(Datum::Float),
        Type::Numeric | Type::BigNumeric => decimal(trimmed).map(Datum::Decimal),
        Type::Date => written(text).filter(|it| !it.has_time).map(|it| Datum::Date(it.moment.date())),
        Type::Time => written(&format!("2000-01-01 {text}"))
            .filter(|it| it.has_time && it.zone.is_empty())
            .map(|it| Datum::Time(it.moment.time())),
        Type::DateTime => written(text).filter(|it| it.zone.is_empty()).map(|it| Datum::DateTime(it.moment)),
        Type::Timestamp => return timestamp(text, None).map(Datum::Timestamp),
        Type::Json => match Value::scalar(crate::schema::FieldType::Json, text) {
            Some(Value::Scalar(json)) => Some(Datum::Json(json)),
            _ => None,
        },
        _ => None,
    };
    parsed.ok_or_else(|| unfit(text, to))
}

pub fn integer(text: &str) -> Option<i64> {
    let (sign, unsigned) = text.split_at(usize::from(text.starts_with(['+', '-'])));
    match unsigned.strip_prefix("0x").or_else(|| unsigned.strip_prefix("0X")) {
        Some(hex) if !hex.starts_with(['+', '-']) => i64::from_str_radix(&format!("{sign}{hex}"), 16).ok(),
        _ => text.parse().ok(),
    }
}

pub fn decimal(text: &str) -> Option<BigDecimal> {
    static DECIMAL: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r"(?-u)^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$").expect("the pattern is valid")
    });
    let number: BigDecimal = DECIMAL.is_match(text).then(|| text.parse().ok())??;
    (number.fractional_digit_count().unsigned_abs() <= LARGEST_EXPONENT).then_some(number)
}

/// Reads a TIMESTAMP, in `zone` or else UTC unless it names its own.
pub fn timestamp(text: &str, zone: Option<&Zone>) -> Result<DateTime> {
    let written = written(text).ok_or_else(|| unfit(text, &Type::Timestamp))?;
    match (written.zone.as_str(), zone) {
        ("" | "Z" | "z", None) => Ok(written.moment),
        ("", Some(zone)) => zone.to_utc(written.moment),
        (own, None) => Zone::named(own.strip_prefix(' ').unwrap_or(own))?.to_utc(written.moment),
        (_, Some(_)) => Err(invalid(format!("{text:?} has a time zone of its own; give no second one"))),
    }
}

/// A date and perhaps a time, as a literal spells them.
struct Written {
    moment: DateTime,
    has_time: bool,
    zone: String,
}

fn written(text: &str) -> Option<Written> {
    static MOMENT: LazyLock<Regex> = LazyLock::new(|| {
        let pattern = r"(?x) ^ ([0-9]{4}) - ([0-9]{1,2}) - ([0-9]{1,2})
            (?: [\ Tt] ([0-9]{1,2}) : ([0-9]{1,2}) : ([0-9]{1,2}) (?: \. ([0-9]{1,6}) )?
                ( [Zz] | [-+] [0-9:]+ | \ [A-Za-z] \S* )? )? $";
        Regex::new(pattern).expect("the pattern is valid")
    });
    let parts = MOMENT.captures(text)?;
    let part = |index| parts.get(index).map_or("", |part| part.as_str());
    let number = |index| part(index).parse::<i8>().unwrap_or(0);
    let date = Date::new(part(1).parse().ok()?, number(2), number(3)).ok()?;
    let nanoseconds = format!("{:0<9}", part(7)).parse().ok()?;
    // A leap second is the start of the next minute.
    let moment = match number(6) {
        60 => date
            .to_datetime(Time::new(number(4), number(5), 0, 0).ok()?)
            .checked_add(jiff::Span::new().minutes(1))
            .ok()?,
        second => date.to_datetime(Time::new(number(4), number(5), second, nanoseconds).ok()?),
    };
    Some(Written { moment, has_time: !part(4).is_empty(), zone: part(8).into() })
}

/// `CAST(datum AS STRING)`.
pub fn text(datum: Datum) -> Result<String> {
    Ok(match datum {
        Datum::Text(text) => text,
        Datum::Bool(truth) => truth.to_string(),
        Datum::Int(number) => number.to_string(),
        Datum::Float(number) => float_text(number),
        Datum::Decimal(number) => digits(&number),
        Datum::Bytes(bytes) => String::from_utf8(bytes).map_err(|_| invalid("the bytes are not UTF-8"))?,
        Datum::Date(date) => date.to_string(),
        Datum::Time(time) => time_text(time),
        Datum::DateTime(moment) => format!("{} {}", moment.date(), time_text(moment.time())),
        Datum::Timestamp(moment) => format!("{} {}+00", moment.date(), time_text(moment.time())),
        Datum::Null | Datum::Json(_) | Datum::List(_) | Datum::Opaque(_) => {
            return Err(unsupported("the conversion of such a value to STRING"));
        }
    })
}

/// With no fraction, or with three or six places.
fn time_text(time: Time) -> String {
    let places = match (time.millisecond(), time.microsecond()) {
        (0, 0) => 0,
        (_, 0) => 3,
        _ => 6,
    };
    format!("{time:.places$}")
}

/// C's `%.15g`, or `%.17g` if that would read back as another number.
fn float_text(number: f64) -> String {
    if !number.is_finite() {
        return number.to_string().to_lowercase();
    }
    let precision: i32 = if format!("{number:.14e}").parse() == Ok(number) { 15 } else { 17 };
    let scientific = format!("{number:.*e}", precision as usize - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is a number");
    let trimmed = |digits: &str| crate::warehouse::value::decimal(digits).unwrap_or_default();
    if (-4..precision).contains(&exponent) {
        trimmed(&format!("{number:.*}", (precision - 1 - exponent) as usize))
    } else {
        format!("{}e{exponent:+03}", trimmed(mantissa))
    }
}
