//! Functions of dates and times.

use jiff::civil::{Date, DateTime, Time};

use super::super::cast::{convert, timestamp};
use super::super::datum::{Datum, overflow};
use super::super::types::Type;
use super::super::zone::Zone;
use super::super::{Result, invalid};
use super::calendar::{DAY, EPOCH, Part, SECOND, from_micros, micros};
use super::numbers::bounded;
use super::overload::{Overload, Utc, of};

/// Which argument of this function is a word such as `MONTH`.
pub fn place_of_part(name: &str) -> Option<usize> {
    match name.split_once('_')? {
        ("DATE" | "TIME" | "DATETIME" | "TIMESTAMP", "DIFF") => Some(2),
        ("DATE" | "TIME" | "DATETIME" | "TIMESTAMP", "TRUNC") | ("LAST", "DAY") => Some(1),
        _ => None,
    }
}

pub fn overloads(name: &str) -> Vec<Overload> {
    match name {
        "+" => vec![of(add_days), of(|days: i64, date: Date| add_days(date, days))],
        "-" => vec![of(|date: Date, days: i64| add_days(date, days.saturating_neg()))],
        "+ INTERVAL" => Vec::from(shifts(1)).split_off(1),
        "- INTERVAL" => Vec::from(shifts(-1)).split_off(1),
        "TIME_ADD" => vec![of(|time: Time, count: i64, part: Part| add_to_time(time, count.into(), part))],
        "TIME_SUB" => {
            vec![of(|time: Time, count: i64, part: Part| add_to_time(time, -i128::from(count), part))]
        }
        "TIME_DIFF" => {
            vec![of(|a: Time, b: Time, part: Part| part.of_time()?.between(on_any_day(a), on_any_day(b)))]
        }
        "TIME_TRUNC" => {
            vec![of(|time: Time, part: Part| Ok(part.of_time()?.start(on_any_day(time))?.time()))]
        }
        "EXTRACT" => vec![
            of(|date: Date, part: Part| Ok(part.of_date()?.extract(date.into()))),
            of(|moment: DateTime, part: Part| part.extract(moment)),
            of(|Utc(utc), part: Part| part.extract(utc)),
            of(|Utc(utc), part: Part, zone: Zone| Ok(part.extract(zone.to_local(utc)?))),
            of(|time: Time, part: Part| Ok(part.of_time()?.extract(on_any_day(time)))),
        ],
        "LAST_DAY" => vec![of(|moment: DateTime| moment.date().last_of_month()), of(last_day)],
        "GENERATE_DATE_ARRAY" => {
            vec![of(|first: Date, last: Date| dates(first, last, 1, Part::Day)), of(dates)]
        }
        "UNIX_DATE" => vec![of(|date: Date| micros(date.into()) / DAY)],
        "UNIX_SECONDS" => vec![of(|Utc(utc)| micros(utc).div_euclid(SECOND))],
        "UNIX_MILLIS" => vec![of(|Utc(utc)| micros(utc).div_euclid(1_000))],
        "UNIX_MICROS" => vec![of(|Utc(utc)| micros(utc))],
        "DATE_FROM_UNIX_DATE" => vec![of(|days: i64| add_days(EPOCH.date(), days))],
        "TIMESTAMP_SECONDS" => vec![of(|count: i64| from_micros(count.saturating_mul(SECOND)).map(Utc))],
        "TIMESTAMP_MILLIS" => vec![of(|count: i64| from_micros(count.saturating_mul(1_000)).map(Utc))],
        "TIMESTAMP_MICROS" => vec![of(|count: i64| from_micros(count).map(Utc))],
        _ => match name.split_once('_') {
            Some((family @ ("DATE" | "DATETIME" | "TIMESTAMP"), operation)) => of_family(family, operation),
            _ => constructors(name),
        },
    }
}

/// `DATE_ADD` and its kin take all three types. A literal is read as the type in the function's name.
fn of_family(family: &str, operation: &str) -> Vec<Overload> {
    let mut overloads = Vec::from(match operation {
        "ADD" => shifts(1),
        "SUB" => shifts(-1),
        "DIFF" => [
            of(|a: Date, b: Date, part: Part| part.of_date()?.between(a.into(), b.into())),
            of(|a: DateTime, b: DateTime, part: Part| part.between(a, b)),
            of(|Utc(a), Utc(b), part: Part| Ok((micros(a) - micros(b)) / part.length()?)),
        ],
        "TRUNC" => [
            of(|date: Date, part: Part| Ok(part.of_date()?.start(date.into())?.date())),
            of(|moment: DateTime, part: Part| part.start(moment)),
            of(|Utc(utc), part: Part| part.start(utc).map(Utc)),
        ],
        _ => return Vec::new(),
    });
    // The other two take a DATE as a DATETIME.
    if family != "DATE" {
        overloads.remove(0);
    }
    if family == "TIMESTAMP" {
        overloads.reverse();
    }
    overloads.extend((operation == "TRUNC").then(|| of(start_in_zone)));
    overloads
}

