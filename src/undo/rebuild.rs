//! What a reload does next, given the ledgers of the table and of the one being built. No I/O.

use std::collections::BTreeSet;

use super::contents::{Entry, Rivals, Unit};
use super::{Known, KnownLoads, Standing};
use crate::ledger::LoadId;

/// Where a reload stands.
#[derive(Default)]
pub struct Progress<'a> {
    /// What is to be loaded next.
    pub next: Vec<&'a Unit<'a>>,
    /// Files that the table needs, and that are gone.
    pub missing: Vec<&'a Known>,
    /// Files that the table has, as the new table has rejected them.
    pub rejected: Vec<&'a Known>,
    /// Loads that the table has, and the new table will not, because their unit could not be loaded.
    pub passed_over: BTreeSet<&'a LoadId>,
    /// Whether the new table has rows that it should no longer have, so that it must be built again.
    pub is_stale: bool,
}

pub fn progress<'a>(candidates: &'a [Rivals<'a>], built: &'a KnownLoads) -> Progress<'a> {
    let mut found = Progress::default();
    for rivals in candidates {
        for unit in rivals {
            let results = || unit.iter().map(|&(id, known)| (known, built.get(id).map(Box::as_ref)));
            let has_failed =
                |result: &Known| !matches!(result.standing, Standing::Loaded | Standing::Outdated);
            if !results().any(|(_, result)| result.is_some_and(has_failed)) {
                found.next.extend(results().any(|(_, result)| result.is_none()).then_some(unit));
                break;
            }
            for (known, result) in results().filter_map(|(known, result)| Some((known, result?))) {
                match result.standing {
                    Standing::Absent if is_required(known) => found.missing.push(known),
                    Standing::Rejected if known.is_loaded() => found.rejected.push(result),
                    _ => {}
                }
            }
            found.passed_over.extend(unit.iter().filter(|(_, known)| known.is_loaded()).map(|&(id, _)| id));
        }
    }
    let is_built = |&&(id, known): &&Entry<'_>| {
        built.get(id).is_some_and(|result| result.is_loaded() && result.file.created == known.file.created)
    };
    let still_wanted = candidates.iter().flatten().flatten().filter(is_built).count();
    found.is_stale = still_wanted < built.values().filter(|result| result.is_loaded()).count();
    found
}

/// Whether the table would be wrong without this file. One that was rejected never had rows in it.
pub fn is_required(known: &Known) -> bool {
    matches!(known.standing, Standing::Loaded | Standing::Outdated)
}

/// Whether the table's ledger must be told what the new table has made of a load.
pub fn differs(known: &Known, built: &Known) -> bool {
    match (&known.standing, built.is_loaded()) {
        // Bad rows may be other rows now, even if there are as many.
        (Standing::Loaded, true) => {
            known.rows != built.rows || known.bad_rows + built.bad_rows > 0 || known.file != built.file
        }
        (Standing::Loaded | Standing::New, false) | (_, true) => true,
        (_, false) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::File;

    #[test]
    fn a_new_table_that_has_a_file_which_is_no_longer_wanted_is_built_again() {
        let id = LoadId::of_generation("a", 1);
        let known = Known {
            standing: Standing::Loaded,
            ..Known::new(File::example("a", 1, jiff::Timestamp::UNIX_EPOCH), None)
        };
        let built = [(id.clone(), known.clone().into())].into();
        let wanted = [vec![vec![(&id, &known)]]];
        assert_eq!([progress(&wanted, &built).is_stale, progress(&[], &built).is_stale], [false, true]);
    }
}
