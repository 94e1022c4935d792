//! `FORMAT_DATE`, `PARSE_DATE` and their kin, for the elements that jiff spells as BigQuery does.

use std::sync::LazyLock;

use jiff::civil::{Date, DateTime, Time};
use jiff::fmt::strtime::BrokenDownTime;
use regex::Regex;

use super::super::zone::Zone;
use super::super::{Result, invalid, unsupported};
use super::calendar::{EPOCH, Part, SECOND, micros};
use super::overload::{Overload, Utc, of};

const DATE: &str = "AaBbDdeFGjmQUuVWwYy";
const TIME: &str = "HIklMpRST";
const ZONE: &str = "sz";
/// The elements that are also read.
const READ: &str = "BbdeFmYyHMRSTz";

static ELEMENT: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(?s)%(E[0-9*]+.|E.|.|$)|[^%]+").expect("the pattern is valid"));

pub fn overloads(name: &str) -> Vec<Overload> {
    let date = || of(|format: String, date: Date| print(&format, date.into(), &[DATE], &Zone::UTC));
    let datetime =
        || of(|format: String, moment: DateTime| print(&format, moment, &[DATE, TIME], &Zone::UTC));
    let timestamp = || of(|format: String, Utc(utc)| print(&format, utc, &[DATE, TIME, ZONE], &Zone::UTC));
    let zoned = || of(|format: String, Utc(utc), zone: Zone| print(&format, utc, &[DATE, TIME, ZONE], &zone));
    match name {
        "FORMAT_DATE" => vec![date(), datetime(), timestamp(), zoned()],
        "FORMAT_DATETIME" => vec![datetime(), timestamp(), zoned()],
        "FORMAT_TIMESTAMP" => vec![timestamp(), datetime(), zoned()],
        "FORMAT_TIME" => {
            vec![of(|format: String, time: Time| {
                print(&format, EPOCH.date().to_datetime(time), &[TIME], &Zone::UTC)
            })]
        }
        "PARSE_DATE" => {
            vec![of(|format: String, text: String| Ok(read(&format, &text, &[DATE], &Zone::UTC)?.date()))]
        }
        "PARSE_TIME" => {
            vec![of(|format: String, text: String| Ok(read(&format, &text, &[TIME], &Zone::UTC)?.time()))]
        }
        "PARSE_DATETIME" => {
            vec![of(|format: String, text: String| read(&format, &text, &[DATE, TIME], &Zone::UTC))]
        }
        "PARSE_TIMESTAMP" => {
            let zoned = |format: String, text: String, zone: Zone| {
                read(&format, &text, &[DATE, TIME, ZONE], &zone).map(Utc)
            };
            vec![of(move |format: String, text: String| zoned(format, text, Zone::UTC)), of(zoned)]
        }
        _ => Vec::new(),
    }
}

/// The pieces of a format: elements that end in one of the `letters`, and plain text.
fn pieces<'a>(format: &'a str, letters: &[&str]) -> Result<Vec<&'a str>> {
    let pieces = ELEMENT.find_iter(format).map(|piece| piece.as_str()).map(|piece| match piece {
        "%%" => Ok(piece),
        _ if !piece.starts_with('%') => Ok(piece),
        _ if piece.ends_with(|last| letters.concat().contains(last)) => Ok(piece),
        _ => Err(unknown(piece)),
    });
    pieces.collect()
}

fn unknown(element: &str) -> super::super::Error {
    unsupported(format!("the format element {element} here"))
}

fn print(format: &str, utc: DateTime, letters: &[&str], zone: &Zone) -> Result<String> {
    let local = zone.to_local(utc)?;
    let mut parts = BrokenDownTime::from(local);
    parts.set_offset(Some(zone.offset(utc)));
    let by_jiff = |element: &str| parts.to_string(element).map_err(invalid);
    let pieces = pieces(format, letters)?.into_iter().map(|piece| match piece {
        "%Y" => Ok(local.year().to_string()),
        "%Q" => Ok(Part::Quarter.extract(local).to_string()),
        "%s" => Ok(micros(utc).div_euclid(SECOND).to_string()),
        "%E4Y" => by_jiff("%Y"),
        "%Ez" => by_jiff("%:z"),
        "%E*S" => by_jiff("%S%.f"),
        "%E1S" | "%E2S" | "%E3S" | "%E4S" | "%E5S" | "%E6S" => by_jiff(&format!("%S.%{}f", &piece[2..3])),
        _ if piece.starts_with("%E") => Err(unknown(piece)),
        _ => by_jiff(piece),
    });
    pieces.collect()
}

/// What the text leaves out is as at the start of 1970.
fn read(format: &str, text: &str, letters: &[&str], zone: &Zone) -> Result<DateTime> {
    let format = pieces(format.trim(), letters)?.into_iter().map(|piece| match piece {
        "%E*S" => Ok("%S%.f"),
        "%Ez" => Ok("%:z"),
        "%%" => Ok(piece),
        _ if piece.starts_with('%') && !READ.contains(&piece[1..]) => Err(unknown(piece)),
        _ => Ok(piece),
    });
    let pattern: String = format.collect::<Result<_>>()?;
    let unfit = || invalid(format!("{text:?} does not have that format"));
    let in_utc =
        text.trim().strip_suffix('Z').filter(|_| pattern.ends_with("%:z")).map(|it| format!("{it}+00:00"));
    let parts =
        BrokenDownTime::parse(&pattern, in_utc.as_deref().unwrap_or(text.trim())).map_err(
            |_| match pattern.contains(['z', 'b', 'B']) {
                // BigQuery reads more spellings of these than jiff does.
                true => unsupported(format!("the reading of {text:?} by that format")),
                false => unfit(),
            },
        )?;
    let date = Date::new(parts.year().unwrap_or(1970), parts.month().unwrap_or(1), parts.day().unwrap_or(1));
    let [hour, minute, second] =
        [parts.hour(), parts.minute(), parts.second()].map(Option::unwrap_or_default);
    let time = Time::new(hour, minute, second, parts.subsec_nanosecond().unwrap_or(0) / 1_000 * 1_000);
    let local = date.and_then(|date| Ok(date.to_datetime(time?))).map_err(|_| unfit())?;
    match parts.offset() {
        Some(offset) => Zone::fixed(offset).to_utc(local),
        None => zone.to_utc(local),
    }
}
