//! Counting a table's rows, by the values of some columns.

use super::{Error, ErrorKind, JobRef, Page, Polling, Position, Queries, Query, Result, Row, Value, quote};
use crate::runtime::Runtime;
use crate::schema::{Partitioning, TableId};

pub(super) const PAGE_SIZE: u32 = 10_000;

/// How many rows have these values in the columns that were asked for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RowCount {
    pub values: Vec<Option<String>>,
    pub rows: u64,
}

/// `filter_on` is the table's partitioning, if it requires a partition filter.
pub fn count_query(table: &TableId, by: &[&str], filter_on: Option<&Partitioning>) -> Query {
    let columns: Vec<_> = by.iter().map(|name| quote(name)).collect();
    let selected: String = columns.iter().map(|column| format!("{column}, ")).collect();
    let mut sql = format!("SELECT {selected}COUNT(*) AS n FROM {} AS counted_", quote(&table.to_string()));
    if let Some(partitioning) = filter_on {
        sql += &format!(" WHERE {}", any_partition("counted_", partitioning));
    }
    if !columns.is_empty() {
        sql += &format!(" GROUP BY {}", columns.join(", "));
    }
    Query::new(sql, Vec::new())
}

/// A condition that satisfies a required partition filter and excludes no row.
pub(super) fn any_partition(alias: &str, partitioning: &Partitioning) -> String {
    let column = format!("{alias}.{}", quote(partitioning.field().unwrap_or("_PARTITIONTIME")));
    format!("({column} IS NULL OR {column} IS NOT NULL)")
}

pub(super) fn counts(rows: Vec<Row>) -> Result<Vec<RowCount>> {
    let count = |row: Row| {
        let text = |value| if let Value::Scalar(text) = value { Some(text) } else { None };
        let mut values: Vec<_> = row.into_iter().map(text).collect();
        Some(RowCount { rows: values.pop()??.parse().ok()?, values })
    };
    let counts: Option<_> = rows.into_iter().map(count).collect();
    counts.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the result of a count has no number"))
}

/// Waits for a query that has been started, and reads its whole result.
pub async fn all_rows(queries: &dyn Queries, (job, mut page): (JobRef, Option<Page>)) -> Result<Vec<Row>> {
    let (mut rows, mut token, mut polling) = (Vec::new(), None, Polling::new(Runtime::system()));
    loop {
        match page {
            Some(page) => {
                rows.extend(page.rows.collect::<Result<Vec<_>>>()?);
                if page.next.is_none() {
                    return Ok(rows);
                }
                token = page.next;
            }
            None => polling.wait().await,
        }
        page =
            queries.page(&job, &Position { row: rows.len() as u64, token: token.clone() }, PAGE_SIZE).await?;
    }
}
