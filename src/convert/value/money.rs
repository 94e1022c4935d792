//! Amounts as accountants write them: with a currency, in brackets, or with a minus at the end.

use serde::de::{Deserialize, Deserializer, Error};

use super::trim;

/// One of [`CURRENCIES`].
pub type Currency = &'static str;

/// The first that fits is taken, so `US$` stands before `$`.
#[rustfmt::skip]
const CURRENCIES: &[&str] = &[
    "US$", "CA$", "AU$", "NZ$", "HK$", "MX$", "NT$", "A$", "C$", "R$", "S$", "$", "€", "£", "¥", "￥", "₹", "₩", "₽",
    "₺", "₪", "₫", "₴", "₦", "₱", "฿", "zł", "Kč", "kr.", "kr", "円",
    "AED", "ARS", "AUD", "BRL", "CAD", "CHF", "CLP", "CNY", "COP", "CZK", "DKK", "EGP", "EUR", "GBP", "HKD", "HUF",
    "IDR", "ILS", "INR", "JPY", "KES", "KRW", "MXN", "MYR", "NGN", "NOK", "NZD", "PHP", "PLN", "RON", "RUB", "SAR",
    "SEK", "SGD", "THB", "TRY", "TWD", "UAH", "USD", "VND", "ZAR",
];
const MINUS_SIGNS: [&str; 2] = ["-", "\u{2212}"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Amount<'a> {
    /// The number without its sign, still unchecked.
    pub digits: &'a [u8],
    pub is_negative: bool,
    pub currency: Option<Currency>,
}

impl<'a> Amount<'a> {
    /// `None` unless `text` is digits with at most one sign and one currency around them.
    pub fn parse(text: &'a [u8]) -> Option<Self> {
        let mut amount = Self { digits: trim(text), is_negative: false, currency: None };
        loop {
            let rest = amount.digits;
            let rest = if matches!(rest, [b'0'..=b'9' | b'.', ..]) && rest.last()?.is_ascii_digit() {
                return Some(amount);
            } else if let (false, Some(rest)) = (amount.is_negative, without_minus(rest)) {
                amount.is_negative = true;
                rest
            } else if let (None, Some((currency, rest))) = (amount.currency, without_one_of(CURRENCIES, rest))
            {
                amount.currency = Some(currency);
                rest
            } else {
                return None;
            };
            amount.digits = trim(rest);
        }
    }

    /// The number as any other is written.
    pub fn plain(&self) -> Vec<u8> {
        [if self.is_negative { &b"-"[..] } else { b"" }, self.digits].concat()
    }
}

pub fn deserialize_currency<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Currency, D::Error> {
    let name = String::deserialize(deserializer)?;
    CURRENCIES.iter().copied().find(|&known| known == name).ok_or_else(|| Error::custom("unknown currency"))
}

fn without_minus(text: &[u8]) -> Option<&[u8]> {
    match text {
        [b'(', inside @ .., b')'] => Some(inside),
        _ => without_one_of(&MINUS_SIGNS, text).map(|(_, rest)| rest),
    }
}

/// The mark at either end of `text`, and the rest.
fn without_one_of<'a>(marks: &[&'static str], text: &'a [u8]) -> Option<(&'static str, &'a [u8])> {
    let without =
        |mark: &str| text.strip_prefix(mark.as_bytes()).or_else(|| text.strip_suffix(mark.as_bytes()));
    marks.iter().find_map(|&mark| Some((mark, without(mark)?)))
}

/// The digits of a number that may be an amount or a percentage.
pub fn digits_of(text: &[u8]) -> &[u8] {
    let text = trim(text);
    Amount::parse(text.strip_suffix(b"%").unwrap_or(text)).map_or(text, |amount| amount.digits)
}
