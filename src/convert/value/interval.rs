//! INTERVAL, from ISO 8601 or from BigQuery's own `1-2 3 4:5:6.7`.

use std::io::Write;

use super::decimal::{Decimal, split_sign};
use super::{Mark, Marks, ValueError};

const FORM: ValueError = ValueError("write it as P1Y2M3DT4H5M6.5S or as 1-2 3 4:5:6.5");
const SECOND: i128 = 1_000_000;
const MINUTE: i128 = 60 * SECOND;
const HOUR: i128 = 60 * MINUTE;

/// BigQuery keeps these three apart, each with its own sign.
#[derive(Default)]
struct Interval {
    months: i128,
    days: i128,
    micros: i128,
}

pub fn write(text: &[u8], out: &mut Vec<u8>) -> Result<(), ValueError> {
    let interval = match split_sign(text) {
        (negative, [b'P', parts @ ..]) => from_iso(parts, if negative { -1 } else { 1 }),
        _ => from_sql(text),
    };
    let Interval { months, days, micros } = interval.ok_or(FORM)?;
    if months.abs() > 120_000 || days.abs() > 3_660_000 || micros.abs() > 87_840_000 * HOUR {
        return Err(ValueError("it is longer than 10,000 years"));
    }
    let (years, months, hours, minutes) = (months / 12, months % 12, micros / HOUR, micros % HOUR / MINUTE);
    let sign = if micros % MINUTE < 0 { "-" } else { "" };
    let (seconds, fraction) = ((micros % MINUTE / SECOND).abs(), (micros % SECOND).abs());
    write!(out, "\"P{years}Y{months}M{days}DT{hours}H{minutes}M{sign}{seconds}.{fraction:06}")
        .map_err(|_| FORM)?;
    while out.pop_if(|digit| *digit == b'0').is_some() {}
    out.pop_if(|point| *point == b'.');
    out.extend_from_slice(b"S\"");
    Ok(())
}

fn from_iso(text: &[u8], sign: i128) -> Option<Interval> {
    let mut interval = Interval::default();
    // Units come in this order, and those of the clock only after the T.
    let mut units: &[u8] = b"YMWDT";
    let mut in_time = false;
    for part in text.split_inclusive(u8::is_ascii_uppercase) {
        let (unit, number) = part.split_last()?;
        units = &units[units.iter().position(|known| known == unit)? + 1..];
        match (unit, in_time) {
            (b'T', _) if number.is_empty() => (units, in_time) = (b"HMS", true),
            (b'Y', _) => interval.months += sign * 12 * integer(number)?,
            (b'M', false) => interval.months += sign * integer(number)?,
            (b'W', _) => interval.days += sign * 7 * integer(number)?,
            (b'D', _) => interval.days += sign * integer(number)?,
            (b'H', _) => interval.micros += sign * HOUR * integer(number)?,
            (b'M', true) => interval.micros += sign * MINUTE * integer(number)?,
            (b'S', _) => interval.micros += sign * micros(number)?,
            _ => return None,
        }
    }
    text.iter().any(u8::is_ascii_digit).then_some(interval)
}

/// Takes all three parts, or the clock alone.
fn from_sql(text: &[u8]) -> Option<Interval> {
    let signed = |part| {
        let (negative, digits) = split_sign(part);
        (!digits.starts_with(b"-")).then_some((if negative { -1 } else { 1 }, digits))
    };
    let mut interval = Interval::default();
    let mut clock = text;
    if let Some([calendar, days, rest]) = split(text, b' ') {
        let (sign, calendar) = signed(calendar)?;
        let [years, months] = split(calendar, b'-')?;
        interval.months = sign * (12 * integer(years)? + integer(months)?);
        interval.days = integer(days)?;
        clock = rest;
    }
    let (sign, clock) = signed(clock)?;
    let [hours, minutes, seconds] = split(clock, b':').filter(|_| !clock.contains(&b'-'))?;
    interval.micros = sign * (HOUR * integer(hours)? + MINUTE * integer(minutes)? + micros(seconds)?);
    Some(interval)
}

fn split<const N: usize>(text: &[u8], mark: u8) -> Option<[&[u8]; N]> {
    let mut parts = text.split(|&byte| byte == mark);
    let found = [(); N].map(|()| parts.next().unwrap_or_default());
    (parts.next().is_none() && found.iter().all(|part| !part.is_empty())).then_some(found)
}

fn integer(text: &[u8]) -> Option<i128> {
    str::from_utf8(text).ok()?.parse::<i64>().ok().map(i128::from)
}

fn micros(seconds: &[u8]) -> Option<i128> {
    let number = Decimal::parse(seconds, Marks { comma: Mark::Decimal, ..Marks::PLAIN }).ok()?;
    number.floor(6).filter(|&micros| i64::try_from(micros).is_ok())
}
