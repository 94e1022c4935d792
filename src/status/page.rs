//! The status page: one HTML document with no script, which asks for nothing else.

use std::sync::Arc;

use futures::{StreamExt, TryStreamExt, stream};
use indicatif::HumanCount;
use jiff::{SignedDuration, Timestamp};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::activity::{Activity, MOST_RECEIPTS, Periods};
use super::chart::{self, Bar};
use super::{Entry, Health, Overview, Rejected, Rejection, TABLES_AT_ONCE};
use crate::ledger::Result;
use crate::loader::{Feed, Loader};
use crate::message::{Commands, count, duration, printable};

/// Even text that was not escaped could then run or fetch nothing.
pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; img-src data:";

const CHARTED: SignedDuration = SignedDuration::from_hours(7 * 24);
/// With more than this many, feeds that need attention and their files are folded away.
const MOST_UNFOLDED: usize = 5;

pub struct Page {
    now: Timestamp,
    periods: Periods,
    /// The most urgent first.
    feeds: Vec<(Overview, Activity)>,
    commands: Commands,
    /// What is wrong beyond any one feed.
    pub warnings: Vec<String>,
}

impl Page {
    /// The charts begin at `since`, or else a week ago.
    pub async fn gather(
        loader: &Loader,
        feeds: &[Arc<Feed>],
        since: Option<Timestamp>,
        commands: Commands,
    ) -> Result<Self> {
        let now = Timestamp::now();
        let periods = Periods::between(since.unwrap_or(now - CHARTED), now);
        let overviews = Overview::of_all(loader, feeds, Rejected::All, now).await?;
        let activities = Vec::from_iter(feeds.iter().map(|feed| Activity::of(loader, feed, periods)));
        let activities: Vec<_> = stream::iter(activities).buffered(TABLES_AT_ONCE).try_collect().await?;
        let mut feeds: Vec<_> = overviews.into_iter().zip(activities).collect();
        feeds.sort_by_key(|(overview, _)| overview.health);
        Ok(Self { now, periods, feeds, commands, warnings: Vec::new() })
    }

