//! The number types that hold every value of a key, digit for digit.

use crate::convert::value::{Amount, Decimal, Mark, Marks, decimal_mark};
use crate::schema::FieldType;

/// The narrowest first. FLOAT64 comes before NUMERIC, which would round later files' values at nine places.
const TYPES: [FieldType; 4] =
    [FieldType::Int64, FieldType::Float64, FieldType::Numeric, FieldType::BigNumeric];
const ONLY_FLOAT: [bool; 4] = [false, true, false, false];
/// The bytes of the spaces and apostrophes that may set off thousands.
const GROUP_MARKS: &[u8] = " '\u{A0}\u{202F}\u{2019}".as_bytes();
const NO_TYPE: [bool; 4] = [false; 4];

/// What is known of a file's decimal mark.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Style {
    Point,
    Comma,
    /// Each column has to show its own; `1.234` is a decimal unless the point is doubted.
    Unknown {
        doubts_point: bool,
    },
}

/// A key's values as they read with one decimal mark.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Which of [`TYPES`] some value rules out.
    unfit: [bool; 4],
    /// Whether some value has this mark where it can only set off decimals.
    shown: bool,
    /// Whether some value has the other mark, setting off thousands.
    pub grouped: bool,
}

impl Reading {
    /// `1,234` and `10.100.200.250` count as grouped numbers only beside a value such as `1,234.5`.
    fn kind(self) -> Option<FieldType> {
        let first = TYPES.into_iter().zip(self.unfit).find(|&(_, unfit)| !unfit);
        first.map(|(kind, _)| kind).filter(|_| self.shown || !self.grouped)
    }

    pub fn shows_mark(self) -> bool {
        self.shown && self.kind().is_some()
    }

    fn narrow(&mut self, fits: [bool; 4]) {
        self.join(Self { unfit: fits.map(|fits| !fits), ..Self::default() });
    }

    fn join(&mut self, other: Self) {
        self.unfit = std::array::from_fn(|index| self.unfit[index] || other.unfit[index]);
        self.shown |= other.shown;
        self.grouped |= other.grouped;
    }

