//! Arithmetic. As in BigQuery, an overflow or a division by zero is an error.

use bigdecimal::{BigDecimal, RoundingMode, Signed as _, Zero as _};

use super::super::cast::nearest_float;
use super::super::datum::overflow;
use super::super::types::Type;
use super::super::{Error, Result, invalid, unsupported};
use super::overload::{Overload, of};

/// The longest array that a function generates.
const MOST_ELEMENTS: usize = 1 << 20;
/// Rounding to more places than this changes no number, and to fewer leaves nothing of any.
const MOST_PLACES: i64 = 400;

type Decimal = BigDecimal;

pub fn overloads(name: &str) -> Vec<Overload> {
    let float = |body: fn(f64) -> f64| vec![of(move |x: f64| finite(body(x), [x]))];
    match name {
        "+" => {
            let signs = [of(|x: i64| x), of(|x: Decimal| x), of(|x: f64| x)];
            arithmetic(i64::checked_add, |a, b| a + b, |a, b| a + b).into_iter().chain(signs).collect()
        }
        "-" => {
            let signs = [of(|x: i64| whole(x.checked_neg())), of(|x: Decimal| -x), of(|x: f64| -x)];
            arithmetic(i64::checked_sub, |a, b| a - b, |a, b| a - b).into_iter().chain(signs).collect()
        }
        "*" => arithmetic(i64::checked_mul, |a, b| a * b, |a, b| a * b).into(),
        "/" => vec![
            of(|a: Decimal, b: Decimal| quotient(&a, &b)),
            of(|a: f64, b: f64| if b == 0.0 { Err(by_zero()) } else { finite(a / b, [a, b]) }),
        ],
        "IEEE_DIVIDE" => vec![of(|a: f64, b: f64| a / b)],
        "DIV" => vec![
            of(|a: i64, b: i64| if b == 0 { Err(by_zero()) } else { whole(a.checked_div(b)) }),
            of(|a: Decimal, b: Decimal| Ok(quotient(&a, &b)?.with_scale_round(0, RoundingMode::Down))),
        ],
        "MOD" | "%" => vec![
            of(|a: i64, b: i64| if b == 0 { Err(by_zero()) } else { Ok(a.wrapping_rem(b)) }),
            of(|a: Decimal, b: Decimal| if b.is_zero() { Err(by_zero()) } else { Ok(a % b) }),
        ],
        "&" => vec![of(|a: i64, b: i64| a & b)],
        "|" => vec![of(|a: i64, b: i64| a | b)],
        "^" => vec![of(|a: i64, b: i64| a ^ b)],
        "~" => vec![of(|x: i64| !x)],
        "<<" => vec![of(|x: i64, by: i64| shifted(x, by, u64::checked_shl))],
        ">>" => vec![of(|x: i64, by: i64| shifted(x, by, u64::checked_shr))],
        "ABS" => vec![of(|x: i64| whole(x.checked_abs())), of(|x: Decimal| x.abs()), of(f64::abs)],
        "SIGN" => vec![
            of(i64::signum),
            of(|x: Decimal| x.signum()),
            of(|x: f64| if x == 0.0 { 0.0 } else { x.signum() }),
        ],
        "ROUND" => rounding(RoundingMode::HalfUp),
        "TRUNC" => rounding(RoundingMode::Down),
        "CEIL" | "CEILING" => {
            vec![of(|x: Decimal| x.with_scale_round(0, RoundingMode::Ceiling)), of(f64::ceil)]
        }
        "FLOOR" => vec![of(|x: Decimal| x.with_scale_round(0, RoundingMode::Floor)), of(f64::floor)],
        "IS_NAN" => vec![of(f64::is_nan)],
        "IS_INF" => vec![of(f64::is_infinite)],
        "POW" | "POWER" => vec![of(power), of(|a: f64, b: f64| finite(a.powf(b), [a, b]))],
        "SQRT" => vec![
            of(|x: Decimal| x.sqrt().ok_or_else(|| invalid("a negative number has no square root"))),
            of(
                |x: f64| {
                    if x < 0.0 { Err(invalid("a negative number has no square root")) } else { Ok(x.sqrt()) }
                },
            ),
        ],
        "EXP" => float(f64::exp),
        "LN" => float(f64::ln),
        "LOG" => vec![
            of(|x: f64| finite(x.ln(), [x])),
            of(|x: f64, base: f64| finite(x.ln() / finite(base.ln(), [base])?, [x, base])),
        ],
        "LOG10" => float(f64::log10),
        "SIN" => float(f64::sin),
        "COS" => float(f64::cos),
        "TAN" => float(f64::tan),
        "ASIN" => float(f64::asin),
        "ACOS" => float(f64::acos),
        "ATAN" => float(f64::atan),
        "ATAN2" => vec![of(f64::atan2)],
        "GENERATE_ARRAY" => vec![of(|first: i64, last: i64| sequence(first, last, 1)), of(sequence)],
        _ => Vec::new(),
    }
}

