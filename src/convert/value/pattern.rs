//! The quick way for dates and times whose every field has a fixed place, such as `05.03.2024 10:00`.
//!
//! It takes only values that the general code reads in the same way, and leaves all others to that.

use std::sync::OnceLock;

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::{Offset, TimeZone};

use crate::convert::vector::{BLOCK, Block};

#[derive(Clone, Debug)]
pub struct FixedPattern {
    /// The least and the greatest byte that each place may have.
    low: Block,
    high: Block,
    pub length: usize,
    /// Where the year, month, day, hour, minute and second are.
    places: [Option<u8>; 6],
}

impl FixedPattern {
    /// `None` unless the strftime pattern has only a date, perhaps a time, and marks between their numbers.
    pub fn new(pattern: &str) -> Option<Self> {
        let pattern = pattern.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S").replace("%R", "%H:%M");
        let (mut bounds, mut places, mut bytes) = (Vec::new(), [None; 6], pattern.bytes());
        while let Some(byte) = bytes.next() {
            if byte != b'%' {
                bounds.push(b" -./:_TZ".contains(&byte).then_some((byte, byte))?);
                continue;
            }
            let letter = bytes.next()?;
            let field = b"YmdHMS".iter().position(|&known| known == letter)?;
            places[field].replace(u8::try_from(bounds.len()).ok()?).is_none().then_some(())?;
            // The years before 1000 are left out, and so are leap seconds.
            let (low, high) =
                [("1000", "9999"), ("00", "19"), ("00", "39"), ("00", "29"), ("00", "59"), ("00", "59")]
                    [field];
            bounds.extend(low.bytes().zip(high.bytes()));
        }
        let has = places.map(|place| place.is_some());
        if !has[2] || !has.is_sorted_by(|larger, smaller| larger >= smaller) || bounds.len() >= BLOCK {
            return None;
        }
        let (mut low, mut high) = ([u8::MIN; BLOCK], [u8::MAX; BLOCK]);
        bounds.iter().enumerate().for_each(|(at, &both)| (low[at], high[at]) = both);
        Some(Self { low, high, length: bounds.len(), places })
    }

    pub fn has_mark(&self, mark: u8) -> bool {
        self.low[..self.length].contains(&mark)
    }

    /// The value that `block` starts with.
    #[inline(always)]
    pub fn read(&self, block: &Block) -> Option<DateTime> {
        let fits = (0..BLOCK)
            .fold(true, |fits, at| fits & (self.low[at] <= block[at]) & (block[at] <= self.high[at]));
        let digit = |at: u8| (block[usize::from(at) % BLOCK] & 15).cast_signed();
        let pair = |place: Option<u8>| place.map_or(0, |at| digit(at) * 10 + digit(at + 1));
        let [century, month, day, hour, minute, second] = fits.then_some(self.places)?.map(pair);
        let year = i16::from(century) * 100 + i16::from(pair(self.places[0].map(|at| at + 2)));
        Some(Date::new(year, month, day).ok()?.to_datetime(Time::new(hour, minute, second, 0).ok()?))
    }
}

/// A zone's offsets by month, which are quicker to look up than its rules.
#[derive(Clone, Debug, Default)]
pub struct Offsets(OnceLock<Box<[Month]>>);

/// The days of a month on which the clocks may change, and the offsets in seconds before and after those.
#[derive(Clone, Copy, Debug)]
struct Month {
    unsure: [i8; 2],
    offsets: [i32; 2],
}

impl Offsets {
    const YEARS: std::ops::Range<i16> = 1970..2070;

    /// The time in UTC, unless the clocks of `zone`, which is always the same, change around that day.
    #[inline]
    pub fn to_utc(&self, zone: &TimeZone, local: DateTime) -> Option<DateTime> {
        let months = self.0.get_or_init(|| Self::months(zone));
        let index = usize::try_from(local.year() - Self::YEARS.start).ok()? * 12 + local.month() as usize - 1;
        let Month { unsure: [first, last], offsets } = *months.get(index)?;
        let offset = offsets[usize::from(local.day() > last)];
        (!(first..=last).contains(&local.day())).then_some(())?;

        let seconds = (i32::from(local.hour()) * 60 + i32::from(local.minute())) * 60
            + i32::from(local.second())
            - offset;
        let (date, seconds) = match seconds {
            ..0 => (local.date().yesterday().ok()?, seconds + 86_400),
            86_400.. => (local.date().tomorrow().ok()?, seconds - 86_400),
            _ => (local.date(), seconds),
        };
        let [hour, minute, second] =
            [seconds / 3_600, seconds / 60 % 60, seconds % 60].map(|part| part as i8);
        Some(date.to_datetime(Time::new(hour, minute, second, local.subsec_nanosecond()).ok()?))
    }

    #[cold]
    fn months(zone: &TimeZone) -> Box<[Month]> {
        let month = |first: Date| {
            // No offset reaches a day, so these are before and after every local time of the month.
            let instant = |date: Date| Offset::UTC.to_timestamp(date.to_datetime(Time::midnight())).ok();
            let (start, end) =
                (first.yesterday().ok()?, first.last_of_month().tomorrow().ok()?.tomorrow().ok()?);
            let (start, end) = (instant(start)?, instant(end)?);
            let mut changes =
                zone.following(start).map(|change| change.timestamp()).take_while(|&at| at <= end);
            let day = |at: jiff::Timestamp| (at.duration_since(start).as_hours() / 24) as i8;
            let unsure =
                changes.next().map_or([0, 0], |at| [day(at) - 1, day(changes.last().unwrap_or(at)) + 1]);
            Some(Month { unsure, offsets: [start, end].map(|at| zone.to_offset(at).seconds()) })
        };
        let firsts = Self::YEARS.flat_map(|year| (1..=12).map(move |month| Date::constant(year, month, 1)));
        firsts.map_while(month).collect()
    }
}

#[cfg(test)]
mod tests {
    use jiff::ToSpan;

    use super::*;

    #[test]
    fn the_offsets_by_month_agree_with_the_rules_of_each_zone() {
        for name in [
            "Europe/Berlin",
            "America/Sao_Paulo",
            "Pacific/Apia",
            "Africa/Cairo",
            "Australia/Lord_Howe",
            "UTC",
        ] {
            let (zone, offsets) = (TimeZone::get(name).unwrap(), Offsets::default());
            let times = DateTime::constant(2009, 12, 1, 0, 10, 5, 0).series(170.minutes()).take(20_000);
            let found: Vec<_> =
                times.filter_map(|local| Some((local, offsets.to_utc(&zone, local)?))).collect();
            assert!(found.len() > 18_000, "{name}");
            for (local, utc) in found {
                let instant = zone.to_ambiguous_timestamp(local).unambiguous();
                assert_eq!(Offset::UTC.to_datetime(instant.unwrap()), utc, "{local} in {name}");
            }
        }
    }
}
