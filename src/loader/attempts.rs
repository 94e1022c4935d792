//! What to do next about an upload, given the attempts that have ended. No I/O.

use std::time::Duration;

use jiff::Timestamp;

use crate::ledger::{LoadHistory, LoadId, Outcome, Receipt};

/// Files that were written this soon after the state was copied count as copied with it.
const COPY_TIME: Duration = Duration::from_secs(600);

/// Why the loader looks at an upload.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Request {
    /// Load it, unless that has been decided.
    Load,
    /// Also try again if it was rejected in whole or in part.
    Retry,
    /// Also load it if it was unloaded or dismissed.
    Again,
    /// Load it even if it has loaded, because the snapshot that it is a part of is loaded again.
    Redo,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Upload {
    pub generation: u64,
    pub created: Timestamp,
    /// Whether a local file counts as a new upload, although its content has been seen before.
    pub is_written_again: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Another load stands for this upload: go on with the attempts at that one.
    Follow(LoadId),
    Attempt,
    Done,
}

/// `seen` is the number of attempts that had ended when the request began.
pub(super) fn next_step(request: Request, load: &LoadHistory, seen: usize, upload: Upload) -> Step {
    if let Some(other) = load.same_as().filter(|_| !upload.is_written_again) {
        return Step::Follow(other.clone());
    }
    if load.attempts[seen..].iter().any(|receipt| counts(load, receipt, upload.generation)) {
        return Step::Done;
    }
    let is_wanted = match (load.exclusion(), last_answer(load, upload.generation)) {
        // Under `dedupe: content` or `name`, an upload that comes after the exclusion is not meant by it.
        (Some(exclusion), _) => {
            request == Request::Again
                || upload.is_written_again
                || (exclusion.file.generation != upload.generation && upload.created > exclusion.at)
        }
        (None, None) => true,
        (None, Some(_)) if upload.is_written_again || request == Request::Redo => true,
        (None, Some(last)) => match (request, load.loaded()) {
            // Its bad rows are those of another upload.
            (_, Some(loaded)) if load.id.is_of_name() && loaded.file.generation != upload.generation => false,
            (Request::Retry | Request::Again, _) if last.outcome.is_retriable() => true,
            (Request::Again, Some(loaded)) => loaded.outcome.is_retriable(),
            (_, Some(_)) => false,
            (_, None) => matches!(last.outcome, Outcome::Gone | Outcome::Skipped { .. }),
        },
    };
    if is_wanted { Step::Attempt } else { Step::Done }
}

/// Whether an attempt says something about this upload. Several uploads can share a load, and then
/// one that fails makes way for the next.
fn counts(load: &LoadHistory, receipt: &Receipt, generation: u64) -> bool {
    match receipt.outcome {
        Outcome::Loaded { .. } | Outcome::Unloaded | Outcome::Dismissed => true,
        // Only rewrites of one upload share such a load, and they are as old as it is.
        Outcome::Outdated if load.id.generation().is_some() || load.id.is_of_part() => true,
        _ => receipt.file.generation == generation,
    }
}

fn last_answer(load: &LoadHistory, generation: u64) -> Option<&Receipt> {
    load.current().iter().rfind(|receipt| counts(load, receipt, generation))
}

/// The receipt to report: that of an attempt since `seen`, or else the one that tells how the load stands.
pub(super) fn answer(load: &LoadHistory, seen: usize, generation: u64) -> Option<&Receipt> {
    let new = load.attempts[seen..].iter().rfind(|receipt| counts(load, receipt, generation));
    new.or(load.loaded()).or(last_answer(load, generation))
}

