//! The JSON for typed values, spelled so that the converter reads them without loss.

use std::fmt::Display;
use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use jiff::SignedDuration;
use jiff::civil::DateTime;
use jiff::fmt::temporal::DateTimePrinter;
use num_bigint::BigInt;

use crate::config::Column;
use crate::convert::bytes::{write_integer, write_string};
use crate::schema::FieldType;

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
pub const NANOS_PER_DAY: i128 = 86_400_000_000_000;
/// Several times what BIGNUMERIC holds. Printing a far longer number would take very long.
const DECIMAL_BYTES: usize = 256;

pub fn bare(value: impl Display, out: &mut Vec<u8>) {
    write!(out, "{value}").expect("a Vec takes any bytes");
}

pub fn text(value: impl Display, out: &mut Vec<u8>) {
    bare(format_args!("\"{value}\""), out);
}

/// The converter takes `NaN` and the infinities bare, as Python writes them.
pub fn float(value: f64, out: &mut Vec<u8>) {
    match value {
        f64::INFINITY => bare("Infinity", out),
        f64::NEG_INFINITY => bare("-Infinity", out),
        // Both give the shortest digits, and differ only in when and how they write an exponent.
        _ if (1e-4..1e15).contains(&value.abs()) => {
            out.extend_from_slice(zmij::Buffer::new().format_finite(value).as_bytes())
        }
        _ => bare(format_args!("{value:?}"), out),
    }
}

/// As text for a column that wants text, since older writers do not mark their strings.
pub fn bytes(value: &[u8], column: Option<&Column>, out: &mut Vec<u8>) {
    match column.map(|column| column.field.kind) {
        None | Some(FieldType::Bytes | FieldType::Json) => text(STANDARD.encode(value), out),
        Some(FieldType::Geography) if matches!(value, [0 | 1, ..]) => text(hex(value), out),
        Some(_) => write_string(value, out),
    }
}

pub fn hex(value: &[u8]) -> String {
    value.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The number in `bytes`, which are big-endian and in two's complement, divided by 10^`scale`.
pub fn decimal(bytes: &[u8], scale: i64, out: &mut Vec<u8>) {
    let (Ok(scale @ ..=1000), ..=DECIMAL_BYTES) = (usize::try_from(scale), bytes.len()) else {
        return text("a decimal of too many digits", out);
    };
    let is_negative = bytes.first().is_some_and(|first| first.cast_signed() < 0);
    out.extend(is_negative.then_some(b'-'));
    let start = out.len();
    if bytes.len() <= size_of::<i128>() {
        let number =
            bytes.iter().fold(-i128::from(is_negative), |number, &byte| number << 8 | i128::from(byte));
        match u64::try_from(number.unsigned_abs()) {
            Ok(size) => write_integer(size, out),
            Err(_) => write_integer(number.unsigned_abs(), out),
        }
    } else {
        bare(BigInt::from_signed_bytes_be(bytes).magnitude(), out);
    }
    if let Some(missing @ 1..) = (scale + 1).checked_sub(out.len() - start) {
        out.splice(start..start, std::iter::repeat_n(b'0', missing));
    }
    if scale > 0 {
        out.insert(out.len() - scale, b'.');
    }
}

/// A value of a DATE, TIME, DATETIME or TIMESTAMP `kind`, from nanoseconds since 1970 or since midnight.
pub fn moment(kind: FieldType, nanos: i128, out: &mut Vec<u8>) {
    const PRINTER: DateTimePrinter = DateTimePrinter::new();
    let micros = match i64::try_from(nanos) {
        Ok(nanos) => Some(nanos.div_euclid(1000)),
        Err(_) => i64::try_from(nanos.div_euclid(1000)).ok(),
    };
    let moment = micros.and_then(|micros| EPOCH.checked_add(SignedDuration::from_micros(micros)).ok());
    let Some(moment) = moment.filter(|_| kind != FieldType::Time || (0..NANOS_PER_DAY).contains(&nanos))
    else {
        return text(format_args!("{} seconds, which is out of range", nanos / 1_000_000_000), out);
    };
    out.push(b'"');
    let printed = match kind {
        FieldType::Date => PRINTER.print_date(&moment.date(), &mut *out),
        FieldType::Time => PRINTER.print_time(&moment.time(), &mut *out),
        _ => PRINTER.print_datetime(&moment, &mut *out),
    };
    printed.expect("a Vec takes any bytes");
    out.extend_from_slice(if kind == FieldType::Timestamp { b"Z\"" } else { b"\"" });
}

pub fn interval(months: u32, days: u32, millis: u32, out: &mut Vec<u8>) {
    text(format_args!("P{months}M{days}DT{}.{:03}S", millis / 1000, millis % 1000), out);
}

/// Writes `"name":`.
pub fn key(name: &str, out: &mut Vec<u8>) {
    write_string(name.as_bytes(), out);
    out.push(b':');
}
