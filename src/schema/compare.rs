//! What must happen to a live table before it can accept rows made for a wanted schema.

use std::collections::HashMap;
use std::fmt;

use super::{Field, FieldType, Layout, Mode, TableSpec};

/// An alteration that BigQuery allows on a table that has rows. Nothing is ever dropped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    /// Adds `field` to the RECORD at `parent`, or to the table if that is empty.
    Add { parent: Vec<String>, field: Field },
    /// Makes the REQUIRED column at `path` NULLABLE.
    Relax { path: Vec<String> },
    /// Gives the column at `path` these policy tags.
    Tag { path: Vec<String>, tags: Vec<String> },
    /// Applies the settings that are set. Labels are added to those that the table has.
    Settings(Layout),
}

impl Change {
    /// Applies the change to a description of the table. A path that leads nowhere changes nothing.
    pub fn apply(&self, table: &mut TableSpec) {
        match self {
            Self::Add { parent, field } if parent.is_empty() => table.fields.push(field.clone()),
            Self::Add { parent, field } => {
                if let Some(record) = descend(&mut table.fields, parent) {
                    record.fields.push(field.clone());
                }
            }
            Self::Relax { path } => {
                if let Some(field) = descend(&mut table.fields, path) {
                    field.mode = Mode::Nullable;
                }
            }
            Self::Tag { path, tags } => {
                if let Some(field) = descend(&mut table.fields, path) {
                    field.policy_tags.clone_from(tags);
                }
            }
            Self::Settings(new) => {
                let old = &mut table.layout;
                old.partition_expiry_ms = new.partition_expiry_ms.or(old.partition_expiry_ms);
                old.require_partition_filter = new.require_partition_filter.or(old.require_partition_filter);
                old.description = new.description.clone().or(old.description.take());
                old.labels.extend(new.labels.clone());
                if !new.cluster_by.is_empty() {
                    old.cluster_by.clone_from(&new.cluster_by);
                }
            }
        }
    }
}

fn descend<'a>(fields: &'a mut [Field], path: &[String]) -> Option<&'a mut Field> {
    let (first, rest) = path.split_first()?;
    let field = fields.iter_mut().find(|field| field.is_named(first))?;
    if rest.is_empty() { Some(field) } else { descend(&mut field.fields, rest) }
}

impl fmt::Display for Change {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Add { parent, field } => {
                write!(f, "add column {} {}", dotted(parent, &field.name), field.type_label())
            }
            Self::Relax { path } => write!(f, "make column {} NULLABLE", path.join(".")),
            Self::Tag { path, .. } => write!(f, "tag column {}", path.join(".")),
            Self::Settings(new) => {
                let named = [
                    (new.partition_expiry_ms.is_some(), "partition expiry"),
                    (new.require_partition_filter.is_some(), "partition filter"),
                    (!new.cluster_by.is_empty(), "clustering"),
                    (new.description.is_some(), "description"),
                    (!new.labels.is_empty(), "labels"),
                ];
                let names: Vec<_> = named.iter().filter(|(set, _)| *set).map(|(_, name)| *name).collect();
                write!(f, "set {}", names.join(", "))
            }
        }
    }
}

/// The differences between a wanted table and a live one.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Comparison {
    pub changes: Vec<Change>,
    /// Differences that no change can fix and that stop loads, each with its fix.
    pub conflicts: Vec<String>,
    /// Differences that no change can fix and that loads survive.
    pub notes: Vec<String>,
}

pub fn compare(wanted: &TableSpec, live: &TableSpec) -> Comparison {
    let mut found = Comparison::default();
    found.fields(&[], &wanted.fields, &live.fields);
    found.layout(&wanted.layout, &live.layout);
    found
}

impl Comparison {
    fn fields(&mut self, parent: &[String], wanted: &[Field], live: &[Field]) {
        let mut unmatched: HashMap<_, _> =
            live.iter().map(|field| (field.name.to_lowercase(), field)).collect();
        for field in wanted {
            match unmatched.remove(&field.name.to_lowercase()) {
                Some(existing) => self.field(parent, field, existing),
                None => {
                    // BigQuery adds no REQUIRED column. The converter still insists on a value.
                    let mode = if field.mode == Mode::Required { Mode::Nullable } else { field.mode };
                    let mut field = field.clone().with_mode(mode);
                    self.leave_out_defaults(parent, &mut field);
                    self.changes.push(Change::Add { parent: parent.to_vec(), field });
                }
            }
        }
        let needs_value = |field: &&Field| field.mode == Mode::Required && field.default_expression.is_none();
        for field in live.iter().filter(needs_value) {
            if unmatched.contains_key(&field.name.to_lowercase()) {
                self.conflicts.push(format!(
                    "the table requires column {}, which the schema lacks; declare it (NULLABLE, if files leave it out)",
                    dotted(parent, &field.name)
                ));
            }
        }
    }

