//! Sums, and the statistics that follow from them. They are exact until the last step, so neither the
//! order of the rows nor the moving of a window changes them.

use bigdecimal::BigDecimal;
use rusqlite::types::{Value as Stored, ValueRef};

use super::cast::{convert, nearest_float};
use super::datum::{Codec, Datum, overflow};
use super::functions::numbers::quotient;
use super::routine::Accumulator;
use super::types::Type;
use super::{Result, invalid};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Statistic {
    Sum,
    Average,
    Variance { of_sample: bool },
    Deviation { of_sample: bool },
}

#[derive(Clone)]
pub struct Total {
    statistic: Statistic,
    input: Codec,
    output: Codec,
    count: i64,
    sum: BigDecimal,
    squares: BigDecimal,
    /// How many of the values are NaN, infinity and minus infinity.
    not_finite: [i64; 3],
}

impl Total {
    pub fn new(statistic: Statistic, input: &Type, output: &Type) -> Self {
        let (input, output) = (Codec::new(input), Codec::new(output));
        Self { statistic, input, output, count: 0, sum: 0.into(), squares: 0.into(), not_finite: [0; 3] }
    }

    /// Counts a value once more, or with a `weight` of -1 once less.
    fn count(&mut self, cell: ValueRef, weight: i64) -> Result<()> {
        let datum = match self.input.decode(cell)? {
            Datum::Null => return Ok(()),
            text @ Datum::Text(_) => convert(text, &Type::Float)?,
            datum => datum,
        };
        self.count += weight;
        let number = match datum {
            Datum::Int(number) => number.into(),
            Datum::Decimal(number) => number,
            Datum::Float(number) if let Ok(finite) = number.try_into() => finite,
            Datum::Float(number) => {
                self.not_finite[if number.is_nan() { 0 } else { 1 + usize::from(number < 0.0) }] += weight;
                return Ok(());
            }
            _ => return Err(invalid("only numbers can be summed")),
        };
        if !matches!(self.statistic, Statistic::Sum | Statistic::Average) {
            self.squares += number.square() * weight;
        }
        self.sum += number * weight;
        Ok(())
    }

    fn datum(&self) -> Result<Datum> {
        let count = BigDecimal::from(self.count);
        let (exact, special) = match self.statistic {
            _ if self.count == 0 => return Ok(Datum::Null),
            Statistic::Sum => (self.sum.clone(), self.infinity()),
            Statistic::Average if self.output.ty.is_decimal() => (quotient(&self.sum, &count)?, None),
            Statistic::Average => (&self.sum / count, self.infinity()),
            Statistic::Variance { of_sample } | Statistic::Deviation { of_sample } => {
                let divisor = &count * (self.count - i64::from(of_sample));
                if divisor == 0 {
                    return Ok(Datum::Null);
                }
                ((&self.squares * count - self.sum.square()) / divisor, self.infinity().map(|_| f64::NAN))
            }
        };
        if self.output.ty.is_decimal() {
            return Ok(Datum::Decimal(exact));
        }
        let float = Some(nearest_float(&exact)).filter(|float| float.is_finite());
        let float = special.or(float).ok_or_else(|| overflow(&Type::Float))?;
        Ok(Datum::Float(if matches!(self.statistic, Statistic::Deviation { .. }) {
            float.sqrt()
        } else {
            float
        }))
    }

    /// The sum of the values that are not finite, if there are any.
    fn infinity(&self) -> Option<f64> {
        let kinds = [f64::NAN, f64::INFINITY, f64::NEG_INFINITY].into_iter().zip(self.not_finite);
        kinds.filter(|&(_, count)| count > 0).map(|(kind, _)| kind).reduce(|sum, kind| sum + kind)
    }
}

impl Accumulator for Total {
    fn add(&mut self, cell: ValueRef) -> Result<()> {
        self.count(cell, 1)
    }

    fn remove(&mut self, cell: ValueRef) -> Result<()> {
        self.count(cell, -1)
    }

    fn value(&self) -> Result<Stored> {
        self.output.encode(self.datum()?)
    }
}
