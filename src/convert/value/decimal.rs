//! Reads a number as people write it, digit for digit.

use super::ValueError;

/// What a point or a comma means in a number such as `1,234`, which does not show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    Decimal,
    Thousands,
    Unsure,
}

/// How a file writes its numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Marks {
    pub point: Mark,
    pub comma: Mark,
    /// Whether a spreadsheet may have shortened a long integer to `1.23457E+15`.
    pub spreadsheet: bool,
}

impl Marks {
    /// Those of JSON, and of any text that gives no cause for doubt.
    pub const PLAIN: Self = Self { point: Mark::Decimal, comma: Mark::Unsure, spreadsheet: false };

    fn of(self, mark: u8) -> Mark {
        if mark == b'.' { self.point } else { self.comma }
    }
}

const AMBIGUOUS: ValueError = ValueError(
    "its mark may set off decimals or thousands; for CSV, set `csv.decimal_comma` to true or false",
);
const AGAINST_SETTING: ValueError =
    ValueError("its decimal mark is not the one that `csv.decimal_comma` names");

/// More than BIGNUMERIC's 77 digits and the one that rounds them.
const KEPT_DIGITS: usize = 96;

/// The number ±0.`digits` × 10^`point`.
#[derive(Clone, Debug)]
pub struct Decimal {
    pub negative: bool,
    /// ASCII, with no zero at either end of the first `length`.
    digits: [u8; KEPT_DIGITS],
    length: usize,
    pub point: i64,
    pub has_exponent: bool,
}

impl Decimal {
    pub fn parse(text: &[u8], marks: Marks) -> Result<Self, ValueError> {
        let (negative, unsigned) = split_sign(text);
        let (mantissa, exponent) = match unsigned.iter().position(|byte| matches!(byte, b'e' | b'E')) {
            Some(at) => (&unsigned[..at], Some(parse_exponent(&unsigned[at + 1..])?)),
            None => (unsigned, None),
        };
        let (whole, fraction) = split_mantissa(mantissa, marks)?;
        let mut number = Self {
            negative,
            digits: [b'0'; KEPT_DIGITS],
            length: 0,
            point: 0,
            has_exponent: exponent.is_some(),
        };
        let whole = whole.iter().filter(|byte| byte.is_ascii_digit());
        number.point = whole.clone().count() as i64 + exponent.unwrap_or(0);
        let mut count = 0;
        for &digit in whole.chain(fraction) {
            if digit != b'0' {
                // Digits past those kept only need to show that something follows.
                number.length = KEPT_DIGITS.min(count + 1);
                number.digits[number.length - 1] = digit;
            } else if count == 0 {
                number.point -= 1;
                continue;
            }
            count += 1;
        }
        number.tidy();
        Ok(number)
    }

    pub fn digits(&self) -> &[u8] {
        &self.digits[..self.length]
    }

    /// The digit `index` places after the first; zero outside the number.
    pub fn digit(&self, index: i64) -> u8 {
        usize::try_from(index).ok().and_then(|index| self.digits().get(index).copied()).unwrap_or(b'0')
    }

    pub fn is_integer(&self) -> bool {
        self.length as i64 <= self.point
    }

    /// The number times 10^`shift`, rounded down.
    pub fn floor(&self, shift: i64) -> Option<i128> {
        let whole = if self.length == 0 { 0 } else { self.point + shift };
        if whole > 38 {
            return None;
        }
        let size = (0..whole).fold(0, |size, index| size * 10 + i128::from(self.digit(index) - b'0'));
        Some(if self.negative { -size - i128::from(self.length as i64 > whole) } else { size })
    }

    /// Rounds to `places` decimals; a tie goes away from zero unless `half_even`.
    pub fn round(&mut self, places: u8, half_even: bool) {
        let keep = self.point + i64::from(places);
        if keep >= self.length as i64 {
            return;
        }
        let is_tie = self.digit(keep) == b'5' && keep + 1 == self.length as i64;
        let up = self.digit(keep) >= b'5' && !(is_tie && half_even && self.digit(keep - 1).is_multiple_of(2));
        self.length = keep.max(0) as usize;
        if up {
            match self.digits().iter().rposition(|&digit| digit != b'9') {
                Some(last) => (self.digits[last], self.length) = (self.digits[last] + 1, last + 1),
                None => (self.digits[0], self.length, self.point) = (b'1', 1, self.point + 1),
            }
        }
        self.tidy();
    }

    /// Writes the number with no exponent. The caller has checked that this is not absurdly long.
    pub fn write(&self, out: &mut Vec<u8>) {
        if self.negative {
            out.push(b'-');
        }
        // A number below one starts with the zero before its point.
        out.extend(((self.point - 1).min(0)..self.point).map(|index| self.digit(index)));
        if !self.is_integer() {
            out.push(b'.');
            out.extend((self.point..self.length as i64).map(|index| self.digit(index)));
        }
    }

    fn tidy(&mut self) {
        self.length = self.digits().iter().rposition(|&digit| digit != b'0').map_or(0, |last| last + 1);
        if self.length == 0 {
            (self.negative, self.point) = (false, 0);
        }
    }
}