    /// BigQuery adds no column that has a default.
    fn leave_out_defaults(&mut self, parent: &[String], field: &mut Field) {
        if field.default_expression.take().is_some() {
            let name = dotted(parent, &field.name);
            self.notes.push(format!("column {name} is added without its default; set that with ALTER TABLE"));
        }
        let path = [parent, std::slice::from_ref(&field.name)].concat();
        field.fields.iter_mut().for_each(|member| self.leave_out_defaults(&path, member));
    }

    fn field(&mut self, parent: &[String], wanted: &Field, live: &Field) {
        let path = [parent, std::slice::from_ref(&live.name)].concat();
        if !wanted.has_type_of(live) {
            self.conflicts.push(format!(
                "column {} is {} in the table and {} in the schema; change it back, or set `on_type_change: version`",
                path.join("."),
                live.type_label(),
                wanted.type_label()
            ));
            return;
        }
        if live.is_narrower_than(wanted) {
            self.conflicts.push(format!(
                "column {} is {} in the table, which would round or refuse values of {}; \
                 declare it so, or widen it with ALTER TABLE",
                path.join("."),
                live.type_label(),
                wanted.type_label()
            ));
        }
        if !wanted.policy_tags.is_empty() && wanted.policy_tags != live.policy_tags {
            self.notes.push(format!(
                "column {} lacks its declared policy tag, which is only set when a column is created; \
                 set it with `bq update`, or reload the table",
                path.join(".")
            ));
        }
        self.fields(&path, &wanted.fields, &live.fields);
        if live.mode == Mode::Required && wanted.mode == Mode::Nullable {
            self.changes.push(Change::Relax { path });
        }
    }

    fn layout(&mut self, wanted: &Layout, live: &Layout) {
        fn differing<T: Clone + PartialEq>(wanted: Option<&T>, live: Option<&T>) -> Option<T> {
            wanted.filter(|&value| Some(value) != live).cloned()
        }
        let mut new = Layout {
            description: differing(wanted.description.as_ref(), live.description.as_ref()),
            cluster_by: differing(Some(&wanted.cluster_by), Some(&live.cluster_by)).unwrap_or_default(),
            labels: wanted.labels.clone(),
            ..Layout::default()
        };
        new.labels.retain(|key, value| live.labels.get(key) != Some(value));
        if differing(wanted.partitioning.as_ref(), live.partitioning.as_ref()).is_some() {
            self.notes
                .push("the table is partitioned otherwise, and BigQuery cannot change that in place".into());
        } else {
            let filter = live.require_partition_filter.unwrap_or(false);
            new.require_partition_filter = differing(wanted.require_partition_filter.as_ref(), Some(&filter));
            new.partition_expiry_ms =
                differing(wanted.partition_expiry_ms.as_ref(), live.partition_expiry_ms.as_ref());
        }
        if differing(wanted.kms_key.as_ref(), live.kms_key.as_ref()).is_some() {
            self.notes
                .push("the table has another KMS key; a key is only set when a table is created".into());
        }
        if new != Layout::default() {
            self.changes.push(Change::Settings(new));
        }
    }
}

impl Field {
    /// Whether values of the two columns are of one type, whatever a RECORD's members are.
    pub fn has_type_of(&self, other: &Self) -> bool {
        let shape = |field: &Self| (field.kind, field.range_element, field.mode == Mode::Repeated);
        shape(self) == shape(other)
    }

    /// Whether a declared length or precision rules out values that `other` allows.
    fn is_narrower_than(&self, other: &Self) -> bool {
        let digits = |field: &Self| {
            let scale = field.scale.unwrap_or(0);
            field.precision.map(|precision| (precision.saturating_sub(scale), scale))
        };
        let widest = if self.kind == FieldType::Numeric { (29, 9) } else { (38, 38) };
        let (other_whole, other_scale) = digits(other).unwrap_or(widest);
        digits(self).is_some_and(|(whole, scale)| whole < other_whole || scale < other_scale)
            || self.max_length.is_some_and(|length| other.max_length.is_none_or(|other| length < other))
    }
}

