//! The signatures of functions, which follow from the Rust types of their bodies, and the choice among them.

use bigdecimal::BigDecimal;
use jiff::civil::{Date, DateTime, Time};

use super::super::cast::convert;
use super::super::coerce::{coerces, coerces_in_sqlite, no_signature};
use super::super::datum::Datum;
use super::super::routine::or_null;
use super::super::typed::Typed;
use super::super::types::Type;
use super::super::zone::Zone;
use super::super::{Result, Translator, invalid};

/// A TIMESTAMP.
#[derive(Clone, Copy)]
pub struct Utc(pub DateTime);

/// The text of a JSON value.
pub struct Json(pub String);

/// A Rust type that a function can take.
pub trait Argument: Sized {
    fn sql_type() -> Type;
    fn from_datum(datum: Datum) -> Result<Self>;
}

/// A Rust type that a function can give.
pub trait Output {
    fn sql_type() -> Type;
    fn into_datum(self) -> Result<Datum>;
}

macro_rules! native {
    ($($rust:ty: $sql:ident, $variant:ident($inner:ident) <=> $pattern:pat, $value:expr;)*) => {$(
        impl Argument for $rust {
            fn sql_type() -> Type {
                Type::$sql
            }

            fn from_datum(datum: Datum) -> Result<Self> {
                let Datum::$variant($inner) = datum else {
                    return Err(invalid(format!("an argument is not of type {}", Type::$sql)));
                };
                Ok($value)
            }
        }

        impl Output for $rust {
            fn sql_type() -> Type {
                Type::$sql
            }

            fn into_datum(self) -> Result<Datum> {
                let $pattern = self;
                Ok(Datum::$variant($inner))
            }
        }
    )*};
}

native! {
    bool: Bool, Bool(it) <=> it, it;
    i64: Int, Int(it) <=> it, it;
    f64: Float, Float(it) <=> it, it;
    BigDecimal: Numeric, Decimal(it) <=> it, it;
    String: String, Text(it) <=> it, it;
    Vec<u8>: Bytes, Bytes(it) <=> it, it;
    Date: Date, Date(it) <=> it, it;
    Time: Time, Time(it) <=> it, it;
    DateTime: DateTime, DateTime(it) <=> it, it;
    Utc: Timestamp, Timestamp(it) <=> Utc(it), Utc(it);
    Json: Json, Json(it) <=> Json(it), Json(it);
}

impl<T: Output> Output for Option<T> {
    fn sql_type() -> Type {
        T::sql_type()
    }

    fn into_datum(self) -> Result<Datum> {
        self.map_or(Ok(Datum::Null), T::into_datum)
    }
}

impl<T: Output> Output for Result<T> {
    fn sql_type() -> Type {
        T::sql_type()
    }

    fn into_datum(self) -> Result<Datum> {
        self?.into_datum()
    }
}

impl<T: Output> Output for Vec<T> {
    fn sql_type() -> Type {
        T::sql_type().array()
    }

    fn into_datum(self) -> Result<Datum> {
        self.into_iter().map(T::into_datum).collect::<Result<_>>().map(Datum::List)
    }
}

impl<T: Argument> Argument for Vec<Option<T>> {
    fn sql_type() -> Type {
        T::sql_type().array()
    }

    fn from_datum(array: Datum) -> Result<Self> {
        let elements = super::super::datum::into_list(array).into_iter();
        elements.map(|datum| (datum != Datum::Null).then(|| T::from_datum(datum)).transpose()).collect()
    }
}

/// One signature of a function. Its result is NULL if an argument is.
pub struct Overload {
    parameters: Vec<Type>,
    returns: Type,
    body: Box<dyn Fn(Vec<Datum>) -> Result<Datum> + Send>,
}

/// A Rust function that can be the body of an [`Overload`].
pub trait Body<Arguments> {
    fn into_overload(self) -> Overload;
}

macro_rules! bodies {
    ($(($($argument:ident)*))*) => {$(
        impl<F, R: Output, $($argument: Argument),*> Body<($($argument,)*)> for F
        where
            F: Fn($($argument),*) -> R + Send + 'static,
        {
            #[allow(unused_mut, unused_variables, reason = "one of the functions has no arguments")]
            fn into_overload(self) -> Overload {
                let body = move |data: Vec<Datum>| {
                    let mut data = data.into_iter();
                    self($($argument::from_datum(data.next().unwrap_or(Datum::Null))?),*).into_datum()
                };
                let parameters = vec![$($argument::sql_type()),*];
                Overload { parameters, returns: R::sql_type(), body: Box::new(body) }
            }
        }
    )*};
}

