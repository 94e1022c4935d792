//! Whether the next job is for the files among which the warehouse refuses one, or for the others.

use std::collections::BTreeSet;

use jiff::Timestamp;

use super::seal::{Candidate, MOST_SOURCES};
use crate::ledger::head::Head;
use crate::ledger::{Budget, LoadId};

pub enum Next<'a> {
    /// Files that have been in no refused batch.
    Load(Vec<Candidate<'a>>),
    Search(Vec<Candidate<'a>>),
    /// Only doubted files wait, and the search has no token before this time.
    Wait(Timestamp),
}

/// The two kinds of job alternate, so that new files do not wait for a search. That needs
/// `may_reorder`: whether the table comes out the same if a file loads before an older one.
pub fn next<'a>(
    head: &mut Head,
    ready: Vec<Candidate<'a>>,
    incomplete: &[Candidate<'a>],
    budget: Budget,
    may_reorder: bool,
    now: Timestamp,
) -> Next<'a> {
    let ids: BTreeSet<_> = ready.iter().map(|file| &file.pending.id).collect();
    let later: BTreeSet<_> = incomplete.iter().map(|file| &file.pending.id).collect();
    head.doubted.retain(|id| ids.contains(id) || later.contains(id));
    // A search whose suspects wait for their folder goes on later, unless it would hold up another.
    let is_needed = head.doubted.iter().any(|id| ids.contains(id));
    let goes_on = |id| ids.contains(id) || (later.contains(id) && !is_needed);
    if head.search.as_ref().is_some_and(|search| !search.suspects.iter().any(goes_on)) {
        head.search = None;
    }

    let suspects = head.search.as_ref().map_or(&[][..], |search| &search.suspects);
    let (doubted, others) = split(ready.clone(), head.doubted.iter().chain(suspects));
    let token = budget.search.next_token(head.spent.search);
    let searching = |files| if suspects.is_empty() { files } else { split(files, suspects).0 };
    // The head lists the doubted files, so no more may join them than a job has.
    let may_pass = !others.is_empty() && doubted.len() < MOST_SOURCES;
    if doubted.is_empty() || (may_reorder && may_pass && (head.searched_last || token > now)) {
        Next::Load(others)
    } else if !may_reorder {
        Next::Search(searching(ready))
    } else if token <= now {
        Next::Search(searching(doubted))
    } else {
        Next::Wait(token)
    }
}

/// The files that `ids` names, with the rest of their snapshots; and the other files.
fn split<'a, 'i>(
    files: Vec<Candidate<'a>>,
    ids: impl IntoIterator<Item = &'i LoadId>,
) -> (Vec<Candidate<'a>>, Vec<Candidate<'a>>) {
    let ids: BTreeSet<_> = ids.into_iter().collect();
    let is_named = |file: &Candidate<'_>| ids.contains(&file.pending.id);
    let snapshots: BTreeSet<_> =
        files.iter().filter(|file| is_named(file)).filter_map(Candidate::snapshot).collect();
    files
        .into_iter()
        .partition(|file| is_named(file) || file.snapshot().is_some_and(|id| snapshots.contains(id)))
}
