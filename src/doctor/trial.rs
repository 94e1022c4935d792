//! A real load and a real MERGE, on a table that has the features of the feeds' own.

use std::collections::BTreeSet;

use super::Result;
use super::scratch::{Scratch, Table};
use crate::config::{Dedupe, Write};
use crate::loader::Feed;
use crate::schema::{Field, FieldType, Layout, MergeKeys, TableSpec};
use crate::warehouse::{Disposition, Job, Load, Merge};

/// What a table can have that needs further roles, or that BigQuery may fail on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    Plain,
    Range,
    KmsKey(String),
    /// With `merges`, tagged columns are read too.
    PolicyTag {
        tag: String,
        merges: bool,
    },
}

impl Feature {
    /// Those that the loads of `feed` depend on, given its table if that exists.
    pub fn of(feed: &Feed, live: Option<&TableSpec>) -> BTreeSet<Self> {
        let (table, declared) = (&feed.table, feed.table.spec());
        let merges = matches!(table.write, Write::Merge(_)) || table.dedupe == Dedupe::Latest;
        let sets_tags =
            merges || live.is_none() || matches!(table.write, Write::Replace { partition_path: Some(_) });
        let spec = live.unwrap_or(&declared);
        let mut features = BTreeSet::from_iter(spec.layout.kms_key.clone().map(Self::KmsKey));
        for field in Field::descendants(&spec.fields) {
            features.extend((field.kind == FieldType::Range).then_some(Self::Range));
            let tags = field.policy_tags.iter().filter(|_| sets_tags);
            features.extend(tags.map(|tag| Self::PolicyTag { tag: tag.clone(), merges }));
        }
        features
    }

    fn merges(&self) -> bool {
        !matches!(self, Self::PolicyTag { merges: false, .. })
    }

    /// What a trial that succeeds has shown.
    pub fn shown(&self) -> String {
        let works = if self.merges() { "a load and a MERGE work" } else { "a load works" };
        works.to_owned() + &self.detail()
    }

    pub fn detail(&self) -> String {
        match self {
            Self::Plain => String::new(),
            Self::Range => " with a RANGE column".into(),
            Self::KmsKey(key) => format!(" with the key {key}"),
            Self::PolicyTag { tag, .. } => format!(" with the policy tag {tag}"),
        }
    }

    /// A table with the columns `id` and `v`, and two values of `v`.
    fn table(&self) -> (TableSpec, [&'static str; 2]) {
        let (mut v, mut values) = (Field::new("v", FieldType::String), [r#""loaded""#, r#""merged""#]);
        let mut layout = Layout::default();
        match self {
            Self::Plain => {}
            Self::Range => {
                (v.kind, v.range_element) = (FieldType::Range, Some(FieldType::Date));
                values =
                    [r#"{"start":"2024-01-01","end":"2024-02-01"}"#, r#"{"start":"2024-02-01","end":null}"#];
            }
            Self::KmsKey(key) => layout.kms_key = Some(key.clone()),
            Self::PolicyTag { tag, .. } => v.policy_tags = vec![tag.clone()],
        }
        (TableSpec { fields: vec![Field::new("id", FieldType::Int64), v], layout }, values)
    }
}

pub async fn run(scratch: &Scratch, feature: &Feature) -> Result {
    let (spec, [loaded, merged]) = feature.table();
    let row = |id: u8, value: &str| format!("{{\"id\":{id},\"v\":{value}}}\n");
    let table = scratch.create(spec.clone()).await?;
    scratch.load(&table, &(row(1, loaded) + &row(2, loaded)), Disposition::Append).await?;
    if !feature.merges() {
        return Ok(());
    }
    let changes = row(2, merged) + &row(3, merged);
    merge(scratch, &table, &spec.layout, &changes).await?;
    let complaint = "the jobs succeeded, but the table holds other rows than they wrote";
    scratch.expect_rows(&table, &(row(1, loaded) + &changes), complaint).await
}

/// Merges `rows` into `table` by its first column, with the jobs that a batch uses.
pub async fn merge(scratch: &Scratch, table: &Table, layout: &Layout, rows: &str) -> Result {
    let load = Load {
        table: scratch.table_id(),
        fields: Merge::staged_fields(&table.fields),
        disposition: Disposition::Create { kms_key: layout.kms_key.clone() },
        ..scratch.stage(table, rows).await?
    };
    let merge = Merge {
        source: load.table.clone(),
        target: table.id.clone(),
        fields: table.fields.clone(),
        keys: MergeKeys {
            primary_key: vec![table.fields[0].name.clone()],
            order_by: None,
            delete_marker: None,
        },
        filter_on: layout.required_filter(),
        versions: None,
    };
    scratch.run(table, Job::Load(load)).await?;
    scratch.run(table, Job::Merge(merge)).await
}
