//! Values as routines compute with them, and their cells in SQLite.

use base64::Engine as _;
use base64::prelude::BASE64_STANDARD;
use bigdecimal::{BigDecimal, RoundingMode};
use jiff::civil::{Date, DateTime, Time};
use rusqlite::types::{Value as Stored, ValueRef};

use super::types::Type;
use super::{Result, invalid, unsupported};
use crate::schema::Field;
use crate::warehouse::sqlite::cell::{self, Cell};
use crate::warehouse::{Value, time, value};

#[derive(Clone, Debug, PartialEq)]
pub enum Datum {
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Decimal(BigDecimal),
    Text(String),
    Bytes(Vec<u8>),
    Date(Date),
    Time(Time),
    DateTime(DateTime),
    /// In UTC.
    Timestamp(DateTime),
    Json(String),
    /// The elements of an array, or the members of a struct.
    List(Vec<Datum>),
    Opaque(Value),
}

impl Datum {
    /// `None` if `value` is not of that type.
    pub fn of(value: Value, ty: &Type) -> Option<Self> {
        let list = |data: Option<_>| data.map(Self::List);
        match (value, ty) {
            (Value::Null, _) => Some(Self::Null),
            (value, Type::Opaque(_)) => Some(Self::Opaque(value)),
            (Value::Scalar(text), _) => Self::parse(&text, ty),
            (Value::List(values), Type::Array(element)) => {
                list(values.into_iter().map(|value| Self::of(value, element)).collect())
            }
            (Value::List(values), Type::Struct(members)) => {
                list(values.into_iter().zip(members).map(|(value, (_, ty))| Self::of(value, ty)).collect())
            }
            (Value::List(_), _) => None,
        }
    }

    /// Reads the text of a [`Value`] or of a cell.
    pub fn parse(text: &str, ty: &Type) -> Option<Self> {
        Some(match ty {
            Type::Bool => Self::Bool(text.parse().ok()?),
            Type::Int => Self::Int(text.parse().ok()?),
            Type::Float => Self::Float(text.parse().ok()?),
            Type::Numeric | Type::BigNumeric => Self::Decimal(value::decimal(text)?.parse().ok()?),
            Type::String | Type::Any => Self::Text(text.into()),
            Type::Bytes => Self::Bytes(BASE64_STANDARD.decode(text).ok()?),
            Type::Date => Self::Date(text.parse().ok()?),
            Type::Time => Self::Time(text.parse().ok()?),
            Type::DateTime => Self::DateTime(time::parse_utc(text)?),
            Type::Timestamp => Self::Timestamp(time::parse_utc(text)?),
            Type::Json => Self::Json(text.into()),
            Type::Opaque(_) => Self::Opaque(Value::Scalar(text.into())),
            Type::Null | Type::Array(_) | Type::Struct(_) => return None,
        })
    }

    pub fn into_value(self) -> Value {
        Value::Scalar(match self {
            Self::Null => return Value::Null,
            Self::List(data) => return Value::List(data.into_iter().map(Self::into_value).collect()),
            Self::Opaque(value) => return value,
            Self::Bool(truth) => truth.to_string(),
            Self::Int(number) => number.to_string(),
            Self::Float(number) => value::float(number),
            Self::Decimal(number) => digits(&number),
            Self::Text(text) | Self::Json(text) => text,
            Self::Bytes(bytes) => BASE64_STANDARD.encode(bytes),
            Self::Date(date) => date.to_string(),
            Self::Time(time) => time.to_string(),
            Self::DateTime(moment) => moment.to_string(),
            Self::Timestamp(moment) => format!("{moment}Z"),
        })
    }

    /// Rounds a decimal to the places of its type, and refuses a value that is beyond the type's range.
    pub fn within(self, ty: &Type) -> Result<Self> {
        let year = match (&self, ty) {
            (Self::Decimal(number), Type::Numeric | Type::BigNumeric) => {
                let (places, limit) = decimal_limits(ty);
                let rounded = number.with_scale_round(places, RoundingMode::HalfUp);
                let fits = rounded.abs() < limit;
                return fits.then_some(Self::Decimal(rounded)).ok_or_else(|| overflow(ty));
            }
            (Self::Date(date), _) => date.year(),
            (Self::DateTime(moment) | Self::Timestamp(moment), _) => moment.year(),
            _ => return Ok(self),
        };
        if year < 1 { Err(overflow(ty)) } else { Ok(self) }
    }
}

pub fn overflow(ty: &Type) -> super::Error {
    invalid(format!("the result is beyond the range of {ty}"))
}

/// The places of a decimal type, and the least number that is too large for it.
fn decimal_limits(ty: &Type) -> (i64, BigDecimal) {
    match ty {
        Type::Numeric => (9, BigDecimal::new(1.into(), -29)),
        _ => (38, BigDecimal::new(num_bigint::BigInt::from(1) << 255, 38)),
    }
}

