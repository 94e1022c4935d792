//! Time zones.

use std::sync::LazyLock;

use jiff::SignedDuration;
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use regex::Regex;

use super::datum::overflow;
use super::types::Type;
use super::{Result, invalid, unsupported};

#[derive(Clone)]
pub struct Zone(TimeZone);

impl Zone {
    pub const UTC: Self = Self(TimeZone::UTC);

    pub fn fixed(offset: Offset) -> Self {
        Self(TimeZone::fixed(offset))
    }

    /// Reads a name such as `Europe/Oslo`, or an offset such as `+9`, `-08:30` or `UTC+2`.
    pub fn named(name: &str) -> Result<Self> {
        static OFFSET: LazyLock<Regex> = LazyLock::new(|| {
            Regex::new("^(?:UTC)?([-+])([0-9]{1,2})(?::([0-9]{1,2})|([0-9]{2}))?$")
                .expect("the pattern is valid")
        });
        let unknown = || invalid(format!("{name:?} is no time zone; write one as Europe/Oslo or +01:00"));
        let Some(parts) = OFFSET.captures(name) else {
            return match TimeZone::get(name) {
                Ok(zone) => Ok(Self(zone)),
                Err(_) if jiff::tz::db().is_definitively_empty() => {
                    Err(unsupported("named time zones on a system that has no tzdata"))
                }
                Err(_) => Err(unknown()),
            };
        };
        let number =
            |index| parts.get(index).and_then(|digits| digits.as_str().parse::<i32>().ok()).unwrap_or(0);
        let (hours, minutes) = (number(2), number(3) + number(4));
        let seconds = (hours * 60 + minutes) * if &parts[1] == "-" { -60 } else { 60 };
        let offset = Offset::from_seconds(seconds).ok().filter(|_| hours <= 14 && minutes < 60);
        offset.map(Self::fixed).ok_or_else(unknown)
    }

    /// The offset at a time in UTC. jiff's timestamps end a day before BigQuery's, and no zone changes on that day.
    pub fn offset(&self, utc: DateTime) -> Offset {
        self.0.to_offset(Offset::UTC.to_timestamp(utc).unwrap_or(jiff::Timestamp::MAX))
    }

    pub fn to_local(&self, utc: DateTime) -> Result<DateTime> {
        shift(utc, self.offset(utc).seconds())
    }

    /// A time that the clocks skip or repeat is read with the offset from before the change.
    pub fn to_utc(&self, local: DateTime) -> Result<DateTime> {
        let (AmbiguousOffset::Unambiguous { offset }
        | AmbiguousOffset::Gap { before: offset, .. }
        | AmbiguousOffset::Fold { before: offset, .. }) = self.0.to_ambiguous_timestamp(local).offset();
        shift(local, -offset.seconds())
    }
}

fn shift(moment: DateTime, seconds: i32) -> Result<DateTime> {
    moment.checked_add(SignedDuration::from_secs(seconds.into())).map_err(|_| overflow(&Type::Timestamp))
}
