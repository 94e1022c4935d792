//! Compares the ledger with the table.

use std::time::Duration;

use jiff::Timestamp;
use tokio::time::sleep;

use super::{Audit, Finding, Kind, TableAudit};
use crate::config::Write;
use crate::ledger::Result;
use crate::message::count;
use crate::schema::Layout;
use crate::undo::contents::{self, Entry};
use crate::undo::{Counts, Expected, Loads};
use crate::warehouse::LiveTable;

/// How often a table that is being loaded is counted, if it seems to differ.
const COUNTS: usize = 3;
const BETWEEN_COUNTS: Duration = Duration::from_secs(5);

impl Audit<'_> {
    /// The columns that counting the table's rows reads. A merged row names only the last file that changed it.
    pub fn counted_columns(&self, live: &LiveTable) -> &'static [&'static str] {
        if matches!(self.feed.table.write, Write::Merge(_)) { &[] } else { Counts::columns(live) }
    }

    pub(super) async fn check_rows(&self, loads: &mut Loads, audit: &mut TableAudit) -> Result<()> {
        let ledger = self.loader.ledger(self.feed);
        let mut lasting: Option<Vec<Finding>> = None;
        for round in 1..=COUNTS {
            let before = ledger.head().await?;
            loads.refresh().await?;
            let mut notes = Vec::new();
            let mut findings = self.compare(loads, audit, &mut notes).await?;
            let was_quiet = before.batch.is_none() && ledger.head().await?.sequence == before.sequence;
            // A load that ends between the two readings looks like a difference, but not like the same one each time.
            let all = findings.len();
            findings.retain(|finding| {
                was_quiet || lasting.as_ref().is_none_or(|earlier| earlier.contains(finding))
            });
            if was_quiet || all == 0 || round == COUNTS {
                if findings.len() < all {
                    notes.push("the table was being loaded all the while, so some of its counts could not be compared".into());
                }
                audit.findings.extend(findings);
                audit.notes.extend(notes);
                break;
            }
            lasting = Some(findings);
            sleep(BETWEEN_COUNTS).await;
        }
        Ok(())
    }

    async fn compare(
        &self,
        loads: &Loads,
        audit: &mut TableAudit,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Finding>> {
        let (warehouse, table) = (self.loader.warehouse(), &self.feed.table);
        let holders = contents::holders(table, &loads.known);
        audit.files = holders.len();
        let Some(live) = warehouse.table(&table.id).await? else {
            let detail = format!("the table is gone, and {} loaded into it", count(holders.len(), "file"));
            return Ok(Vec::from_iter((!holders.is_empty()).then_some(Finding {
                kind: Kind::DroppedTable,
                object: None,
                detail,
            })));
        };
        let columns = self.counted_columns(&live);
        let counts = Counts::read(warehouse, &table.id, &live, columns).await?;
        audit.rows = Some(counts.total());

        let whole = Expected::of_table(self.loader, self.feed, loads, &live).await?;
        let (mut findings, rest) = match columns {
            [] => (Vec::new(), whole),
            _ => compare_files(&holders, &counts, &live.spec.layout, self.loader.runtime().now()),
        };
        let what = if columns.is_empty() { "the table has" } else { "without a source, the table has" };
        let difference = difference(None, what, counts.unattributed, rest);
        let has_other_loader = loads.known.values().any(|known| known.is_foreign);
        match difference {
            Some(extra) if extra.kind == Kind::ExtraRows && has_other_loader => {
                notes.push(format!(
                    "{}; the others may be those of dismissed files, so doubled rows would not show",
                    extra.detail
                ));
            }
            difference => findings.extend(difference),
        }
        if !whole.is_exact() {
            notes.push(uncertainty(
                table.write != Write::Append && !contents::replaces(table),
                whole,
                &live.spec.layout,
            ));
        }
        if columns.is_empty() && table.write == Write::Append && holders.len() > 1 {
            notes.push("rows are compared in total; with `metadata_columns: [_source_object, _source_generation]` they are for each file".into());
        }
        Ok(findings)
    }
}

fn uncertainty(merges: bool, expected: Expected, layout: &Layout) -> String {
    let why = match expected.most {
        None => {
            "the rows of some files are not on record: BigQuery read them itself, or their record was damaged"
        }
        Some(_) if layout.partition_expiry_ms.is_some() => "some partitions may have expired",
        Some(_) if merges => "some keys were merged before their versions were kept",
        Some(_) => "some counts are not on record",
    };
    format!("the rows cannot be checked exactly, because {why}")
}

/// The differences for each file, and the rows that are expected among those that name no file.
fn compare_files(
    holders: &[Entry<'_>],
    counts: &Counts,
    layout: &Layout,
    now: Timestamp,
) -> (Vec<Finding>, Expected) {
    let (mut findings, mut rest) = (Vec::new(), Expected::NONE);
    for (_, known) in holders {
        let (found, expected) = (counts.of(known.upload()), Expected::of_file(known, layout, now));
        match difference(Some(&known.file.url), "the table has", found, expected) {
            // They may have been loaded before the table had the source columns.
            Some(missing) if missing.kind == Kind::MissingRows && counts.unattributed > 0 => {
                rest = rest.plus(expected.minus(found))
            }
            None if found == 0 => rest = rest.plus(expected),
            difference => findings.extend(difference),
        }
    }
    let held: std::collections::BTreeSet<_> = holders.iter().map(|(_, known)| known.upload()).collect();
    for ((url, generation), &found) in
        counts.by_upload.iter().filter(|((url, generation), _)| !held.contains(&(url.as_str(), *generation)))
    {
        findings.extend(difference(
            Some(url),
            &format!("of generation {generation}, the table has"),
            found,
            Expected::NONE,
        ));
    }
    (findings, rest)
}

fn difference(url: Option<&str>, what: &str, found: u64, expected: Expected) -> Option<Finding> {
    let (kind, bound, limit) = match expected.most {
        _ if found < expected.least => (Kind::MissingRows, "at least ", expected.least),
        Some(most) if found > most => (Kind::ExtraRows, "at most ", most),
        _ => return None,
    };
    let bound = if expected.is_exact() { "" } else { bound };
    Some(Finding {
        kind,
        object: url.map(Into::into),
        detail: format!("{what} {}, and should have {bound}{limit}", count(found, "row")),
    })
}
