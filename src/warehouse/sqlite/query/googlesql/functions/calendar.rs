//! The parts of a date and time, and counting in them.

use jiff::civil::{Date, DateTime, Weekday};
use jiff::{SignedDuration, Span};

use super::super::datum::{Datum, overflow};
use super::super::types::Type;
use super::super::{Error, Result, unsupported};
use super::overload::Argument;

pub const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
pub const SECOND: i64 = 1_000_000;
pub const DAY: i64 = 86_400 * SECOND;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    /// A part of a day: its length in microseconds, and how many of them EXTRACT counts before it starts again.
    Clock {
        length: i64,
        cycle: i64,
    },
    Day,
    DayOfWeek,
    DayOfYear,
    Week(Weekday),
    IsoWeek,
    Month,
    Quarter,
    Year,
    IsoYear,
}

impl Part {
    pub fn named(name: &str) -> Result<Self> {
        const WEEKDAYS: [&str; 7] =
            ["SUNDAY", "MONDAY", "TUESDAY", "WEDNESDAY", "THURSDAY", "FRIDAY", "SATURDAY"];
        let clock = |length, cycle| Self::Clock { length, cycle };
        Ok(match &*name.to_uppercase() {
            "MICROSECOND" => clock(1, SECOND),
            "MILLISECOND" => clock(1_000, 1_000),
            "SECOND" => clock(SECOND, 60),
            "MINUTE" => clock(60 * SECOND, 60),
            "HOUR" => clock(3_600 * SECOND, 24),
            "DAY" => Self::Day,
            "DAYOFWEEK" => Self::DayOfWeek,
            "DAYOFYEAR" => Self::DayOfYear,
            "WEEK" => Self::Week(Weekday::Sunday),
            "ISOWEEK" => Self::IsoWeek,
            "MONTH" => Self::Month,
            "QUARTER" => Self::Quarter,
            "YEAR" => Self::Year,
            "ISOYEAR" => Self::IsoYear,
            other => {
                let mut weeks = WEEKDAYS.into_iter().zip(Weekday::Sunday.cycle_forward());
                let week = weeks.find(|(day, _)| other == format!("WEEK({day})"));
                Self::Week(week.ok_or_else(|| unsupported(format!("the date part {name}")))?.1)
            }
        })
    }

    /// This part, if a DATE has it.
    pub fn of_date(self) -> Result<Self> {
        if matches!(self, Self::Clock { .. }) { Err(misplaced("a DATE")) } else { Ok(self) }
    }

    /// This part, if a TIME has it.
    pub fn of_time(self) -> Result<Self> {
        if matches!(self, Self::Clock { .. }) { Ok(self) } else { Err(misplaced("a TIME")) }
    }

    /// Its microseconds, if that is a fixed number. A TIMESTAMP is counted only in such parts.
    pub fn length(self) -> Result<i64> {
        match self {
            Self::Clock { length, .. } => Ok(length),
            Self::Day => Ok(DAY),
            _ => Err(misplaced("a TIMESTAMP")),
        }
    }

    /// A month that lacks the day ends on its last one.
    pub fn add(self, moment: DateTime, count: i64) -> Result<DateTime> {
        let months =
            |each: i64| moment.checked_add(Span::new().try_months(count.checked_mul(each)?).ok()?).ok();
        let fixed =
            |each: i64| moment.checked_add(SignedDuration::from_micros(count.checked_mul(each)?)).ok();
        let later = match self {
            Self::Clock { .. } | Self::Day => fixed(self.length()?),
            Self::Week(Weekday::Sunday) => fixed(7 * DAY),
            Self::Month => months(1),
            Self::Quarter => months(3),
            Self::Year => months(12),
            _ => return Err(misplaced("an INTERVAL")),
        };
        later.ok_or_else(|| overflow(&Type::DateTime))
    }

    /// The start of the hour, week or other part that `moment` is in.
    pub fn start(self, moment: DateTime) -> Result<DateTime> {
        let date = moment.date();
        let first = match self {
            Self::Clock { length, .. } => return from_micros(micros(moment).div_euclid(length) * length),
            Self::Day => Ok(date),
            Self::Week(first) => date.checked_sub(Span::new().days(date.weekday().since(first))),
            Self::IsoWeek => return Self::Week(Weekday::Monday).start(moment),
            Self::Month => Ok(date.first_of_month()),
            Self::Quarter => Date::new(date.year(), (date.month() - 1) / 3 * 3 + 1, 1),
            Self::Year => Ok(date.first_of_year()),
            Self::IsoYear => date.iso_week_date().first_of_year().map(Date::from),
            Self::DayOfWeek | Self::DayOfYear => return Err(misplaced("this function")),
        };
        first.map(DateTime::from).map_err(|_| overflow(&Type::Date))
    }

    /// How many such parts begin after `earlier`, up to `later`.
    pub fn between(self, later: DateTime, earlier: DateTime) -> Result<i64> {
        let number = |moment: DateTime| {
            let months = i64::from(moment.year()) * 12 + i64::from(moment.month() - 1);
            Result::Ok(match self {
                Self::Week(_) | Self::IsoWeek => micros(self.start(moment)?).div_euclid(7 * DAY),
                Self::Month => months,
                Self::Quarter => months / 3,
                Self::Year | Self::IsoYear => self.extract(moment),
                _ => micros(moment).div_euclid(self.length()?),
            })
        };
        Ok(number(later)? - number(earlier)?)
    }

    pub fn extract(self, moment: DateTime) -> i64 {
        let date = moment.date();
        match self {
            Self::Clock { length, cycle } => micros(moment).div_euclid(length).rem_euclid(cycle),
            Self::Day => date.day().into(),
            Self::DayOfWeek => date.weekday().to_sunday_one_offset().into(),
            Self::DayOfYear => date.day_of_year().into(),
            // The days before the year's first such weekday are week 0.
            Self::Week(first) => {
                ((date.day_of_year() + 6 - i16::from(date.weekday().since(first))) / 7).into()
            }
            Self::IsoWeek => date.iso_week_date().week().into(),
            Self::Month => date.month().into(),
            Self::Quarter => ((date.month() + 2) / 3).into(),
            Self::Year => date.year().into(),
            Self::IsoYear => date.iso_week_date().year().into(),
        }
    }
}

fn misplaced(place: &str) -> Error {
    unsupported(format!("that date part for {place}"))
}

impl Argument for Part {
    fn sql_type() -> Type {
        Type::String
    }

    fn from_datum(datum: Datum) -> Result<Self> {
        Self::named(&String::from_datum(datum)?)
    }
}

/// The microseconds since 1970 began.
pub fn micros(moment: DateTime) -> i64 {
    moment.duration_since(EPOCH).as_micros().try_into().expect("10,000 years of microseconds fit")
}

pub fn from_micros(micros: i64) -> Result<DateTime> {
    crate::warehouse::time::from_micros(micros).ok_or_else(|| overflow(&Type::Timestamp))
}