/// A decimal without an exponent or needless zeros.
pub fn digits(number: &BigDecimal) -> String {
    let plain = number.to_plain_string();
    value::decimal(&plain).unwrap_or(plain)
}

/// Reads and writes the cells of one type.
#[derive(Clone, Debug)]
pub struct Codec {
    pub ty: Type,
    field: Field,
}

impl Codec {
    pub fn new(ty: &Type) -> Self {
        Self { field: ty.field(""), ty: ty.clone() }
    }

    pub fn decode(&self, cell: ValueRef) -> Result<Datum> {
        let datum = match (cell, &self.ty) {
            (ValueRef::Null, _) => Some(Datum::Null),
            (ValueRef::Integer(bit), Type::Bool) => Some(Datum::Bool(bit != 0)),
            (ValueRef::Integer(number), Type::Int | Type::Any) => Some(Datum::Int(number)),
            (ValueRef::Real(number), Type::Float | Type::Any) => Some(Datum::Float(number)),
            (ValueRef::Blob(bytes), Type::Bytes | Type::Any) => Some(Datum::Bytes(bytes.into())),
            (ValueRef::Blob(_), _) => None,
            (ValueRef::Integer(number), ty) => Datum::parse(&number.to_string(), ty),
            (ValueRef::Real(number), ty) => Datum::parse(&number.to_string(), ty),
            (ValueRef::Text(text), ty) => str::from_utf8(text).ok().and_then(|text| {
                if cell::is_nested(&self.field) { self.read_json(text) } else { Datum::parse(text, ty) }
            }),
        };
        datum.ok_or_else(|| invalid(format!("a value that should be of type {} is not", self.ty)))
    }

    pub fn encode(&self, datum: Datum) -> Result<Stored> {
        let (kind, datum) = match datum.within(&self.ty)? {
            Datum::Null => return Ok(Stored::Null),
            Datum::Bool(truth) => return Ok(Stored::Integer(truth.into())),
            Datum::Int(number) => return Ok(Stored::Integer(number)),
            Datum::Text(text) | Datum::Json(text) => return Ok(Stored::Text(text)),
            Datum::Bytes(bytes) => return Ok(Stored::Blob(bytes)),
            Datum::Float(number) if !number.is_nan() => return Ok(Stored::Real(number)),
            Datum::Float(_) => return Ok(Stored::Text("NaN".into())),
            Datum::Date(date) => return Ok(Stored::Text(date.to_string())),
            Datum::Time(time) => return Ok(Stored::Text(time.to_string())),
            Datum::DateTime(utc) | Datum::Timestamp(utc) => return Ok(Stored::Text(cell::moment(utc))),
            datum if cell::is_nested(&self.field) => return self.write_json(datum).map(Stored::Text),
            datum @ Datum::Decimal(_) => (crate::schema::FieldType::BigNumeric, datum),
            datum => (self.field.kind, datum),
        };
        let cell = match &datum.into_value() {
            Value::Scalar(text) => cell::scalar(kind, text).map(|cell| match cell {
                Cell::Verbatim(text) => Stored::Text(text.into()),
                Cell::Converted(stored) => stored,
            }),
            _ => None,
        };
        cell.ok_or_else(|| invalid(format!("a result is not of type {}", self.ty)))
    }

    /// Reads a value as it is written inside a nested one.
    pub fn read_json(&self, json: &str) -> Option<Datum> {
        Datum::of(Value::from_json(&self.field, json)?, &self.ty)
    }

    pub fn write_json(&self, datum: Datum) -> Result<String> {
        check_nested(&datum, &self.ty)?;
        let mut json = Vec::new();
        datum.into_value().write_json(&self.field, &mut json);
        Ok(String::from_utf8(json).expect("JSON is written from text"))
    }
}

/// Refuses the two values that would be read back from JSON as others.
fn check_nested(datum: &Datum, ty: &Type) -> Result<()> {
    match (datum, ty) {
        (Datum::Null, Type::Array(_)) => {
            Err(unsupported("a NULL array inside a STRUCT (IFNULL can make it [])"))
        }
        (Datum::Json(json), _) if json == "null" => {
            Err(unsupported("JSON's null inside an ARRAY or a STRUCT"))
        }
        (Datum::List(data), Type::Array(element)) => data.iter().try_for_each(|it| check_nested(it, element)),
        (Datum::List(data), Type::Struct(members)) => {
            data.iter().zip(members).try_for_each(|(member, (_, ty))| check_nested(member, ty))
        }
        _ => Ok(()),
    }
}

/// The elements of an array, or the members of a struct.
pub fn into_list(datum: Datum) -> Vec<Datum> {
    if let Datum::List(data) = datum { data } else { Vec::new() }
}