bodies!(() (A) (A B) (A B C) (A B C D) (A B C D E G));

pub fn of<Arguments>(body: impl Body<Arguments>) -> Overload {
    body.into_overload()
}

impl Overload {
    /// A body for NUMERIC serves BIGNUMERIC too.
    fn widened(mut self, arguments: &[Typed]) -> Self {
        if arguments.iter().any(|argument| argument.ty == Type::BigNumeric) {
            let types = self.parameters.iter_mut().chain([&mut self.returns]);
            types.filter(|ty| **ty == Type::Numeric).for_each(|ty| *ty = Type::BigNumeric);
        }
        self
    }

    fn takes(&self, arguments: &[Typed], rule: fn(&Typed, &Type) -> bool) -> bool {
        let has_decimal = arguments.iter().any(|argument| argument.ty.is_decimal());
        let has_float = arguments.iter().any(|argument| matches!(argument.ty, Type::Float | Type::Any));
        // Whole numbers alone are not computed as decimals, nor decimals alone as floats.
        let is_other_kind = (self.parameters.iter().any(Type::is_decimal) && !has_decimal)
            || (self.parameters.contains(&Type::Float) && has_decimal && !has_float);
        !is_other_kind
            && self.parameters.len() == arguments.len()
            && arguments.iter().zip(&self.parameters).all(|(argument, parameter)| rule(argument, parameter))
    }

    fn convert(&self, data: Vec<Datum>) -> Result<Vec<Datum>> {
        data.into_iter().zip(&self.parameters).map(|(datum, ty)| convert(datum, ty)).collect()
    }
}

/// SQLite's dialect also applies a function of text to the cell of a number or a time.
fn fits_in_sqlite(argument: &Typed, to: &Type) -> bool {
    let has_text = matches!(argument.ty, Type::Int | Type::Json) || argument.ty.is_temporal();
    coerces(argument, to) || coerces_in_sqlite(argument, to) || (*to == Type::String && has_text)
}

impl Translator<'_> {
    /// Calls the first of `overloads` that takes `arguments`. If some of them have no type yet, each row chooses.
    pub(super) fn apply(
        &mut self,
        name: &str,
        overloads: Vec<Overload>,
        mut arguments: Vec<Typed>,
        is_safe: bool,
    ) -> Result<Typed> {
        let mut overloads: Vec<_> =
            overloads.into_iter().map(|overload| overload.widened(&arguments)).collect();
        let is_googlesql = overloads.iter().any(|overload| overload.takes(&arguments, coerces));
        overloads.retain(|overload| {
            overload.takes(&arguments, if is_googlesql { coerces } else { fits_in_sqlite })
        });
        if arguments.iter().all(|argument| argument.ty != Type::Any) {
            overloads.truncate(1);
        }
        let first = overloads.first().ok_or_else(|| no_signature(name, &arguments))?;
        for (argument, parameter) in arguments.iter_mut().zip(&first.parameters) {
            if argument.literal.is_some() && overloads.len() == 1 && coerces(argument, parameter) {
                *argument = self.coerce(argument.clone(), parameter)?;
            } else if !coerces(argument, parameter) && *parameter == Type::String {
                argument.ty = Type::Any;
            }
        }
        let agree = overloads.iter().all(|overload| overload.returns == first.returns);
        let returns = if agree { first.returns.clone() } else { Type::Any };
        let name = name.to_owned();
        Ok(self.compute_with_nulls(&arguments, returns, move |data| {
            if data.contains(&Datum::Null) {
                return Ok(Datum::Null);
            }
            let result = or_null(evaluate(&overloads, data), is_safe);
            result.map_err(|error| match error {
                super::super::Error::Invalid(why) if name.starts_with(char::is_alphabetic) => {
                    invalid(format!("{name}: {why}"))
                }
                error => error,
            })
        }))
    }
}

fn evaluate(overloads: &[Overload], data: Vec<Datum>) -> Result<Datum> {
    let (overload, data) = match overloads {
        [only] => (only, only.convert(data)?),
        _ => {
            let mut fitting = overloads
                .iter()
                .filter_map(|overload| Some((overload, overload.convert(data.clone()).ok()?)));
            fitting
                .next()
                .ok_or_else(|| invalid("a value of one of SQLite's functions does not fit; CAST it"))?
        }
    };
    (overload.body)(data)?.within(&overload.returns)
}

impl Argument for Zone {
    fn sql_type() -> Type {
        Type::String
    }

    fn from_datum(datum: Datum) -> Result<Self> {
        Self::named(&String::from_datum(datum)?)
    }
}
