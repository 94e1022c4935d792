//! Where a run of plain values is put together before it joins the buffer.
//!
//! In a buffer of a fixed size, whole blocks can be written and only a part of each kept.
//! A function that returns `None` has found the buffer full or the text too near its end.

use fearless_simd::Simd;

use super::{Cell, Row, Stamp};
use crate::convert::value::Shortcut;
use crate::convert::vector::{BLOCK, Block, block, specials};

pub type Buffer = [u8; 16 << 10];

pub struct Stage<'a> {
    buffer: &'a mut Buffer,
    /// The bytes that are kept. Setting it back drops what came later.
    pub length: usize,
    cells: &'a mut [Cell],
    last_stamp: &'a mut Stamp,
    /// Where the run will start in the buffer.
    base: usize,
}

impl Row {
    /// Goes on with a run of `length` bytes, which is to follow the first `base` bytes of the buffer.
    #[inline(always)]
    pub fn stage(&mut self, base: usize, length: usize) -> Stage<'_> {
        let Self { buffer, cells, last_stamp, .. } = self;
        Stage { buffer, length, cells, last_stamp, base }
    }

    /// Ends a run of `length` bytes.
    #[inline(always)]
    pub fn unstage(&self, length: usize, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.buffer[..length]);
    }
}

impl Stage<'_> {
    #[inline(always)]
    fn room<const N: usize>(&mut self) -> Option<&mut [u8; N]> {
        if self.length <= size_of::<Buffer>() - N {
            self.buffer[self.length..].first_chunk_mut()
        } else {
            None
        }
    }

    /// Adds the first `length` bytes of `value`, and what stands around them.
    /// Only a value that may be a time needs `RESPELLS`.
    #[inline(always)]
    pub fn add<const RESPELLS: bool>(
        &mut self,
        shortcut: &Shortcut,
        value: &Block,
        length: usize,
    ) -> Option<()> {
        let ((opening, start), (closing, rest)) = (shortcut.opening(), shortcut.closing());
        let room = self.room::<{ 4 * BLOCK }>()?;
        room[..opening.len()].copy_from_slice(opening);
        let copy = room[start..].first_chunk_mut()?;
        *copy = *value;
        if RESPELLS {
            shortcut.respell(copy);
        }
        *room.get_mut(start + length..)?.first_chunk_mut()? = *closing;
        self.length += start + length + rest;
        Some(())
    }

    /// Adds the first `length` of `bytes`.
    #[inline(always)]
    pub fn put<const N: usize>(&mut self, bytes: &[u8; N], length: usize) -> Option<()> {
        *self.room()? = *bytes;
        self.length += length;
        Some(())
    }

    /// Adds `text` from `at` up to `stop` or a byte that JSON escapes. Returns that byte and its offset.
    #[inline(always)]
    pub fn put_text<S: Simd>(
        &mut self,
        simd: S,
        text: &[u8],
        mut at: usize,
        stop: u8,
    ) -> Option<(u8, usize)> {
        loop {
            let block = block(text, at)?;
            let length = specials(simd, block, stop).trailing_zeros() as usize;
            self.put(block, length)?;
            at += length;
            if let Some(&found) = block.get(length) {
                return Some((found, at));
            }
        }
    }

    /// Adds what stands before a value's text.
    #[inline(always)]
    pub fn open(&mut self, shortcut: &Shortcut) -> Option<()> {
        let (opening, length) = shortcut.opening();
        self.put(opening, length)
    }

    /// Adds what stands after it, with the comma.
    #[inline(always)]
    pub fn close(&mut self, shortcut: &Shortcut) -> Option<()> {
        let (closing, length) = shortcut.closing();
        self.put(closing, length)
    }

    /// Ends an object or array, in place of its last comma if it has one, and adds a comma.
    #[inline(always)]
    pub fn close_bracket(&mut self, bracket: u8) -> Option<()> {
        self.length -= usize::from(*self.buffer.get(self.length.wrapping_sub(1))? == b',');
        self.put(&[bracket, b','], 2)
    }

    #[inline(always)]
    pub fn new_stamp(&mut self) -> Stamp {
        *self.last_stamp += 1;
        *self.last_stamp
    }

    /// Whether one of the objects has had a key for the column.
    #[inline(always)]
    pub fn has(&self, slot: usize, stamps: [Stamp; 2]) -> bool {
        self.cells.get(slot).is_some_and(|cell| cell.stamp == stamps[0] || cell.stamp == stamps[1])
    }

    /// Whether `slot` is in range.
    #[inline(always)]
    pub fn is_column(&self, slot: usize) -> bool {
        slot < self.cells.len()
    }

    /// Notes that the second object has a key for the column, unless one of them has had one.
    #[inline(always)]
    pub fn fill(&mut self, slot: usize, stamps: [Stamp; 2]) -> Option<()> {
        if self.has(slot, stamps) {
            return None;
        }
        self.cells.get_mut(slot)?.stamp = stamps[1];
        Some(())
    }

    /// Notes that the column's JSON runs from `start` to the last comma. With nothing there, it is null.
    #[inline(always)]
    pub fn locate(&mut self, slot: usize, start: usize) {
        if let Some(cell) = self.cells.get_mut(slot) {
            cell.value = self.base + start..self.base + self.length - 1;
        }
    }
}
