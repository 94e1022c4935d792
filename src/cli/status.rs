//! `bqloader status`.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use serde_json::json;

use super::{Options, Result, files, reporter};
use crate::backend::Backend;
use crate::catalog::Feeds;
use crate::intake::Intake;
use crate::ledger::{FileKey, HeldEvents, Receipt, TableStatus};
use crate::loader::{Feed, Report};
use crate::message::{count, printable};
use crate::store::parse_url;

const TABLES_AT_ONCE: usize = 16;
/// How many batches of each table the text shows; `--json` has all that are kept.
const BATCHES_SHOWN: usize = 3;

/// Show what is waiting, loaded and rejected, or what became of one file
#[derive(clap::Args)]
#[command(after_help = "Examples:
  bqloader status --json
  bqloader status --partitions orders
  bqloader status gs://acme-inbox/orders/2026-01-31.json --project acme --state gs://acme-bqloader")]
pub struct Args {
    /// A gs:// URL, an object's name or a path
    object: Option<String>,
    /// Only for this table
    #[arg(long)]
    table: Option<String>,
    /// List the partitions of this table, with their rows
    #[arg(long, value_name = "[DATASET.]TABLE", conflicts_with_all = ["object", "table"])]
    partitions: Option<String>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

/// A file as a person names it.
pub struct Subject {
    /// What a ledger may know it by.
    pub keys: Vec<FileKey>,
    pub shown: String,
    /// The name that tables are matched against.
    name: String,
}

impl Subject {
    pub fn new(text: &str, backend: &Backend, feeds: &Feeds) -> Self {
        let named = |key, name: &str| Self { keys: vec![key], shown: text.into(), name: name.into() };
        let name = match parse_url(text) {
            Some((_, name)) if !backend.is_local() => return named(FileKey::of_url(text), name),
            Some((_, name)) => name,
            None => text,
        };
        let settings = backend.settings();
        if !backend.is_local() && !Path::new(name).is_absolute() {
            return named(FileKey::of_name(name), name);
        }
        let paths = [settings.bucket_dir.clone().unwrap_or_default().join(name), name.into()];
        match paths
            .iter()
            .filter(|path| path.is_file())
            .find_map(|path| files::find(path, settings).ok()?.pop())
        {
            Some(file) => {
                let keys = backend.spellings(&file.path).iter().map(|url| FileKey::of_url(url)).collect();
                Self { keys, shown: text.into(), name: file.name(feeds, settings) }
            }
            None => named(FileKey::of_name(name.rsplit('/').next().unwrap_or(name)), name),
        }
    }
}

/// A receipt, as it is shown.
#[derive(Serialize)]
struct Entry {
    at: Timestamp,
    #[serde(flatten)]
    report: Report,
}

impl Entry {
    fn new(feed: &Feed, receipt: &Receipt) -> Self {
        Self { at: receipt.at, report: Report::of_receipt(&feed.table.id, receipt) }
    }
}

#[derive(Serialize)]
struct Overview {
    table: String,
    #[serde(flatten)]
    status: TableStatus,
    rejected: Vec<Entry>,
}

impl Args {
    pub async fn run(self, options: &Options) -> Result {
        if let Some(table) = &self.partitions {
            return super::query::print_partitions(table, self.json, options).await;
        }
        let intake = options.intake(Vec::new())?;
        let feeds = intake.catalog.latest().await?;
        let chosen = feeds.chosen(self.table.as_deref())?;
        let out = &mut io::stdout();
        if let Some(object) = &self.object {
            let history =
                FileHistory::gather(&intake, &feeds, &chosen, Subject::new(object, &intake.backend, &feeds))
                    .await?;
            return Ok(if self.json { writeln!(out, "{:#}", json!(history)) } else { history.print(out) }?);
        }
        let overviews = stream::iter(&chosen).map(async |feed| {
            let status = intake.loader.ledger(feed).reader().status(feed.budget, Timestamp::now()).await?;
            let rejected = status.retriable.iter().map(|receipt| Entry::new(feed, receipt)).collect();
            Result::Ok(Overview { table: feed.table.id.to_string(), status, rejected })
        });
        let tables: Vec<_> = overviews.buffered(TABLES_AT_ONCE).try_collect().await?;
        if let unrouted @ 1.. = HeldEvents::new(&intake.backend.state()?, None).count().await? {
            super::messages::say(format_args!(
                "at least {} held since the configuration could not be read",
                count(unrouted, "event")
            ));
        }
        Ok(if self.json {
            writeln!(out, "{:#}", json!({"tables": tables}))
        } else {
            print_overviews(&tables, out)
        }?)
    }
}

fn print_overviews(tables: &[Overview], out: &mut dyn Write) -> io::Result<()> {
    let mut grid = comfy_table::Table::new();
    grid.load_style(comfy_table::presets::NOTHING);
    grid.set_header(["table", "waiting", "oldest", "jobs left", "rejected", "last batch"]);
    for Overview { table, status, .. } in tables {
        let age =
            |since: Timestamp| SignedDuration::from_secs(Timestamp::now().duration_since(since).as_secs());
        grid.add_row([
            table.clone(),
            status.waiting.to_string(),
            status.waiting_since.map_or_else(|| "-".into(), |since| format!("{:#}", age(since))),
            status.jobs_left.map_or_else(|| "no limit".into(), |jobs| jobs.to_string()),
            format!("{}{}", status.rejected_files, if status.more_rejected_files { "+" } else { "" }),
            status.batches.first().map_or_else(|| "-".into(), |batch| format!("{:.0}", batch.ended_at)),
        ]);
    }
    writeln!(out, "{}", grid.trim_fmt())?;

    for Overview { table, status, rejected } in tables {
        let mut lines = Vec::from_iter(status.trouble.iter().map(|trouble| format!("loads fail: {trouble}")));
        lines.extend((status.held > 0).then(|| {
            format!("at least {} held; `serve --hold` keeps trying their files", count(status.held, "event"))
        }));
        lines.extend(status.waiting_folders.iter().map(|waiting| {
            format!(
                "{:.0}  the files in {} wait: {}",
                waiting.since,
                printable(&waiting.folder),
                waiting.reason
            )
        }));
        lines.extend(status.unfinished_reload.iter().map(|reload| {
            format!(
                "{:.0}  a reload began and has not ended; run the same command again to resume it",
                reload.started_at
            )
        }));
        lines.extend(status.running.iter().map(|job| format!("running: job {job}")));
        lines.extend(status.batches.iter().take(BATCHES_SHOWN).map(|batch| {
            let failure = batch.failure.as_ref().map_or_else(String::new, |why| format!(" failed: {why}"));
            let what = batch.action.as_ref().map_or_else(|| format!("job {}", batch.job), Clone::clone);
            format!("{:.0}  {}  {what}{failure}", batch.ended_at, count(batch.files, "file"))
        }));
        lines.extend(rejected.iter().map(|Entry { at, report }| {
            let what =
                if report.bad_rows > 0 { count(report.bad_rows, "row") + " of " } else { String::new() };
            let why = report.detail.as_deref().unwrap_or_default().replace('\n', "\n  ");
            format!("{at:.0}  rejected {what}{}: {why}", printable(&report.object))
        }));
        if !lines.is_empty() {
            writeln!(out, "\n{table}")?;
        }
        lines.iter().try_for_each(|text| indented(text, out))?;
    }
    Ok(())
}

fn indented(text: &str, out: &mut dyn Write) -> io::Result<()> {
    text.lines().try_for_each(|line| writeln!(out, "  {}", printable(line)))
}

/// What became of a file's uploads, in every table.
#[derive(Serialize)]
struct FileHistory {
    object: String,
    /// The tables that match its name today.
    tables: Vec<String>,
    why_no_table: Option<String>,
    /// The marker that its folder needs, under `wait_for`.
    waits_for: Option<String>,
    waiting: Vec<Waiting>,
    /// The latest first.
    history: Vec<Entry>,
    /// The last reload of each table that has the file.
    reloads: Vec<Reloaded>,
}

#[derive(Serialize)]
struct Reloaded {
    table: String,
    at: Timestamp,
}

#[derive(Serialize)]
struct Waiting {
    table: String,
    object: String,
    generation: String,
    since: Timestamp,
}

impl FileHistory {
    /// Asks every table of `chosen`: `load --table`, or an older configuration, may have sent it to any.
    async fn gather(intake: &Intake, feeds: &Feeds, chosen: &[Arc<Feed>], subject: Subject) -> Result<Self> {
        let matching = feeds.matching(&subject.name, None);
        let mut history = Self {
            object: subject.shown,
            tables: matching.iter().flatten().map(|feed| feed.table.id.to_string()).collect(),
            waits_for: matching
                .iter()
                .flatten()
                .find_map(|feed| Some(feed.table.wait_for.as_ref()?.text().into())),
            why_no_table: matching.err(),
            waiting: Vec::new(),
            history: Vec::new(),
            reloads: Vec::new(),
        };
        let asked: Vec<_> =
            chosen.iter().flat_map(|feed| subject.keys.iter().map(move |key| (feed, key))).collect();
        let parts = stream::iter(&asked)
            .map(async |(feed, key)| intake.loader.ledger(feed).reader().history(key).await);
        let parts: Vec<_> = parts.buffered(TABLES_AT_ONCE).try_collect().await?;
        for (&(feed, _), part) in asked.iter().zip(parts) {
            if let Some(first) = part.receipts.last()
                && let Some(reload) = intake
                    .loader
                    .ledger(feed)
                    .head()
                    .await?
                    .last_reload
                    .filter(|reload| reload.ended_at > first.at)
            {
                history.reloads.push(Reloaded { table: feed.table.id.to_string(), at: reload.ended_at });
            }
            history.history.extend(part.receipts.iter().map(|receipt| Entry::new(feed, receipt)));
            history.waiting.extend(part.waiting.into_iter().map(|(file, since)| Waiting {
                table: feed.table.id.to_string(),
                object: file.url,
                generation: file.generation.to_string(),
                since,
            }));
        }
        history.history.sort_by_key(|entry| std::cmp::Reverse(entry.at));
        Ok(history)
    }