fn arithmetic(
    of_integers: fn(i64, i64) -> Option<i64>,
    of_decimals: fn(Decimal, Decimal) -> Decimal,
    of_floats: fn(f64, f64) -> f64,
) -> [Overload; 3] {
    [
        of(move |a: i64, b: i64| whole(of_integers(a, b))),
        of(of_decimals),
        of(move |a: f64, b: f64| finite(of_floats(a, b), [a, b])),
    ]
}

fn rounding(mode: RoundingMode) -> Vec<Overload> {
    let decimal =
        move |x: Decimal, places: i64| x.with_scale_round(places.clamp(-MOST_PLACES, MOST_PLACES), mode);
    let float = move |x: f64, places: i64| match Decimal::try_from(x) {
        Ok(exact) => finite(nearest_float(&decimal(exact, places)).copysign(x), [x]),
        Err(_) => Ok(x),
    };
    vec![of(move |x: Decimal| decimal(x, 0)), of(decimal), of(move |x: f64| float(x, 0)), of(float)]
}

fn by_zero() -> Error {
    invalid("division by zero; SAFE_DIVIDE gives NULL for it")
}

fn whole(result: Option<i64>) -> Result<i64> {
    result.ok_or_else(|| overflow(&Type::Int))
}

/// Only NaN or an infinity among the `inputs` may lead to one.
fn finite<const N: usize>(result: f64, inputs: [f64; N]) -> Result<f64> {
    if result.is_finite() || inputs.iter().any(|input| !input.is_finite()) {
        return Ok(result);
    }
    Err(invalid(format!("{inputs:?} gives no finite FLOAT64")))
}

/// Cut off beyond the places of any type, so that rounding it gives what rounding the exact value would.
pub fn quotient(dividend: &Decimal, divisor: &Decimal) -> Result<Decimal> {
    const PLACES: i64 = 40;
    if divisor.is_zero() {
        return Err(by_zero());
    }
    let units = |number: &Decimal, places| number.with_scale(places).into_bigint_and_scale().0;
    Ok(Decimal::new(units(dividend, 2 * PLACES) / units(divisor, PLACES), PLACES))
}

fn power(base: Decimal, exponent: Decimal) -> Result<Decimal> {
    let times = bigdecimal::ToPrimitive::to_u8(&exponent)
        .filter(|_| exponent.is_integer() && !exponent.is_negative());
    let times = times
        .ok_or_else(|| unsupported(format!("POW of a decimal to the power of {}", exponent.normalized())))?;
    Ok((0..times).fold(Decimal::from(1), |product, _| product * &base))
}

fn shifted(bits: i64, by: i64, shift: fn(u64, u32) -> Option<u64>) -> Result<i64> {
    if by < 0 {
        return Err(invalid("bits cannot be shifted by a negative number"));
    }
    Ok(u32::try_from(by).ok().and_then(|by| shift(bits.cast_unsigned(), by)).unwrap_or(0).cast_signed())
}

fn sequence(first: i64, last: i64, step: i64) -> Result<Vec<i64>> {
    if step == 0 {
        return Err(invalid("the step cannot be 0"));
    }
    let is_inside = |number: &i64| if step > 0 { *number <= last } else { *number >= last };
    bounded(std::iter::successors(Some(first), |number| number.checked_add(step)).take_while(is_inside))
}

pub fn bounded<T>(elements: impl Iterator<Item = T>) -> Result<Vec<T>> {
    let elements: Vec<_> = elements.take(MOST_ELEMENTS + 1).collect();
    if elements.len() > MOST_ELEMENTS {
        return Err(unsupported(format!("an array of more than {MOST_ELEMENTS} elements")));
    }
    Ok(elements)
}
