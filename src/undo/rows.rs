//! The rows that a table has, and those that its ledger says it should have.

use std::collections::BTreeMap;
use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::{Known, Loads, contents};
use crate::config::Write;
use crate::ledger::Result;
use crate::loader::{Feed, Loader};
use crate::schema::{
    Field, Granularity, Layout, MergeKeys, Partitioning, SOURCE_GENERATION, SOURCE_OBJECT, TableId,
};
use crate::warehouse::{LiveTable, Warehouse};

/// A number of rows, as far as it is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Expected {
    pub least: u64,
    /// `None` if there is no telling.
    pub most: Option<u64>,
}

impl Expected {
    pub const NONE: Self = Self { least: 0, most: Some(0) };
    const ANY: Self = Self { least: 0, most: None };

    /// The rows that a file has in a table with this layout, of which some may have expired by `now`.
    pub fn of_file(known: &Known, layout: &Layout, now: Timestamp) -> Self {
        let least = known.rows.filter(|_| !may_have_expired(known, layout, now)).unwrap_or(0);
        Self { least, most: known.rows }
    }

    /// The rows that the whole table should have. `loads` must be all that it has.
    pub async fn of_table(loader: &Loader, feed: &Feed, loads: &Loads, live: &LiveTable) -> Result<Self> {
        let (layout, now) = (&live.spec.layout, loader.runtime().now());
        let holders = contents::holders(&feed.table, &loads.known);
        let of_files =
            holders.iter().map(|(_, known)| Self::of_file(known, layout, now)).fold(Self::NONE, Self::plus);
        if !matches!(feed.table.write, Write::Merge(_)) || of_files.most == Some(0) {
            return Ok(of_files);
        }
        // Receipts do not tell how many keys there are. The table of versions does.
        let unknown = Self { least: 0, most: of_files.most };
        let Some(epoch) = loader.ledger(feed).head().await?.epoch else { return Ok(unknown) };
        let (Some(versions), warehouse) = (&epoch.versions, loader.warehouse()) else { return Ok(unknown) };
        let Some(live_versions) = warehouse.table(versions).await? else { return Ok(unknown) };
        let counts = warehouse.count_rows(versions, &live_versions, &[MergeKeys::DELETED]).await?;
        let is_kept = |values: &[Option<String>]| !matches!(values[0].as_deref(), Some("true" | "1"));
        let keys = counts.iter().filter(|count| is_kept(&count.values)).map(|count| count.rows).sum();
        Ok(Self {
            least: if layout.partition_expiry_ms.is_some() { 0 } else { keys },
            most: if epoch.since.is_some() { of_files.most } else { Some(keys) },
        })
    }

    #[must_use]
    pub fn plus(self, other: Self) -> Self {
        Self { least: self.least + other.least, most: self.most.zip(other.most).map(|(a, b)| a + b) }
    }

    /// What is still expected once `rows` have been found.
    #[must_use]
    pub fn minus(self, rows: u64) -> Self {
        self.most.map_or(Self::ANY, |most| Self {
            least: self.least.saturating_sub(rows),
            most: Some(most.saturating_sub(rows)),
        })
    }

    pub fn is_exact(self) -> bool {
        self.most == Some(self.least)
    }
}

fn may_have_expired(known: &Known, layout: &Layout, now: Timestamp) -> bool {
    let (Some(Partitioning::Time { field, unit }), Some(life)) =
        (&layout.partitioning, layout.partition_expiry_ms)
    else {
        return false;
    };
    let digits = match unit {
        Granularity::Year => 4,
        Granularity::Month => 6,
        Granularity::Day => 8,
        Granularity::Hour => 10,
    };
    // The partition's number is its decorator, such as 20240131. Format 1 does not record it.
    let decorator = match field {
        Some(_) => known.first_partition.map(|number| number.to_string()),
        None => Some(known.file.created.min(known.at).strftime("%Y%m%d%H").to_string()[..digits].to_owned()),
    };
    let start = decorator.and_then(|decorator| {
        let hour =
            DateTime::strptime("%Y%m%d%H", format!("{decorator}{}", "0000010100".get(decorator.len()..)?));
        TimeZone::UTC.to_timestamp(hour.ok()?).ok()
    });
    start.is_none_or(|start| {
        start.checked_add(Duration::from_millis(life.unsigned_abs())).is_ok_and(|end| end <= now)
    })
}

/// A table's rows, by the upload that they came from.
#[derive(Debug, Default)]
pub struct Counts {
    pub by_upload: BTreeMap<(String, u64), u64>,
    /// The rows that name no upload. In a table without the source columns, that is all.
    pub unattributed: u64,
}

impl Counts {
    /// The columns that counting reads.
    pub fn columns(live: &LiveTable) -> &'static [&'static str] {
        const SOURCE: &[&str] = &[SOURCE_OBJECT, SOURCE_GENERATION];
        if SOURCE.iter().all(|name| Field::find(&live.spec.fields, name).is_some()) { SOURCE } else { &[] }
    }

    pub async fn read(
        warehouse: &dyn Warehouse,
        table: &TableId,
        live: &LiveTable,
        columns: &[&str],
    ) -> Result<Self> {
        let mut counts = Self::default();
        for count in warehouse.count_rows(table, live, columns).await? {
            let mut values = count.values.into_iter();
            match values.next().flatten().zip(values.next().flatten().and_then(|text| text.parse().ok())) {
                Some(upload) => drop(counts.by_upload.insert(upload, count.rows)),
                None => counts.unattributed += count.rows,
            }
        }
        Ok(counts)
    }

    pub fn of(&self, (url, generation): (&str, u64)) -> u64 {
        self.by_upload.get(&(url.to_owned(), generation)).copied().unwrap_or(0)
    }

    pub fn total(&self) -> u64 {
        self.unattributed + self.by_upload.values().sum::<u64>()
    }
}