    fn cell(&mut self, text: &[u8], decimal: u8, thousands: u8) {
        if memchr::memchr_iter(decimal, text).count() > 1 {
            return self.narrow(NO_TYPE);
        }
        let meaning = |mark| if mark == decimal { Mark::Decimal } else { Mark::Thousands };
        let marks = Marks { point: meaning(b'.'), comma: meaning(b','), spreadsheet: false };
        let is_grouped = text.contains(&thousands) || text.contains(&b' ');
        let digits: Vec<_> =
            text.iter().copied().filter(|&byte| byte != thousands && !GROUP_MARKS.contains(&byte)).collect();
        self.narrow(if Decimal::parse(text, marks).is_ok() { fits(&digits, marks) } else { NO_TYPE });
        self.shown |= decimal_mark(text) == Some(decimal);
        self.grouped |= is_grouped;
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Numbers {
    pub point: Reading,
    pub comma: Reading,
    /// Whether some value reads with either mark, and differently.
    pub ambiguous: bool,
    pub currency: Option<&'static str>,
    /// Whether some value is an amount, in a currency or with its minus elsewhere than in front.
    pub is_money: bool,
    /// Whether some value was marked as a decimal, which a float would not keep.
    pub is_exact: bool,
    /// Whether some value is a percentage, and whether some is not.
    pub is_percent: bool,
    has_other_than_percent: bool,
    /// The least and the greatest number of digits before the point.
    pub digits: Option<(usize, usize)>,
    /// Whether some value has so many marks that it may be an address or a list.
    has_many_marks: bool,
}

impl Numbers {
    /// Takes a JSON number, or a bare `NaN` or infinity.
    pub fn token(&mut self, text: &[u8]) {
        let is_finite = text.last().is_some_and(u8::is_ascii_digit);
        self.point.narrow(if is_finite { fits(text, Marks::PLAIN) } else { ONLY_FLOAT });
        self.comma.narrow(NO_TYPE);
        self.count_digits(text);
    }

    /// Takes a CSV cell without the space around it.
    pub fn cell(&mut self, written: &[u8]) {
        if self.point.unfit == [true; 4] && self.comma.unfit == [true; 4] {
            return;
        }
        if [&b"inf"[..], b"infinity"]
            .iter()
            .any(|word| word.eq_ignore_ascii_case(written.strip_prefix(b"-").unwrap_or(written)))
        {
            self.point.narrow(ONLY_FLOAT);
            return self.comma.narrow(ONLY_FLOAT);
        }
        let percent = written.strip_suffix(b"%").map(<[u8]>::trim_ascii_end);
        let amount = Amount::parse(written)
            .filter(|amount| amount.currency.is_some() || (amount.is_negative && !written.starts_with(b"-")));
        let text = percent.or(amount.map(|amount| amount.digits)).unwrap_or(written);
        if !is_plain_number(text) {
            return self.rule_out();
        }
        let (currency, is_percent) = (amount.and_then(|amount| amount.currency), percent.is_some());
        self.join(Self {
            currency,
            is_money: amount.is_some(),
            is_percent,
            has_other_than_percent: !is_percent,
            ..Self::default()
        });
        self.count_digits(text);
        // Those who write these signs in front group digits with commas, and so does anyone who writes 1,234,567.
        let commas = memchr::memchr_iter(b',', text).count();
        let starts_short = text.iter().position(|&byte| byte == b',').is_some_and(|length| length < 3);
        self.point.shown |= commas > 0
            && (matches!(currency, Some("$" | "£" | "¥" | "₹" | "US$")) || (commas > 1 && starts_short));
        self.has_many_marks |= text.iter().filter(|byte| b"., ".contains(byte)).count() > 2;
        self.point.cell(text, b'.', b',');
        self.comma.cell(text, b',', b'.');
        self.ambiguous |= Decimal::parse(text, Marks { point: Mark::Unsure, ..Marks::PLAIN }).is_err();
    }

    fn count_digits(&mut self, text: &[u8]) {
        let count = text.iter().take_while(|byte| byte.is_ascii_digit()).count();
        self.join(Self { digits: Some((count, count)), ..Self::default() });
    }

    pub fn rule_out(&mut self) {
        self.point.narrow(NO_TYPE);
        self.comma.narrow(NO_TYPE);
    }

    pub fn join(&mut self, other: Self) {
        self.point.join(other.point);
        self.comma.join(other.comma);
        self.ambiguous |= other.ambiguous;
        self.is_money |= other.is_money;
        self.is_exact |= other.is_exact;
        self.has_many_marks |= other.has_many_marks;
        self.is_percent |= other.is_percent;
        self.has_other_than_percent |= other.has_other_than_percent;
        let has_two_currencies = self.currency.zip(other.currency).is_some_and(|(one, other)| one != other);
        self.currency = self.currency.or(other.currency);
        self.digits =
            [self.digits, other.digits].into_iter().flatten().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
        if has_two_currencies || (self.is_percent && self.has_other_than_percent) {
            self.rule_out();
        }
    }

    pub fn kind(self, style: Style) -> Option<FieldType> {
        // Once the file has shown its decimal mark, `1,500` beside `12` is a number; `100,200` alone may be a list.
        let (least_digits, _) = self.digits?;
        let settled = |reading: Reading| Reading {
            grouped: reading.grouped && (least_digits > 2 || self.has_many_marks),
            ..reading
        };
        let reading = match style {
            Style::Point => settled(self.point),
            Style::Comma => settled(self.comma),
            Style::Unknown { .. } if !self.ambiguous => {
                if self.point.kind().is_some() {
                    self.point
                } else {
                    self.comma
                }
            }
            Style::Unknown { doubts_point } if doubts_point || self.point.grouped || self.is_money => {
                return None;
            }
            Style::Unknown { .. } => self.point,
        };
        let has_sign = self.currency.is_some_and(|currency| !currency.is_ascii() || currency.contains('$'));
        match reading.kind()? {
            FieldType::Int64 if self.is_percent => Some(FieldType::Float64),
            // Without decimals, `(12)` may be a footnote and `PHP 8` a product.
            _ if self.is_money && !has_sign && !reading.shown => None,
            FieldType::Int64 | FieldType::Float64
                if (self.is_money || self.is_exact) && !reading.unfit[2] =>
            {
                Some(FieldType::Numeric)
            }
            kind => Some(kind),
        }
    }

    /// Whether the values are numbers with one mark or the other.
    pub fn could_be_numbers(self) -> bool {
        self.point.kind().or(self.comma.kind()).is_some()
            && self.digits.is_some()
            && (self.ambiguous || !self.is_money)
    }
}

/// Leaves out what is more often a code: `007`, `+4940123`, `12E3` and `3.`.
fn is_plain_number(text: &[u8]) -> bool {
    let unsigned = text.strip_prefix(b"-").unwrap_or(text);
    !matches!(unsigned, [b'0', b'0'..=b'9', ..] | [b'+' | b'-' | b',', ..])
        && unsigned.last().is_some_and(u8::is_ascii_digit)
        && unsigned
            .iter()
            .all(|byte| byte.is_ascii_digit() || b".,eE+-".contains(byte) || GROUP_MARKS.contains(byte))
        && (unsigned.iter().all(u8::is_ascii_digit) || !unsigned.iter().all(u8::is_ascii_alphanumeric))
}

/// Which of [`TYPES`] hold the number unchanged.
fn fits(text: &[u8], marks: Marks) -> [bool; 4] {
    let Ok(number) = Decimal::parse(text, marks) else { return NO_TYPE };
    let integer = str::from_utf8(text)
        .ok()
        .filter(|text| text.bytes().all(|byte| byte == b'-' || byte.is_ascii_digit()));
    let small = integer.and_then(|text| text.parse::<i64>().ok());
    let is_float = match integer {
        Some(_) => small.is_some_and(|value| value.unsigned_abs() <= 1 << 53),
        None => survives_as_float(&number),
    };
    let places = number.digits().len() as i64 - number.point;
    [small.is_some(), is_float, number.point <= 29 && places <= 9, number.point <= 38 && places <= 38]
}

/// Whether the nearest double prints as the same digits: at its shortest, or at their length.
fn survives_as_float(number: &Decimal) -> bool {
    const ALWAYS: usize = f64::DIGITS as usize;
    const EVER: usize = 17;
    let digits = String::from_utf8_lossy(number.digits());
    if digits.len() <= ALWAYS && number.point.abs() < 300 {
        return true;
    }
    let value = format!("0.{digits}e{}", number.point).parse::<f64>().unwrap_or(f64::NAN);
    let is_same = |printed: String| printed.replace('.', "") == format!("{digits}e{}", number.point - 1);
    digits.len() <= EVER
        && (is_same(format!("{value:e}")) || is_same(format!("{value:.*e}", digits.len() - 1)))
}
