//! Reads the usual spellings of dates and times, and only those that have one meaning.

use jiff::civil::{Date, Time};
use jiff::tz::{Offset, TimeZone};

use super::ValueError;

pub const UNKNOWN: ValueError = ValueError("write it as in ISO 8601, or give its pattern in `parse`");
const DAY_OR_MONTH: ValueError = ValueError(
    "day and month could be either way round; set `parse` to \"%d/%m/%Y\", \"%m/%d/%Y\" or the like",
);
const NO_SUCH_DAY: ValueError = ValueError("the calendar has no such day");
const NO_SUCH_TIME: ValueError = ValueError("the clock has no such time");
pub const UNKNOWN_ZONE: ValueError =
    ValueError("its zone is unknown or has several meanings; write an offset, or set `parse` and `timezone`");

const MONTHS: [&str; 12] = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
];
const WEEKDAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];

/// A date and time as written.
#[derive(Clone, Debug)]
pub struct Moment {
    pub date: Date,
    pub time: Time,
    pub zone: Option<TimeZone>,
}

impl Moment {
    pub fn parse(text: &[u8]) -> Result<Self, ValueError> {
        let mut reader = Reader(text);
        if reader.name(&WEEKDAYS).is_some() {
            reader.skip(b"., ");
        }
        let moment = reader.moment()?;
        if reader.0.is_empty() { Ok(moment) } else { Err(UNKNOWN) }
    }
}

pub fn parse_time(text: &[u8]) -> Result<Time, ValueError> {
    let mut reader = Reader(text);
    let time = reader.time()?;
    if reader.0.is_empty() { Ok(time) } else { Err(UNKNOWN) }
}

fn date(year: &[u8], month: i32, day: i32) -> Result<Date, ValueError> {
    if year.len() != 4 {
        return Err(UNKNOWN);
    }
    let (month, day) = (i8::try_from(month).unwrap_or(0), i8::try_from(day).unwrap_or(0));
    Date::new(value(year) as i16, month, day).map_err(|_| NO_SUCH_DAY)
}

/// The number that the first nine of `digits` make.
fn value(digits: &[u8]) -> i32 {
    digits.iter().take(9).fold(0, |value, digit| value * 10 + i32::from(digit - b'0'))
}

