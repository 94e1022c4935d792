//! Columns whose `from` is a path into the record.
//!
//! An object is read once for its own keys, and then again for the paths. So a key that has
//! a path's very spelling comes first, and tables without paths pay nothing.

use std::ops::Range;

use super::error::RecordResult;
use super::keys::name;
use super::values::Values;
use super::{scan, walk, wrapper};
use crate::config::UnknownFields;
use crate::convert::bytes::byte;
use crate::convert::error::{DataError, printable};
use crate::convert::plan::PathKey;
use crate::convert::row::Stamp;

/// The object whose columns are being filled.
#[derive(Clone, Copy)]
struct Target {
    group: usize,
    stamp: Stamp,
    /// Whether some column holds the whole of the current value, so that none of its keys is unknown.
    is_kept: bool,
}

impl Values<'_> {
    /// Whether a column's `from` leads into the key at `at`. Under `add`, the key is to get a column all the same.
    pub(super) fn starts_path(&self, group: usize, text: &[u8], at: usize) -> bool {
        let paths = &self.plan.groups[group].paths;
        !paths.is_empty()
            && self.plan.table.unknown_fields != UnknownFields::Add
            && scan::string(text, at)
                .is_ok_and(|(end, _)| PathKey::find(paths, &name(&text[at..end])).is_some())
    }

    /// Writes the columns of `group` whose paths lead into the object at `at`.
    #[inline(never)]
    pub(super) fn follow_paths(
        &mut self,
        group: usize,
        stamp: Stamp,
        text: &[u8],
        at: usize,
        out: &mut Vec<u8>,
    ) -> RecordResult<()> {
        let columns = &self.plan.groups[group];
        scan::items(text, at, b'}', |key| -> RecordResult<usize> {
            let (key_end, _, value) = scan::key(text, key)?;
            let name = name(&text[key..key_end]);
            if let Some(path) = PathKey::find(&columns.paths, &name) {
                let target = Target { group, stamp, is_kept: columns.names.key(&name).is_some() };
                self.follow(path, target, text, key..value, out)?;
            }
            Ok(walk::skip(text, value)?)
        })
        .map(drop)
    }

    /// `key` runs up to the value that `path` has led to.
    fn follow(
        &mut self,
        path: &PathKey,
        mut target: Target,
        text: &[u8],
        key: Range<usize>,
        out: &mut Vec<u8>,
    ) -> RecordResult<()> {
        if let Some(slot) = path.slot {
            target.is_kept = true;
            if self.row.stamp_of(slot) != target.stamp {
                self.member(slot, [target.stamp; 2], text, key.clone(), out)?;
            }
        }
        if path.next.is_empty() {
            return Ok(());
        }
        let inner = wrapper::in_string(text, key.end);
        let is_plain =
            inner.is_none() && !matches!(text[key.end..], [b'{' | b'[' | b'n', ..] | [b'"', b'"', ..]);
        if is_plain || self.are_filled(&path.next, target.stamp) {
            // No path has a use for the value. An element of an array has no key that could be unknown.
            return if target.is_kept || key.is_empty() {
                Ok(())
            } else {
                self.unknown(target.group, text, key).map(drop)
            };
        }
        let parents = self.parents.len();
        self.descend(path.key.as_bytes(), None);
        match inner {
            Some((inner, _)) => self.follow_within(&path.next, target, &inner, 0, out)?,
            None => self.follow_within(&path.next, target, text, key.end, out)?,
        }
        self.parents.truncate(parents);
        Ok(())
    }

    /// Whether keys that are spelled like these paths have filled all their columns.
    fn are_filled(&self, paths: &[PathKey], stamp: Stamp) -> bool {
        paths.iter().all(|path| {
            path.slot.is_none_or(|slot| self.row.stamp_of(slot) == stamp)
                && self.are_filled(&path.next, stamp)
        })
    }

    fn follow_within(
        &mut self,
        paths: &[PathKey],
        target: Target,
        text: &[u8],
        at: usize,
        out: &mut Vec<u8>,
    ) -> RecordResult<()> {
        let has_index = paths.iter().any(|path| path.key.parse::<usize>().is_ok());
        match byte(text, at) {
            b'{' => scan::items(text, at, b'}', |key| -> RecordResult<usize> {
                let (key_end, _, value) = scan::key(text, key)?;
                match PathKey::find(paths, &name(&text[key..key_end])) {
                    Some(path) => self.follow(path, target, text, key..value, out)?,
                    None if target.is_kept => {}
                    None => return self.unknown(target.group, text, key..value),
                }
                Ok(walk::skip(text, value)?)
            })
            .map(drop),
            b'[' if has_index => {
                for (index, element) in walk::elements(text, at)?.into_iter().enumerate() {
                    if let Some(path) = PathKey::find(paths, &index.to_string()) {
                        self.follow(path, target, text, element.start..element.start, out)?;
                    }
                }
                Ok(())
            }
            _ if target.is_kept || matches!(&text[at..walk::skip(text, at)?], b"null" | b"[]" | b"\"\"") => {
                Ok(())
            }
            _ => {
                let place = printable(self.parents.strip_suffix(b".").unwrap_or_default());
                let reason = "a column's `from` leads into this value, which is an array; \
                              for an element of an array, give its index, as in `items.0.sku`";
                Err(DataError::in_column(&place, reason).into())
            }
        }
    }
}