    fn print(&self, out: &mut dyn Write) -> io::Result<()> {
        for Waiting { table, object, since, .. } in &self.waiting {
            writeln!(out, "{since:.0}  staged, and waiting for a job of {table}: {}", printable(object))?;
        }
        for Reloaded { table, at } in &self.reloads {
            writeln!(out, "{at:.0}  {table} was built anew from its files")?;
        }
        for Entry { at, report } in &self.history {
            writeln!(out, "{at:.0}  {}", reporter::line(report))?;
            let job = report.job.as_ref().map_or_else(String::new, |job| format!(", job {job}"));
            indented(&format!("generation {}{job}", report.generation.as_deref().unwrap_or_default()), out)?;
            indented(report.detail.as_deref().unwrap_or_default(), out)?;
        }
        if !(self.waiting.is_empty() && self.history.is_empty()) {
            return Ok(());
        }
        let why = self.why_no_table.clone().unwrap_or_else(|| {
            let tables = self.tables.join(" and ");
            if let Some(marker) = &self.waits_for {
                return format!(
                    "it belongs to {tables}, and loads once {marker} is written in its folder or in one above"
                );
            }
            format!(
                "it belongs to {tables}, but its event is held or has not come; `bqloader load` catches up"
            )
        });
        writeln!(out, "there is no record of {}: {}", printable(&self.object), printable(&why))
    }
}
