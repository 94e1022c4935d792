//! The types of expressions.

use std::fmt;

use sqlparser::ast::{ArrayElemTypeDef, DataType};

use super::{Result, join, unsupported};
use crate::schema::{Field, FieldType, Mode};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Type {
    /// That of a bare NULL, which fits anywhere.
    Null,
    /// That of what one of SQLite's own functions gives: each value has its own.
    Any,
    Bool,
    Int,
    Float,
    Numeric,
    BigNumeric,
    String,
    Bytes,
    Date,
    Time,
    DateTime,
    Timestamp,
    Json,
    Array(Box<Type>),
    Struct(Vec<(String, Type)>),
    /// A column that can only be passed on: a GEOGRAPHY, an INTERVAL, a RANGE, or text with a collation.
    Opaque(Box<Field>),
}

static SCALARS: [(Type, FieldType); 12] = [
    (Type::Bool, FieldType::Bool),
    (Type::Int, FieldType::Int64),
    (Type::Float, FieldType::Float64),
    (Type::Numeric, FieldType::Numeric),
    (Type::BigNumeric, FieldType::BigNumeric),
    (Type::String, FieldType::String),
    (Type::Bytes, FieldType::Bytes),
    (Type::Date, FieldType::Date),
    (Type::Time, FieldType::Time),
    (Type::DateTime, FieldType::DateTime),
    (Type::Timestamp, FieldType::Timestamp),
    (Type::Json, FieldType::Json),
];

impl Type {
    pub fn of(field: &Field) -> Self {
        let is_collated = field.collation.as_ref().is_some_and(|collation| !collation.is_empty());
        let element = match Self::scalar(field.kind) {
            Some(scalar) if !is_collated => scalar,
            _ if field.kind == FieldType::Record => Self::Struct(
                field.fields.iter().map(|member| (member.name.clone(), Self::of(member))).collect(),
            ),
            _ => Self::Opaque(Box::new(Field {
                range_element: field.range_element,
                collation: field.collation.clone(),
                ..Field::new("", field.kind)
            })),
        };
        if field.mode == Mode::Repeated { element.array() } else { element }
    }

    fn scalar(kind: FieldType) -> Option<Self> {
        SCALARS.iter().find(|(_, own)| *own == kind).map(|(scalar, _)| scalar.clone())
    }

    /// The type that a query names.
    pub fn named(name: &DataType) -> Result<Self> {
        match name {
            DataType::Array(ArrayElemTypeDef::AngleBracket(element)) => Self::named(element)?.array_of(),
            DataType::Real | DataType::Double(_) | DataType::DoublePrecision => Ok(Self::Float),
            DataType::Blob(_) => Ok(Self::Bytes),
            _ => FieldType::parse(&name.to_string())
                .and_then(Self::scalar)
                .ok_or_else(|| unsupported(format!("the type {name}"))),
        }
    }

    pub fn array(self) -> Self {
        Self::Array(Box::new(self))
    }

    /// The type of an array that a query builds from such elements.
    pub fn array_of(self) -> Result<Self> {
        match self {
            Self::Array(_) => Err(super::invalid("an array cannot hold arrays; put each in a STRUCT")),
            element => Ok(element.declared()?.array()),
        }
    }

    /// This type as that of an element or a member, which must be known before the query runs.
    pub fn declared(self) -> Result<Self> {
        match self {
            Self::Any => Err(super::invalid(
                "the value of one of SQLite's functions needs a CAST to be part of an ARRAY or a STRUCT",
            )),
            known => Ok(known),
        }
    }

    /// A column that holds values of this type.
    pub fn field(&self, name: &str) -> Field {
        match self {
            Self::Array(element) => element.field(name).with_mode(Mode::Repeated),
            Self::Struct(members) => Field {
                fields: members.iter().map(|(name, member)| member.field(name)).collect(),
                ..Field::new(name, FieldType::Record)
            },
            Self::Opaque(field) => Field { name: name.into(), ..*field.clone() },
            // As in BigQuery, a NULL that nothing gives a type is an INT64.
            _ => {
                let kind = SCALARS.iter().find(|(scalar, _)| scalar == self).map(|&(_, kind)| kind);
                Field::new(name, kind.unwrap_or(FieldType::Int64))
            }
        }
    }

    /// For numbers, a greater rank holds the values of a lesser one.
    pub fn number_rank(&self) -> Option<usize> {
        [Self::Int, Self::Numeric, Self::BigNumeric, Self::Float].iter().position(|number| number == self)
    }

    pub fn is_number(&self) -> bool {
        self.number_rank().is_some()
    }

    pub fn is_decimal(&self) -> bool {
        matches!(self, Self::Numeric | Self::BigNumeric)
    }

    pub fn is_temporal(&self) -> bool {
        matches!(self, Self::Date | Self::Time | Self::DateTime | Self::Timestamp)
    }

    pub fn is_nested(&self) -> bool {
        matches!(self, Self::Array(_) | Self::Struct(_))
    }

    /// Whether its values can be compared and sorted.
    pub fn is_ordered(&self) -> bool {
        !self.is_nested() && !matches!(self, Self::Json | Self::Opaque(_))
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("NULL"),
            Self::Any => f.write_str("a value of SQLite's"),
            Self::Array(element) => write!(f, "ARRAY<{element}>"),
            Self::Struct(members) => {
                write!(f, "STRUCT<{}>", join(members.iter().map(|(name, ty)| format!("{name} {ty}")), ", "))
            }
            Self::Opaque(field) if field.collation.is_some() => f.write_str("STRING with a collation"),
            _ => f.write_str(&self.field("").type_label()),
        }
    }
}