/// Moves a DATE, a DATETIME or a TIMESTAMP forwards, or with a `sign` of -1 backwards.
fn shifts(sign: i64) -> [Overload; 3] {
    let add = move |moment, count: i64, part: Part| part.add(moment, count.saturating_mul(sign));
    [
        of(move |date: Date, count: i64, part: Part| Ok(add(date.into(), count, part.of_date()?)?.date())),
        of(add),
        of(move |Utc(utc), count: i64, part: Part| {
            part.length().and_then(|_| add(utc, count, part)).map(Utc)
        }),
    ]
}

fn constructors(name: &str) -> Vec<Overload> {
    // One reading of the clock serves all rows.
    let now = EPOCH + jiff::SignedDuration::from_micros(jiff::Timestamp::now().as_microsecond());
    match name {
        "CURRENT_TIMESTAMP" => vec![of(move || Utc(now))],
        "CURRENT_DATE" => vec![of(move || now.date()), of(move |zone: Zone| Ok(zone.to_local(now)?.date()))],
        "CURRENT_TIME" => vec![of(move || now.time()), of(move |zone: Zone| Ok(zone.to_local(now)?.time()))],
        "CURRENT_DATETIME" => vec![of(move || now), of(move |zone: Zone| zone.to_local(now))],
        "DATE" => vec![
            of(|Utc(utc)| utc.date()),
            of(|moment: DateTime| moment.date()),
            of(|text: String| Ok(timestamp(&text, None)?.date())),
            of(|Utc(utc), zone: Zone| Ok(zone.to_local(utc)?.date())),
            of(date),
        ],
        "TIME" => vec![
            of(|text: String| match convert(Datum::Text(text.clone()), &Type::Time) {
                Ok(Datum::Time(time)) => Ok(time),
                _ => timestamp(&text, None).map(DateTime::time),
            }),
            of(|time: Time| time),
            of(|moment: DateTime| moment.time()),
            of(|Utc(utc)| utc.time()),
            of(|Utc(utc), zone: Zone| Ok(zone.to_local(utc)?.time())),
            of(time),
        ],
        "DATETIME" => vec![
            of(|Utc(utc)| utc),
            of(|moment: DateTime| moment),
            of(|text: String| timestamp(&text, None)),
            of(|Utc(utc), zone: Zone| zone.to_local(utc)),
            of(|date: Date, time: Time| date.to_datetime(time)),
            of(|year: i64, month: i64, day: i64, hour: i64, minute: i64, second: i64| {
                Ok(date(year, month, day)?.to_datetime(time(hour, minute, second)?))
            }),
        ],
        "TIMESTAMP" => vec![
            of(|text: String| timestamp(&text, None).map(Utc)),
            of(|moment: DateTime| Utc(moment)),
            of(|utc: Utc| utc),
            of(|text: String, zone: Zone| timestamp(&text, Some(&zone)).map(Utc)),
            of(|local: DateTime, zone: Zone| zone.to_utc(local).map(Utc)),
        ],
        _ => Vec::new(),
    }
}

fn date(year: i64, month: i64, day: i64) -> Result<Date> {
    let date = || Date::new(year.try_into().ok()?, month.try_into().ok()?, day.try_into().ok()?).ok();
    date().ok_or_else(|| invalid(format!("{year}-{month}-{day} is no date")))
}

fn time(hour: i64, minute: i64, second: i64) -> Result<Time> {
    let time = || Time::new(hour.try_into().ok()?, minute.try_into().ok()?, second.try_into().ok()?, 0).ok();
    time().ok_or_else(|| invalid(format!("{hour}:{minute}:{second} is no time")))
}

fn on_any_day(time: Time) -> DateTime {
    EPOCH.date().to_datetime(time)
}

fn add_days(date: Date, days: i64) -> Result<Date> {
    Part::Day.add(date.into(), days).map(DateTime::date).map_err(|_| overflow(&Type::Date))
}

/// A time wraps around midnight.
fn add_to_time(time: Time, count: i128, part: Part) -> Result<Time> {
    let within_day = (count * i128::from(part.of_time()?.length()?)).rem_euclid(DAY.into()) as i64;
    Ok(from_micros(micros(on_any_day(time)) + within_day)?.time())
}

fn start_in_zone(Utc(utc): Utc, part: Part, zone: Zone) -> Result<Utc> {
    let local = zone.to_local(utc)?;
    let start = part.start(local)?;
    // An hour that the clocks repeat keeps the offset that it has.
    match part {
        Part::Clock { .. } => from_micros(micros(utc) - (micros(local) - micros(start))).map(Utc),
        _ => zone.to_utc(start).map(Utc),
    }
}

fn last_day(moment: DateTime, part: Part) -> Result<Date> {
    let start = part.of_date()?.start(moment)?;
    match part {
        Part::Week(_) | Part::IsoWeek => add_days(start.date(), 6),
        Part::IsoYear => add_days(start.date(), i64::from(moment.iso_week_date().days_in_year()) - 1),
        _ => add_days(part.add(start, 1)?.date(), -1),
    }
}

fn dates(first: Date, last: Date, step: i64, part: Part) -> Result<Vec<Date>> {
    if step == 0 {
        return Err(invalid("the step cannot be 0"));
    }
    part.of_date()?.add(first.into(), 0)?;
    let next = |date: &Date| part.add((*date).into(), step).ok().map(DateTime::date);
    let is_inside = |date: &Date| if step > 0 { *date <= last } else { *date >= last };
    bounded(std::iter::successors(Some(first), next).take_while(is_inside))
}
