//! The ways of reading dates and times that fit every value of a key.

use jiff::tz::{Offset, TimeZone};

use crate::config::Parse;
use crate::convert::value::{Decimal, Marks, Scalar};
use crate::schema::{Field, FieldType};

/// Whether a column may get a `parse`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patterns {
    Tried,
    NotTried,
}

struct Way {
    kind: FieldType,
    pattern: Option<String>,
    scalar: Scalar,
}

/// The ways to try, the most telling first. A set of them is a bit for each.
pub struct Dates {
    ways: Vec<Way>,
}

/// How a key's dates are read.
pub enum DateReading {
    Certain { kind: FieldType, parse: Option<Parse>, names_no_zone: bool },
    DayOrMonth,
    NotDates,
}

impl Dates {
    pub fn new(zone: &TimeZone, patterns: Patterns) -> Self {
        use FieldType::{Date, DateTime, Time, Timestamp};
        let mut ways = Vec::new();
        let mut add = |kind, pattern: Option<String>, zone: &TimeZone| {
            let scalar =
                Scalar::new(&Field::new("", kind), pattern.clone().map(Parse::Pattern).as_ref(), zone);
            ways.extend(scalar.map(|scalar| Way { kind, pattern, scalar }));
        };
        for kind in [Date, Time, Timestamp] {
            add(kind, None, zone);
        }
        // A DATETIME refuses every zone but its own. With one that nobody writes, it fits times that name none.
        add(DateTime, None, &Offset::constant(25).to_time_zone());
        if patterns == Patterns::Tried {
            for date in ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%m.%d.%Y", "%d-%m-%Y", "%m-%d-%Y"] {
                add(Date, Some(date.to_owned()), zone);
                for time in ["%H:%M", "%H:%M:%S", "%I:%M %p", "%I:%M:%S %p"] {
                    add(Timestamp, Some(format!("{date} {time}")), zone);
                }
            }
        }
        Self { ways }
    }

    /// Adds the ways that cannot read `text` to `unfit`.
    pub fn narrow(&self, unfit: &mut u64, text: &[u8], scratch: &mut Vec<u8>) {
        // Any number is a date to the converter, as a count from 1970.
        if text.len() > 80
            || self.fitting(*unfit).next().is_none()
            || (!text.contains(&b':') && Decimal::parse(text, Marks::PLAIN).is_ok())
        {
            *unfit = u64::MAX;
            return;
        }
        for (index, way) in self.fitting(*unfit) {
            scratch.clear();
            if !way.suits(text) || way.scalar.write(text, Marks::PLAIN, scratch).is_err() {
                *unfit |= 1 << index;
            }
        }
    }

    pub fn reading(&self, unfit: u64) -> DateReading {
        let fitting: Vec<_> = self.fitting(unfit).map(|(_, way)| way).collect();
        match fitting[..] {
            [] | [Way { kind: FieldType::DateTime, .. }] => DateReading::NotDates,
            [Way { pattern: Some(_), .. }, _, ..] => DateReading::DayOrMonth,
            [first, ..] => {
                let lacks_zone =
                    first.pattern.is_some() || fitting.iter().any(|way| way.kind == FieldType::DateTime);
                let (kind, parse) = (first.kind, first.pattern.clone().map(Parse::Pattern));
                DateReading::Certain {
                    kind,
                    parse,
                    names_no_zone: kind == FieldType::Timestamp && lacks_zone,
                }
            }
        }
    }

    fn fitting(&self, unfit: u64) -> impl Iterator<Item = (usize, &Way)> {
        let sets = std::iter::successors(Some(!unfit), |fit| Some(fit & fit.wrapping_sub(1)));
        sets.map(|fit| fit.trailing_zeros() as usize).map_while(|index| Some((index, self.ways.get(index)?)))
    }
}

impl Way {
    /// The converter takes more than should suggest a type: a timestamp at midnight as a DATE, and
    /// `13/01/2024` with no pattern, which the next file's `01/02/2024` would need.
    fn suits(&self, text: &[u8]) -> bool {
        let digits = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let needs_pattern = matches!(digits, 1 | 2) && text.get(digits + 1).is_some_and(u8::is_ascii_digit);
        match self.kind {
            _ if self.pattern.is_some() => needs_pattern,
            FieldType::Time => text.contains(&b':') && text.len() >= "00:00".len(),
            FieldType::Date => !needs_pattern && !text.contains(&b':'),
            _ => !needs_pattern,
        }
    }
}