/// A number of at most 15 digits and 9 decimals, with nothing else but a minus and one point or comma.
#[derive(Clone, Copy, Debug)]
pub struct ShortNumber {
    is_negative: bool,
    digits: u64,
    whole: usize,
    places: usize,
    starts_with_zero: bool,
    pub mark: Option<u8>,
}

impl ShortNumber {
    /// How many values [`Self::form`] has.
    pub const FORMS: usize = 1 << 11;

    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let unsigned = text.strip_prefix(b"-").unwrap_or(text);
        let (mut digits, mut mark_at) = (0, None);
        for (at, &byte) in unsigned.iter().enumerate() {
            match byte {
                b'0'..=b'9' if at < 15 => digits = digits * 10 + u64::from(byte - b'0'),
                b'.' | b',' if mark_at.is_none() && at > 0 => mark_at = Some(at),
                _ => return None,
            }
        }
        let whole = mark_at.unwrap_or(unsigned.len());
        let places = unsigned.len().saturating_sub(whole + 1);
        let (is_negative, starts_with_zero) = (unsigned.len() < text.len(), *unsigned.first()? == b'0');
        let mark = mark_at.map(|at| unsigned[at]);
        (places <= 9 && mark.is_some() == (places > 0)).then_some(Self {
            is_negative,
            digits,
            whole,
            places,
            starts_with_zero,
            mark,
        })
    }

    /// Its value, if its mark sets off decimals.
    pub fn value(self) -> f64 {
        let size = self.digits as f64 / f64::from(10_u32.pow(self.places as u32));
        if self.is_negative { -size } else { size }
    }

    /// The same for two numbers whose signs, lengths and marks are alike, and which so fit the same types.
    pub fn form(self) -> usize {
        let flags = [self.is_negative, self.starts_with_zero, self.mark == Some(b',')];
        flags.into_iter().fold(self.whole << 4 | self.places, |form, flag| form << 1 | usize::from(flag))
    }
}

/// The decimal mark of a number that shows which it uses, such as `12,5` or `1,234.50`.
pub fn decimal_mark(text: &[u8]) -> Option<u8> {
    let unsure = Marks { point: Mark::Unsure, ..Marks::PLAIN };
    let mantissa = split_sign(text).1;
    let (whole, _) = split_mantissa(mantissa, unsure).ok()?;
    mantissa.get(whole.len()).copied()
}

pub fn split_sign(text: &[u8]) -> (bool, &[u8]) {
    match text {
        // The second is the minus sign of typography, U+2212.
        [b'-', rest @ ..] | [0xE2, 0x88, 0x92, rest @ ..] => (true, rest),
        [b'+', rest @ ..] | rest => (false, rest),
    }
}

fn parse_exponent(text: &[u8]) -> Result<i64, ValueError> {
    let (negative, digits) = split_sign(text);
    if digits.is_empty() || !all_digits(digits) {
        return Err(ValueError::PLAIN);
    }
    let size = digits.iter().fold(0, |size: i64, digit| (size * 10 + i64::from(digit - b'0')).min(1 << 40));
    Ok(if negative { -size } else { size })
}

/// Splits at the decimal mark. The whole part keeps its thousands marks, which are checked.
fn split_mantissa(text: &[u8], marks: Marks) -> Result<(&[u8], &[u8]), ValueError> {
    let mut parts = (text, &text[..0]);
    if let Some(at) = text.iter().rposition(|byte| matches!(byte, b'.' | b',')) {
        let (before, mark, after) = (&text[..at], text[at], &text[at + 1..]);
        let could_be_thousands = all_digits(before) && is_grouped(text);
        match marks.of(mark) {
            _ if before.contains(&mark) => {}
            Mark::Unsure if could_be_thousands => return Err(AMBIGUOUS),
            Mark::Thousands if could_be_thousands => {}
            Mark::Thousands => return Err(AGAINST_SETTING),
            Mark::Decimal | Mark::Unsure => parts = (before, after),
        }
    }
    let (whole, fraction) = parts;
    let valid =
        (all_digits(whole) || is_grouped(whole)) && all_digits(fraction) && whole.len() + fraction.len() > 0;
    if valid { Ok(parts) } else { Err(ValueError::PLAIN) }
}

fn all_digits(text: &[u8]) -> bool {
    text.iter().all(u8::is_ascii_digit)
}

/// Whether `text` is digits in groups of three, or as India groups them, with one kind of mark between.
fn is_grouped(text: &[u8]) -> bool {
    const SEPARATORS: [&str; 8] = [",", ".", " ", "'", "\u{2019}", "\u{A0}", "\u{202F}", "\u{2009}"];
    let (first, rest) = text.split_at(text.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let Some(mark) = SEPARATORS.iter().map(|mark| mark.as_bytes()).find(|mark| rest.starts_with(mark)) else {
        return false;
    };
    let in_groups = |text: &[u8], size: usize| {
        let is_group = |group: &[u8]| {
            group.strip_prefix(mark).is_some_and(|digits| digits.len() == size && all_digits(digits))
        };
        text.chunks(mark.len() + size).all(is_group)
    };
    let (middle, last) = rest.split_at(rest.len().saturating_sub(mark.len() + 3));
    let indian = mark == b"," && first.len() <= 2 && in_groups(middle, 2);
    (1..=3).contains(&first.len())
        && first[0] != b'0'
        && in_groups(last, 3)
        && (in_groups(middle, 3) || indian)
}