/// The text that is still to be read.
#[derive(Clone, Copy)]
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn moment(&mut self) -> Result<Moment, ValueError> {
        let date = match self.name(&MONTHS) {
            Some(month) => {
                self.skip(b". -/");
                let day = self.day()?;
                self.skip(b", -/");
                if self.0.get(2) == Some(&b':') {
                    return self.after_ctime_day(month, day);
                }
                date(self.digits(4), month, day)?
            }
            None => self.date_from_digits()?,
        };
        if self.0.is_empty() {
            return Ok(Moment { date, time: Time::midnight(), zone: None });
        }
        self.skip(b"Tt ,:_");
        Ok(Moment { date, time: self.time()?, zone: self.zone()? })
    }

    /// The rest of `Tue Jan 2 03:04:05 UTC 2024`, whose year comes last.
    fn after_ctime_day(&mut self, month: i32, day: i32) -> Result<Moment, ValueError> {
        let (rest, year) = self.0.split_last_chunk::<4>().ok_or(UNKNOWN)?;
        self.0 = rest.strip_suffix(b" ").ok_or(UNKNOWN)?;
        Ok(Moment { date: date(Reader(year).digits(4), month, day)?, time: self.time()?, zone: self.zone()? })
    }

    fn date_from_digits(&mut self) -> Result<Date, ValueError> {
        match { *self }.digits(usize::MAX).len() {
            8 | 14 => date(self.digits(4), value(self.digits(2)), value(self.digits(2))),
            4 => {
                let year = self.digits(4);
                let mark = self.one_of(b"-/. ").ok_or(UNKNOWN)?;
                let month = self.name(&MONTHS).map_or_else(|| self.small(), Ok)?;
                self.one_of(&[mark]).ok_or(UNKNOWN)?;
                date(year, month, self.whole_small()?)
            }
            _ => {
                let first = self.day()?;
                self.skip(b"-/. ");
                let named = self.name(&MONTHS);
                let second = named.map_or_else(|| self.whole_small(), Ok)?;
                self.skip(b"-/., ");
                let year = self.digits(usize::MAX);
                match (first, second) {
                    (day, month) if named.is_some() || day > 12 || day == month => date(year, month, day),
                    (month, day @ 13..) => date(year, month, day),
                    _ => Err(DAY_OR_MONTH),
                }
            }
        }
    }

    /// A day of the month, perhaps as `2nd`.
    fn day(&mut self) -> Result<i32, ValueError> {
        let day = self.whole_small()?;
        ["st", "nd", "rd", "th"].into_iter().any(|suffix| self.word(suffix));
        Ok(day)
    }

    fn time(&mut self) -> Result<Time, ValueError> {
        let (mut minute, mut second) = (0, None);
        let compact = { *self }.digits(usize::MAX).len() == 6;
        let mut hour = self.small()?;
        let has_minute = compact || self.one_of(b":").is_some();
        if has_minute {
            minute = self.small()?;
            if compact || self.one_of(b":").is_some() {
                second = Some(self.small()?);
            }
        }
        let mut micros = 0;
        if second.is_some() && self.one_of(b".,").is_some() {
            let digits = self.digits(usize::MAX);
            let kept = &digits[..digits.len().min(6)];
            micros = if kept.is_empty() {
                return Err(UNKNOWN);
            } else {
                value(kept) * 10_i32.pow(6 - kept.len() as u32)
            };
        }
        match self.half_day() {
            Some(_) if !(1..=12).contains(&hour) => return Err(NO_SUCH_TIME),
            Some(start) => hour = start + hour % 12,
            None if !has_minute => return Err(UNKNOWN),
            None => {}
        }
        Time::new(hour as i8, minute as i8, second.unwrap_or(0) as i8, micros * 1000)
            .map_err(|_| NO_SUCH_TIME)
    }

    /// The hour at which AM or PM starts.
    fn half_day(&mut self) -> Option<i32> {
        let mut ahead = *self;
        // Newer locale data puts a narrow no-break space here.
        ahead.skip(" \u{202F}\u{A0}".as_bytes());
        let halves = [("am", 0), ("pm", 12), ("a.m.", 0), ("p.m.", 12)];
        let (_, start) = halves.into_iter().find(|(word, _)| ahead.word(word))?;
        *self = ahead;
        Some(start)
    }

    fn zone(&mut self) -> Result<Option<TimeZone>, ValueError> {
        self.skip(b" ");
        if self.0.is_empty() {
            return Ok(None);
        }
        let is_utc = self.word("z") || self.word("utc") || self.word("gmt");
        let offset = match self.one_of(b"+-") {
            Some(sign) => self.offset(sign)?,
            None if is_utc => Offset::UTC,
            None => {
                // Abbreviations such as IST and CST each name several zones.
                let name = str::from_utf8(std::mem::take(&mut self.0)).ok().filter(|name| name.contains('/'));
                return name.and_then(|name| TimeZone::get(name).ok()).map(Some).ok_or(UNKNOWN_ZONE);
            }
        };
        // After an offset, a zone's name adds nothing: `+01:00[Europe/Paris]`, `+0100 (CET)`, `+0100 CET`.
        let is_abbreviation = |name: &[u8]| name.len() > 2 && name.iter().all(u8::is_ascii_uppercase);
        if matches!(self.0, [b'[', .., b']'] | [b' ', b'(', .., b')'])
            || self.0.strip_prefix(b" ").is_some_and(is_abbreviation)
        {
            self.0 = &[];
        }
        Ok(Some(TimeZone::fixed(offset)))
    }

    fn offset(&mut self, sign: u8) -> Result<Offset, ValueError> {
        let (hours, minutes) = match self.digits(usize::MAX) {
            hours @ ([_] | [_, _]) if self.one_of(b":").is_some() => (value(hours), self.small()?),
            hours @ ([_] | [_, _]) => (value(hours), 0),
            both @ [_, _, _, _] => (value(&both[..2]), value(&both[2..])),
            _ => return Err(UNKNOWN),
        };
        if hours > 23 || minutes > 59 {
            return Err(UNKNOWN_ZONE);
        }
        let seconds = (hours * 60 + minutes) * 60;
        Offset::from_seconds(if sign == b'-' { -seconds } else { seconds }).map_err(|_| UNKNOWN_ZONE)
    }

    /// The number, from 1, of the name that comes next, in full or cut to three letters or more.
    fn name(&mut self, names: &[&str]) -> Option<i32> {
        let (word, rest) =
            self.0.split_at(self.0.iter().take_while(|byte| byte.is_ascii_alphabetic()).count());
        if word.len() < 3 {
            return None;
        }
        let index = names.iter().position(|name| {
            name.as_bytes().get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word))
        })?;
        self.0 = rest;
        Some(index as i32 + 1)
    }

    /// One or two digits.
    fn small(&mut self) -> Result<i32, ValueError> {
        Some(self.digits(2)).filter(|digits| !digits.is_empty()).map(value).ok_or(UNKNOWN)
    }

    /// One or two digits that no other follows.
    fn whole_small(&mut self) -> Result<i32, ValueError> {
        let number = self.small()?;
        if self.digits(1).is_empty() { Ok(number) } else { Err(UNKNOWN) }
    }

    fn digits(&mut self, most: usize) -> &'a [u8] {
        let (digits, rest) =
            self.0.split_at(self.0.iter().take(most).take_while(|byte| byte.is_ascii_digit()).count());
        self.0 = rest;
        digits
    }

    fn word(&mut self, word: &str) -> bool {
        let found = self
            .0
            .split_at_checked(word.len())
            .filter(|(start, _)| start.eq_ignore_ascii_case(word.as_bytes()));
        found.map(|(_, rest)| self.0 = rest).is_some()
    }

    fn one_of(&mut self, marks: &[u8]) -> Option<u8> {
        let (&first, rest) = self.0.split_first().filter(|(first, _)| marks.contains(first))?;
        self.0 = rest;
        Some(first)
    }

    fn skip(&mut self, marks: &[u8]) {
        while self.one_of(marks).is_some() {}
    }
}
