//! The keys `mask` and `mask_key`.

use super::node::{Checked, Entry};
use crate::config::yaml::Node;
use crate::config::{Column, Fill, Mask, Table, keys};
use crate::schema::{Field, FieldType, Mode};

const DIGEST_LENGTH: u64 = 64;

pub fn of_column(entry: &Entry, field: &Field, fill: &Fill) -> Option<Mask> {
    let mut mask = entry.read("mask", |node| node.word("a mask", keys::MASKS));
    let refuse = |why, fix| entry.refuse(&["mask"], why, fix);
    match &mask {
        Some(_) if matches!(fill, Fill::Path(_)) => {
            refuse("cannot hide a part of the file's name, which the state keeps", "remove it");
        }
        Some(Mask::Redact) if field.mode == Mode::Required => {
            refuse("leaves the column null, but it is REQUIRED", "make it NULLABLE");
        }
        Some(Mask::Sha256 { .. })
            if field.kind != FieldType::String
                || field.max_length.is_some_and(|most| most < DIGEST_LENGTH) =>
        {
            refuse(
                "writes 64 hexadecimal digits",
                "give the column the type STRING; in a RECORD, mask the members",
            );
        }
        _ => {}
    }
    match &mut mask {
        Some(Mask::Sha256 { key_variable }) => *key_variable = entry.read("mask_key", variable),
        _ => entry.refuse(&["mask_key"], "applies only to `mask: sha256`", "add that, or remove it"),
    }
    mask
}

pub fn options(entry: &Entry, table: &mut Table) {
    if let Some(variable) = entry.read("mask_key", variable)
        && !give_key(&mut table.columns, &variable)
    {
        entry.refuse(&["mask_key"], "applies only to columns with `mask: sha256`", "add one, or remove it");
    }
    if let Some(why) = table.exposure() {
        entry.refuse(&["schema"], &why, "mask that column too, or remove it");
    }
}

fn variable(node: &Node) -> Checked<String> {
    let name = node.text()?;
    let is_legal = name.starts_with(|c: char| !c.is_ascii_digit())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let fix = "give the name of an environment variable, such as MASK_KEY, and put the key in that";
    is_legal.then(|| name.to_owned()).ok_or_else(|| node.at.error("`mask_key` is not a variable's name", fix))
}

/// Returns whether any column is hashed.
fn give_key(columns: &mut [Column], variable: &str) -> bool {
    columns.iter_mut().fold(false, |found, column| {
        if let Some(Mask::Sha256 { key_variable }) = &mut column.mask {
            key_variable.get_or_insert_with(|| variable.into());
            return true;
        }
        give_key(&mut column.members, variable) || found
    })
}
