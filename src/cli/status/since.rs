//! `bqloader status --since`.

use std::io::{BufWriter, Write};

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Span, SpanRelativeTo, Timestamp};

use crate::cli::{Result, messages, next, reporter};
use crate::loader::OutcomeKind;
use crate::message::{Commands, count};
use crate::status::{Entry, Listing};
use crate::terminal::{Cell, Fit, Screen, Table};

pub fn parse(text: &str) -> std::result::Result<Timestamp, String> {
    time(text, Timestamp::now()).ok_or_else(|| {
        "write a length of time such as 90m, 12h or 2d, a date such as 2026-01-31, or a time such as 2026-01-31T18:00+01"
            .into()
    })
}

fn time(text: &str, now: Timestamp) -> Option<Timestamp> {
    let in_utc = |local: DateTime| TimeZone::UTC.to_timestamp(local).ok();
    let today = TimeZone::UTC.to_datetime(now).date();
    match text {
        "today" => in_utc(today.into()),
        "yesterday" => in_utc(today.yesterday().ok()?.into()),
        _ if let Ok(span) = text.parse::<Span>() => {
            now.checked_sub(span.abs().to_duration(SpanRelativeTo::days_are_24_hours()).ok()?).ok()
        }
        _ => text.parse().ok().or_else(|| in_utc(text.parse().ok()?)),
    }
}

pub fn print(listing: &Listing, as_json: bool, commands: &Commands, out: &mut dyn Write) -> Result {
    let Listing { since, totals, omitted, loads } = listing;
    if as_json {
        let mut out = BufWriter::new(out);
        serde_json::to_writer_pretty(&mut out, listing).map_err(std::io::Error::from)?;
        writeln!(out).and_then(|()| out.flush())?;
    } else if !loads.is_empty() {
        let columns = [
            ("time", Fit::Whole),
            ("outcome", Fit::Whole),
            ("table", Fit::Text),
            ("rows", Fit::Number),
            ("file", Fit::Whole),
        ];
        Table::new(columns, Screen::stdout()).print(loads.iter().map(row), out)?;
    }
    let (files, rows) = (count(totals.loaded_files, "file"), count(totals.loaded_rows, "row"));
    messages::say(format_args!(
        "since {since:.0}: {files} loaded with {rows}, {} rejected",
        totals.rejected_files
    ));
    if *omitted > 0 {
        let all = (omitted + loads.len()).to_string();
        messages::say(format_args!(
            "note: this leaves out {}; --limit {all} lists all",
            count(*omitted, "earlier load")
        ));
    }
    if let Some(entry) = loads.iter().rfind(|entry| entry.report.outcome == OutcomeKind::Rejected) {
        next::say("to see why a file was rejected", &commands.line(&["status"], &[&entry.report.object]));
    }
    Ok(())
}

fn row(Entry { at, report }: &Entry) -> [Cell; 5] {
    [
        format!("{at:.0}").into(),
        Cell::new(report.outcome.into(), reporter::tone(report.outcome)),
        report.table.as_deref().unwrap_or_default().into(),
        match (report.rows, report.bad_rows) {
            (None, _) => "-".into(),
            (Some(rows), 0) => rows.to_string().into(),
            (Some(rows), bad) => format!("{rows}, {bad} refused").into(),
        },
        report.object.as_str().into(),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_is_a_length_a_word_a_date_or_a_moment() {
        let now = "2026-03-08T13:20:00Z".parse().unwrap();
        for (text, expected) in [
            ("90m", Some("2026-03-08T11:50:00Z")),
            ("2d", Some("2026-03-06T13:20:00Z")),
            ("1 week ago", Some("2026-03-01T13:20:00Z")),
            ("yesterday", Some("2026-03-07T00:00:00Z")),
            ("2026-01-31", Some("2026-01-31T00:00:00Z")),
            ("2026-01-31 18:00", Some("2026-01-31T18:00:00Z")),
            ("2026-01-31T18:00+01", Some("2026-01-31T17:00:00Z")),
            ("12", None),
            ("1 month", None),
        ] {
            assert_eq!(time(text, now).map(|time| time.to_string()).as_deref(), expected, "{text}");
        }
    }
}
