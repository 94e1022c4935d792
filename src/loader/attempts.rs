//! What to do next about an upload, given the attempts that have ended. No I/O.

use crate::ledger::{BadRows, LoadId, Outcome, Receipt};

/// The attempts at a load that have ended, the first first.
pub(super) type Attempts = Vec<(LoadId, Receipt)>;

/// Why the loader looks at an upload.
pub(super) enum Request {
    Load,
    /// A person asks for another attempt after this one.
    Retry {
        after: LoadId,
        /// Whether the file must be loaded whole, because it replaces rows.
        whole: bool,
    },
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Another load stands for this upload: go on with the attempts at that one.
    Follow(LoadId),
    /// Make the next attempt, with all records or only with those that were bad.
    Attempt(Option<BadRows>),
    Done,
}

pub(super) fn next_step(request: &Request, attempts: &Attempts, generation: u64) -> Step {
    if let Some((_, Receipt { outcome: Outcome::SameAs(shared), .. })) = attempts.first() {
        return Step::Follow(shared.clone());
    }
    match request {
        _ if answer(request, attempts, generation).is_some() => Step::Done,
        Request::Retry { whole: false, .. } => {
            Step::Attempt(loads(attempts).next_back().and_then(|(_, load)| load.outcome.bad_rows()).cloned())
        }
        _ => Step::Attempt(None),
    }
}

/// The attempt that answers a request, if there is one yet.
pub(super) fn answer<'a>(request: &Request, attempts: &'a Attempts, generation: u64) -> Option<&'a Receipt> {
    // Several uploads can share a load. One that failed makes way for the next, and one that loaded counts for all.
    let counts = |receipt: &Receipt| {
        matches!(receipt.outcome, Outcome::Loaded { .. }) || receipt.file.generation == generation
    };
    let found = match request {
        Request::Load => {
            loads(attempts).next_back().or(attempts.iter().rfind(|(_, receipt)| counts(receipt)))
        }
        Request::Retry { after, .. } => attempts.iter().rfind(|(id, receipt)| id > after && counts(receipt)),
    };
    found.map(|(_, receipt)| receipt)
}

pub(super) fn loads(attempts: &Attempts) -> impl DoubleEndedIterator<Item = &(LoadId, Receipt)> {
    attempts.iter().filter(|(_, receipt)| matches!(receipt.outcome, Outcome::Loaded { .. }))
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::ledger::File;

    fn attempts(ended: &[(u64, Outcome)]) -> Attempts {
        let ids = std::iter::successors(Some(LoadId::of_name("a")), |id| Some(id.next_attempt()));
        let receipt = |(generation, outcome): (u64, Outcome)| {
            let file = File { url: "a".into(), name: "a".into(), generation, created: Timestamp::UNIX_EPOCH };
            Receipt { file, outcome, at: Timestamp::UNIX_EPOCH, job: None }
        };
        ids.zip(ended.iter().cloned().map(receipt)).collect()
    }

    #[test]
    fn a_rejected_upload_makes_way_for_the_next_that_shares_its_load() {
        let rejected = attempts(&[(1, Outcome::Rejected { reason: String::new() })]);
        assert_eq!(next_step(&Request::Load, &rejected, 1), Step::Done);
        assert_eq!(next_step(&Request::Load, &rejected, 2), Step::Attempt(None));
        let loaded = attempts(&[(1, Outcome::Loaded { rows: None, bad_rows: None })]);
        assert_eq!(next_step(&Request::Load, &loaded, 2), Step::Done);
    }

    #[test]
    fn a_retry_reads_only_the_bad_rows_unless_the_file_replaces_rows() {
        let bad = BadRows { rows: 1, kept: "k".into(), first_error: String::new() };
        let partly = attempts(&[(1, Outcome::Loaded { rows: None, bad_rows: Some(bad.clone()) })]);
        let retry = |whole| next_step(&Request::Retry { after: partly[0].0.clone(), whole }, &partly, 1);
        assert_eq!([retry(false), retry(true)], [Step::Attempt(Some(bad)), Step::Attempt(None)]);
    }
}
