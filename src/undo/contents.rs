//! Which uploads a table should hold. `docs/tables.md` gives the same rule in words. No I/O.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use jiff::Timestamp;

use super::{Known, KnownLoads, Standing};
use crate::config::{Dedupe, Table, Write};
use crate::ledger::{FileSet, LoadId};

pub type Entry<'a> = (&'a LoadId, &'a Known);

/// Files that load together or not at all: one file, or the parts of a snapshot.
pub type Unit<'a> = Vec<Entry<'a>>;

/// The units that compete for the same rows of the table, the newest first. The table holds the
/// first that can be loaded. Under `append` and `merge` each upload is alone in its list.
pub type Rivals<'a> = Vec<Unit<'a>>;

pub fn entries(loads: &KnownLoads) -> impl Iterator<Item = Entry<'_>> {
    loads.iter().map(|(id, known)| (id, &**known))
}

/// The uploads whose rows the table has, if it has only been written as `table` says.
pub fn holders<'a>(table: &Table, loads: &'a KnownLoads) -> Vec<Entry<'a>> {
    let loaded = entries(loads).filter(|(_, known)| known.is_loaded());
    rivals(table, loaded).into_iter().flat_map(|mut rivals| rivals.swap_remove(0)).collect()
}

/// What one clean pass would try, among the uploads that `is_wanted`.
pub fn candidates<'a>(
    table: &Table,
    loads: &'a KnownLoads,
    is_wanted: impl Fn(&Known) -> bool,
) -> Vec<Rivals<'a>> {
    let newest = newest_by_name(loads);
    // A part that a person has excluded leaves the rest a snapshot. One that was never read does not.
    let (mut parts_seen, mut parts_recorded) =
        (BTreeMap::<&str, usize>::new(), BTreeMap::<&str, usize>::new());
    for (known, set) in loads.values().filter_map(|known| Some((known, known.set.as_deref()?))) {
        *parts_seen.entry(set.id()).or_default() += usize::from(known.standing != Standing::Absent);
        *parts_recorded.entry(set.id()).or_default() += 1;
    }
    let counts = |known: &Known| match (&known.standing, known.set.as_deref()) {
        (Standing::Absent | Standing::Unloaded | Standing::Dismissed | Standing::SameAs(_), _) => false,
        (_, None) if loads_snapshots(table) => false,
        // The receipts of its other parts may be being written just now.
        (Standing::Loaded, Some(FileSet::Snapshot { id, parts })) if loads_snapshots(table) => {
            parts_recorded[&**id] >= *parts
        }
        (Standing::Loaded, _) => true,
        (_, Some(FileSet::Snapshot { id, parts })) if loads_snapshots(table) => parts_seen[&**id] >= *parts,
        _ if competes(table) => true,
        // The file was sent again, and this upload would double it.
        _ => newest[&*known.file.url] <= known.file.created,
    };
    rivals(table, entries(loads).filter(|(_, known)| counts(known) && is_wanted(known)))
}

/// The time of each name's newest upload that was read.
pub fn newest_by_name(loads: &KnownLoads) -> BTreeMap<&str, Timestamp> {
    let mut newest = BTreeMap::<&str, Timestamp>::new();
    for known in
        loads.values().filter(|known| !matches!(known.standing, Standing::Absent | Standing::SameAs(_)))
    {
        let time = newest.entry(&known.file.url).or_insert(known.file.created);
        *time = known.file.created.max(*time);
    }
    newest
}

/// Whether a newer upload takes the place of an older one as a whole.
pub fn competes(table: &Table) -> bool {
    replaces(table) || table.dedupe == Dedupe::Latest
}

pub fn replaces(table: &Table) -> bool {
    matches!(table.write, Write::Replace { .. })
}

fn loads_snapshots(table: &Table) -> bool {
    replaces(table) && table.wait_for.is_some()
}

fn rivals<'a>(table: &Table, loads: impl Iterator<Item = Entry<'a>>) -> Vec<Rivals<'a>> {
    /// What the uploads of one list have in common.
    #[derive(PartialEq, Eq, PartialOrd, Ord)]
    enum Scope<'a> {
        Partition(Option<String>),
        Name(&'a str),
        Upload(&'a str, u64),
    }
    let mut loads: Vec<_> = loads.collect();
    // An upload can be a part of several snapshots. Where there are none, it counts once.
    loads.sort_by_key(|(_, known)| !known.is_loaded());
    let mut seen = BTreeSet::new();
    loads.retain(|(_, known)| (loads_snapshots(table) && known.set.is_some()) || seen.insert(known.upload()));
    // Two snapshots of one time differ in what the feed skipped, and the one that was tried last counts.
    loads.sort_by_key(|&(_, known)| {
        Reverse((known.file.created, known.set.as_ref().map(|_| known.at), known.file.upload_order()))
    });

    let mut scopes = BTreeMap::<Scope<'_>, Rivals<'_>>::new();
    for entry @ (_, known) in loads {
        let scope = match table.partition_of(&known.file.name) {
            Ok(partition) if replaces(table) => Scope::Partition(partition),
            _ if table.dedupe == Dedupe::Latest => Scope::Name(&known.file.url),
            _ => Scope::Upload(&known.file.url, known.file.generation),
        };
        let rivals = scopes.entry(scope).or_insert_with(|| Vec::with_capacity(1));
        let is_same_snapshot = |unit: &&mut Unit<'_>| {
            loads_snapshots(table) && known.set.is_some() && unit[0].1.set == known.set
        };
        match rivals.iter_mut().rfind(is_same_snapshot) {
            Some(unit) => unit.push(entry),
            None => rivals.push(vec![entry]),
        }
    }
    scopes.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::File;

    #[test]
    fn a_snapshot_counts_only_once_each_of_its_parts_has_a_receipt() {
        let table = crate::config::table(
            "- {name: t, write: replace, wait_for: _SUCCESS, schema: [{name: a, type: BOOL}]}",
        );
        let part = |url: &str| {
            let set = Some(FileSet::Snapshot { id: "s".into(), parts: 2 });
            let known = Known::new(File::example(url, 1, Timestamp::UNIX_EPOCH), set);
            (LoadId::of_part(url, "s"), Box::new(Known { standing: Standing::Loaded, ..known }))
        };
        let parts = |loads: &BTreeMap<_, _>| candidates(&table, loads, |_| true).concat().concat().len();
        assert_eq!([parts(&[part("a")].into()), parts(&[part("a"), part("b")].into())], [0, 2]);
    }
}