fn dotted(parent: &[String], name: &str) -> String {
    parent.iter().map(String::as_str).chain([name]).collect::<Vec<_>>().join(".")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::FieldType::{Int64, Record, String as Text};

    fn table(fields: Vec<Field>) -> TableSpec {
        TableSpec { fields, layout: Layout::default() }
    }

    fn record(name: &str, fields: Vec<Field>) -> Field {
        Field { fields, ..Field::new(name, Record) }
    }

    fn required(name: &str) -> Field {
        Field::new(name, Int64).with_mode(Mode::Required)
    }

    #[test]
    fn nested_columns_are_added_and_relaxed_and_others_columns_stay() {
        let mut live = table(vec![record("R", vec![required("a")]), Field::new("theirs", Text)]);
        let wanted = table(vec![record("r", vec![Field::new("A", Int64), required("b")])]);
        let changes = compare(&wanted, &live).changes;
        let said: Vec<_> = changes.iter().map(Change::to_string).collect();
        assert_eq!(said, ["make column R.a NULLABLE", "add column R.b INT64"]);

        changes.iter().for_each(|change| change.apply(&mut live));
        let members = vec![Field::new("a", Int64), Field::new("b", Int64)];
        assert_eq!(live, table(vec![record("R", members), Field::new("theirs", Text)]));
        assert_eq!(compare(&wanted, &live), Comparison::default());
    }

    #[test]
    fn a_changed_type_and_a_missing_required_column_conflict() {
        let live = table(vec![Field::new("a", Int64), required("b")]);
        let conflicts = compare(&table(vec![Field::new("a", Text)]), &live).conflicts;
        assert!(conflicts[0].starts_with("column a is INT64 in the table and STRING in the schema"));
        assert!(conflicts[1].starts_with("the table requires column b"));
    }

    #[test]
    fn a_live_column_that_would_round_or_cut_conflicts_and_a_wider_one_does_not() {
        let numeric = |precision, scale| Field { precision, scale, ..Field::new("a", FieldType::Numeric) };
        let text = |max_length| Field { max_length, ..Field::new("a", Text) };
        let conflicts = |wanted: &Field, live: &Field| {
            compare(&table(vec![wanted.clone()]), &table(vec![live.clone()])).conflicts.len()
        };
        for (narrow, wide) in [
            (numeric(Some(10), Some(2)), numeric(Some(12), Some(4))),
            (numeric(Some(10), Some(2)), numeric(Some(11), Some(2))),
            (numeric(Some(10), None), numeric(None, None)),
            (text(Some(10)), text(Some(50))),
            (text(Some(10)), text(None)),
        ] {
            assert_eq!(
                [conflicts(&wide, &narrow), conflicts(&narrow, &wide), conflicts(&narrow, &narrow)],
                [1, 0, 0]
            );
        }
    }

    #[test]
    fn a_column_is_added_without_its_default() {
        let wanted = Field { default_expression: Some("1".into()), ..Field::new("a", Int64) };
        let found = compare(&table(vec![wanted]), &table(Vec::new()));
        assert_eq!(found.changes, [Change::Add { parent: Vec::new(), field: Field::new("a", Int64) }]);
        assert!(found.notes[0].contains("without its default"));
    }

    #[test]
    fn a_declared_policy_tag_that_the_table_lacks_is_pointed_out() {
        let (plain, tags) = (Field::new("a", Text), vec!["secret".into()]);
        let (tagged, plain) = (table(vec![Field { policy_tags: tags, ..plain.clone() }]), table(vec![plain]));
        assert!(compare(&tagged, &plain).notes[0].starts_with("column a lacks its declared policy tag"));
        assert_eq!(compare(&plain, &tagged), Comparison::default());
    }

    #[test]
    fn only_declared_settings_are_changed() {
        let (mut wanted, mut live) = (TableSpec::default(), TableSpec::default());
        live.layout.description = Some("theirs".into());
        live.layout.cluster_by = vec!["a".into()];
        live.layout.labels.insert("owner".into(), "finance".into());
        wanted.layout.labels.insert("feed".into(), "orders".into());
        let only_labels = Change::Settings(wanted.layout.clone());
        assert_eq!(compare(&wanted, &live).changes, [only_labels]);
    }
}