    pub fn render(&self) -> String {
        let with = |health| self.feeds.iter().filter(|(feed, _)| feed.health == health).count();
        let counts = [Health::Failing, Health::Late, Health::Healthy].map(|health| (health, with(health)));
        let verdict = match counts.map(|(_, feeds)| feeds) {
            [0, 0, 0] => "No feeds yet".into(),
            [0, 0, _] => "All feeds are healthy".into(),
            [failing, late, _] => {
                format!("{} of {} need attention", failing + late, count(self.feeds.len(), "feed"))
            }
        };
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy" content=(CONTENT_SECURITY_POLICY);
                    link rel="icon" href="data:,";
                    title { "bqloader: " (verdict) }
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    header {
                        div {
                            h1 { (verdict) }
                            p.quiet { "bqloader status at " (self.now.strftime("%F %H:%M")) ". All times are UTC." }
                        }
                        ul.counts {
                            @for (health, feeds) in counts {
                                li class=(if feeds > 0 { health.into() } else { "quiet" }) {
                                    strong { (HumanCount(feeds as u64)) } " " (<&str>::from(health))
                                }
                            }
                        }
                    }
                    main {
                        @for warning in &self.warnings { p.card.failing.text { (warning) } }
                        @if self.feeds.is_empty() {
                            section.card {
                                p { "Add a feed from a sample file, and load the file:" }
                                code { "bqloader infer FILE >> schemas.yaml" }
                                code { (self.commands.line(&["load"], &["FILE"])) }
                            }
                        } @else {
                            (self.charts())
                            (self.attention())
                            (self.table())
                        }
                    }
                }
            }
        };
        page.into_string()
    }

    fn charts(&self) -> Markup {
        let mut all = Activity::none(self.periods);
        self.feeds.iter().for_each(|(_, activity)| all.add(activity));
        let files = all.totals.iter().map(|it| Bar { loaded: it.loaded_files, rejected: it.rejected_files });
        let rows = all.totals.iter().map(|it| Bar { loaded: it.loaded_rows, rejected: 0 });
        html! {
            section #activity {
                h2 { "The last " (self.span()) }
                div.charts {
                    (chart::bars("Files", self.periods, &Vec::from_iter(files)))
                    (chart::bars("Rows", self.periods, &Vec::from_iter(rows)))
                }
                @if all.is_partial {
                    p.late {
                        "These numbers are too low: only " (HumanCount(MOST_RECEIPTS as u64))
                        " loads are counted of each feed that is marked with +. This counts all:"
                    }
                    code { (self.commands.line(&["status", "--since", &format!("{:.0}", self.periods.since)], &[])) }
                }
            }
        }
    }

    fn span(&self) -> String {
        duration(self.now.duration_since(self.periods.since))
    }

    fn attention(&self) -> Markup {
        let feeds = self.feeds.iter().enumerate().filter(|(_, (feed, _))| self.has_details(feed));
        let feeds: Vec<_> = feeds.map(|(place, (feed, _))| (place, feed)).collect();
        html! {
            @if !feeds.is_empty() {
                section #attention {
                    h2 { "What needs attention, and what waits" }
                    @for (rank, &(place, feed)) in feeds.iter().enumerate() {
                        details.card open[rank < MOST_UNFOLDED] {
                            summary { (badge(feed.health)) " " strong.text { (feed.table) } }
                            div id={ "feed-" (place) } { (self.details(feed)) }
                        }
                    }
                }
            }
        }
    }

    fn has_details(&self, feed: &Overview) -> bool {
        !feed.rejected.is_empty() || !feed.concerns(&self.commands, self.now).is_empty()
    }

    fn details(&self, feed: &Overview) -> Markup {
        let (first, rest) = feed.rejected.split_at(feed.rejected.len().min(MOST_UNFOLDED));
        html! {
            @for concern in feed.concerns(&self.commands, self.now) {
                p.text { (concern.text) }
                @if let Some(command) = concern.command { code { (command) } }
            }
            @for entry in first { (self.rejected(entry)) }
            @if !rest.is_empty() {
                details {
                    summary { (count(rest.len(), "earlier file")) }
                    @for entry in rest { (self.rejected(entry)) }
                }
            }
            @if feed.status.rejected_files > 1 {
                div.file {
                    p.quiet {
                        "To try all " (feed.rejected_files()) " again"
                        @if feed.status.more_rejected_files { ", or with --dry-run to list them" } ":"
                    }
                    code { (self.commands.line(&["retry", "--table", &feed.table], &[])) }
                }
            }
        }
    }

    fn rejected(&self, Rejection { entry: Entry { at, report }, superseded }: &Rejection) -> Markup {
        let upload = format!("{}#{}", report.object, report.generation.as_deref().unwrap_or_default());
        let (verb, file) = if *superseded { ("dismiss", &upload) } else { ("retry", &report.object) };
        let command = self.commands.line(&[verb], &[file]);
        html! {
            div.file {
                p {
                    strong.text { (printable(&report.object)) } " "
                    span.quiet {
                        @if report.bad_rows > 0 { "had " (count(report.bad_rows, "bad row")) } @else { "was rejected" }
                        " " (self.ago(*at))
                    }
                }
                p.text { (report.detail.as_deref().unwrap_or_default()) }
                p.quiet {
                    @if *superseded { "A later upload has loaded in its place. This takes it off the list:" }
                    @else { "Give the file up with bqloader dismiss, or fix schemas.yaml and run:" }
                }
                code { (command) }
            }
        }
    }

    fn table(&self) -> Markup {
        const HEADINGS: [&str; 6] = ["Last load", "Files", "Rows", "Waiting", "Rejected", "Jobs left"];
        let cells = |feed: &Overview, activity: &Activity| {
            let (sum, more) = (activity.sum(), if activity.is_partial { "+" } else { "" });
            let number = |number| html! { (HumanCount(number)) (more) };
            [
                feed.last_load().map_or_else(|| html! { "–" }, |at| self.ago(at)),
                number(sum.loaded_files),
                number(sum.loaded_rows),
                html! { (HumanCount((feed.status.waiting + feed.status.held) as u64)) },
                html! { (feed.rejected_files()) },
                match feed.status.jobs_left {
                    Some(left) => html! {
                        @let most = feed.status.most_jobs_left;
                        meter value=(left) max=(most) low=(most / 10) optimum=(most) {} " " (left)
                    },
                    None => html! { "no limit" },
                },
            ]
        };
        html! {
            section #feeds {
                h2 { "Feeds" }
                table {
                    thead { tr { th { "Table" } th { "State" } @for heading in HEADINGS { th.number { (heading) } } } }
                    tbody {
                        @for (place, (feed, activity)) in self.feeds.iter().enumerate() {
                            tr {
                                th.text scope="row" {
                                    @if self.has_details(feed) { a href={ "#feed-" (place) } { (feed.table) } }
                                    @else { (feed.table) }
                                }
                                td { (badge(feed.health)) }
                                @for (heading, cell) in HEADINGS.iter().zip(cells(feed, activity)) {
                                    td.number data-label=(heading) { (cell) }
                                }
                            }
                        }
                    }
                }
                p.quiet {
                    "Files and rows are those of the last " (self.span())
                    ". Jobs left are the load jobs that a table could start at once; they refill through the day."
                }
            }
        }
    }

    fn ago(&self, at: Timestamp) -> Markup {
        html! { time datetime=(at) title=(at.strftime("%F %T")) { (duration(self.now.duration_since(at))) " ago" } }
    }
}

fn badge(health: Health) -> Markup {
    let word: &str = health.into();
    html! { span class={ "badge " (word) } { (word) } }
}