/// Locally the same bytes always have the same generation, so only the time of writing tells that
/// they have come back. If the file is a later upload than all in `loads`, which are those of its
/// name, this gives the time of that upload.
pub(super) fn written_again(
    loads: &[LoadHistory],
    generation: u64,
    modified: Timestamp,
    now: Timestamp,
) -> Option<Timestamp> {
    let was_read = |receipt: &&Receipt| {
        !matches!(receipt.outcome, Outcome::Gone | Outcome::SameAs(_) | Outcome::Skipped { .. })
    };
    let receipts = loads
        .iter()
        .flat_map(|load| load.attempts.iter().filter(was_read).map(move |receipt| (load, receipt)));
    let (load, last) = receipts.max_by_key(|(_, receipt)| (receipt.uploaded_at(), receipt.at))?;
    let is_later = modified > last.uploaded_at();
    if last.file.generation != generation {
        // It has taken the place of the last upload, whatever date it carries.
        return Some(if is_later { modified } else { now });
    }
    let was_copied = load.copied_at.is_some_and(|copied| modified < copied + COPY_TIME);
    (is_later && !was_copied).then_some(modified)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ledger::{BadRows, File};

    const LOADED: Outcome = Outcome::Loaded { rows: None, bad_rows: None, left_out: 0 };

    fn second(second: i64) -> Timestamp {
        Timestamp::constant(second, 0)
    }

    /// Each generation was uploaded at that second, and all attempts ended at the tenth.
    fn load(ended: &[(u64, Outcome)]) -> LoadHistory {
        let receipt = |(generation, outcome): (u64, Outcome)| Receipt {
            resets: outcome == Outcome::Unloaded,
            ..Receipt::new(
                File::example("a", generation, second(generation.cast_signed())),
                outcome,
                second(10),
            )
        };
        LoadHistory {
            attempts: ended.iter().cloned().map(receipt).collect(),
            ..LoadHistory::empty(&LoadId::of_name("a"))
        }
    }

    fn attempts(request: Request, load: &LoadHistory, generation: u64) -> bool {
        let upload =
            Upload { generation, created: second(generation.cast_signed()), is_written_again: false };
        next_step(request, load, load.attempts.len(), upload) == Step::Attempt
    }

    #[test]
    fn each_request_tries_again_what_it_is_meant_for() {
        let bad_rows = Some(BadRows { rows: 1, kept: "k".into(), first_error: String::new() });
        let partly = Outcome::Loaded { rows: None, bad_rows, left_out: 0 };
        let cases = [
            (vec![], [true, true, true]),
            (vec![LOADED], [false, false, false]),
            (vec![Outcome::Outdated], [false, false, false]),
            (vec![Outcome::Gone], [true, true, true]),
            (vec![Outcome::Rejected { reason: String::new() }], [false, true, true]),
            (vec![partly.clone()], [false, true, true]),
            (vec![partly, Outcome::Dismissed], [false, false, true]),
            (vec![LOADED, Outcome::Unloaded], [false, false, true]),
            (vec![LOADED, Outcome::Dismissed], [false, false, false]),
        ];
        for (outcomes, expected) in cases {
            let load = load(&outcomes.into_iter().map(|outcome| (1, outcome)).collect::<Vec<_>>());
            assert_eq!(
                [Request::Load, Request::Retry, Request::Again].map(|request| attempts(request, &load, 1)),
                expected,
                "{load:?}"
            );
        }
    }

    #[test]
    fn uploads_that_share_a_load_follow_a_rejection_but_not_a_load() {
        assert!(attempts(Request::Load, &load(&[(1, Outcome::Rejected { reason: String::new() })]), 2));
        assert!(!attempts(Request::Load, &load(&[(1, LOADED)]), 2));
        let unloaded = load(&[(1, LOADED), (1, Outcome::Unloaded)]);
        assert_eq!([2, 11].map(|generation| attempts(Request::Load, &unloaded, generation)), [false, true]);
    }

    #[test]
    fn a_local_file_is_a_new_upload_if_it_was_written_again_but_not_if_it_was_copied_with_the_state() {
        let mut loads = [load(&[(1, LOADED)]), load(&[(2, LOADED)])];
        let again = |loads: &[_], generation, modified| {
            written_again(loads, generation, second(modified), second(99))
        };
        assert_eq!(again(&loads, 2, 2), None);
        assert_eq!(again(&loads, 2, 20), Some(second(20)));
        assert_eq!(again(&loads, 1, 20), Some(second(20)));
        assert_eq!(again(&loads, 1, 1), Some(second(99)));
        loads[1].copied_at = Some(second(19));
        assert_eq!(again(&loads, 2, 20), None);
    }
}
