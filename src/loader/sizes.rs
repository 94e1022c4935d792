//! The sizes at which a file is staged in another way. The simulation has far smaller ones.

use crate::ledger::MOST_SOURCES;

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// From this size, a file is converted on every core and staged in parts.
    pub large_file: u64,
    /// From this size, a gzip file gets the slower decoder that can go on in its middle.
    pub large_gzip: u64,
    /// The least size of a part, before it is compressed.
    pub part: u64,
    /// The size of the converter's chunks, if not its own choice. A part ends only where a chunk does.
    pub chunk: Option<usize>,
}

impl Default for Sizes {
    fn default() -> Self {
        Self { large_file: 8 << 20, large_gzip: 256 << 20, part: 32 << 20, chunk: None }
    }
}

impl Sizes {
    /// The size of the part with this number, in a file that may have `most`.
    ///
    /// BigQuery reads each gzip file on one thread, so small parts load faster, and less is lost with
    /// one. They grow so that the sources of one job can hold its 15 TB, each with less than its 4 GB.
    pub(super) fn of_part(&self, number: usize, most: usize) -> u64 {
        if number + 1 >= most {
            return u64::MAX;
        }
        self.part + self.part * ((number + 1) * MOST_SOURCES / most) as u64 / 100
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_of_the_largest_file_fit_one_job() {
        let sizes = |most| (0..most - 1).map(move |number| Sizes::default().of_part(number, most));
        assert!(sizes(MOST_SOURCES).sum::<u64>() > 15_000_000_000_000);
        assert!([2, 100, MOST_SOURCES].into_iter().flat_map(sizes).all(|size| size < 4_000_000_000));
        assert_eq!(Sizes::default().of_part(1, 2), u64::MAX);
    }
}
