//! Which STATE may be printed: the newest that has no unloaded record before it.

use std::collections::{BTreeSet, VecDeque};

/// States and batches are known by their line of the input; a batch by its first record's.
#[derive(Debug, Default)]
pub struct Checkpoints {
    unloaded: BTreeSet<u64>,
    held: VecDeque<(u64, Vec<u8>)>,
}

impl Checkpoints {
    pub fn batch_begun(&mut self, line: u64) {
        self.unloaded.insert(line);
    }

    pub fn batch_loaded(&mut self, line: u64) {
        self.unloaded.remove(&line);
    }

    pub fn reserve(&mut self, line: u64, state: &[u8]) {
        // Of two that wait for the same batches only the later is ever printed, so a tap that
        // sends a state for every record costs no memory.
        self.held.pop_back_if(|(earlier, _)| self.unloaded.range(*earlier..).next().is_none());
        self.held.push_back((line, state.to_vec()));
    }

    /// Whether a state waits for the batch that began on `line`.
    pub fn waits_for(&self, line: u64) -> bool {
        self.held.back().is_some_and(|(newest, _)| *newest > line)
    }

    pub fn release(&mut self) -> Option<Vec<u8>> {
        let first_unloaded = self.unloaded.first().copied().unwrap_or(u64::MAX);
        let safe = self.held.partition_point(|(line, _)| *line < first_unloaded);
        self.held.drain(..safe).next_back().map(|(_, state)| state)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_safe_state_is_released_in_any_order_of_events() {
        for seed in 0..200 {
            let (mut random, mut checkpoints) = (fastrand::Rng::with_seed(seed), Checkpoints::default());
            let (mut batches, mut states, mut printed) = (Vec::new(), Vec::new(), None);
            for line in 1..60_u64 {
                match random.u8(..3) {
                    0 => {
                        batches.push(line);
                        checkpoints.batch_begun(line);
                    }
                    1 if !batches.is_empty() => {
                        checkpoints.batch_loaded(batches.remove(random.usize(..batches.len())))
                    }
                    _ => {
                        states.push(line);
                        checkpoints.reserve(line, &line.to_be_bytes());
                    }
                }
                printed = checkpoints.release().or(printed);
                let safe = states.iter().rfind(|&state| batches.iter().all(|batch| batch > state));
                assert_eq!(printed, safe.map(|line| line.to_be_bytes().to_vec()), "seed {seed}");
            }
        }
    }

    #[test]
    fn a_state_for_every_record_is_not_hoarded() {
        let mut checkpoints = Checkpoints::default();
        checkpoints.batch_begun(1);
        (2..1_000).for_each(|line| checkpoints.reserve(line, b"{}"));
        assert_eq!(checkpoints.held.len(), 1);
    }
}
