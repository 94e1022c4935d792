//! The keys that say which of a table's files are data, and when they load.

use jiff::{SignedDuration, Span, SpanRelativeTo};

use super::node::{Checked, Entry};
use crate::config::yaml::Node;
use crate::config::{NamePatterns, Table, WaitFor};

pub fn options(entry: &Entry, table: &mut Table) {
    let globs = entry.get("match").map(Node::items).unwrap_or_default();
    table.globs = globs.iter().filter_map(|glob| glob.scalar().map(str::to_owned)).collect();
    if let Some(skip) = entry.read("skip", skip) {
        table.skip = skip;
    }
    table.wait_for = entry.read("wait_for", wait_for);
    table.expect_every = entry.read("expect_every", duration);
}

fn duration(node: &Node) -> Checked<SignedDuration> {
    let span = node.text()?.parse::<Span>().ok();
    let duration = span.and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()).ok());
    duration.filter(SignedDuration::is_positive).ok_or_else(|| {
        node.is_not(
            "a length of time",
            "write minutes, hours, days or weeks, as in `90m`, `6h`, `1d` or `2w`",
        )
    })
}

fn skip(node: &Node) -> Checked<NamePatterns> {
    let globs = node.each(|item| match item.text()?.trim_end_matches('/') {
        text if text.is_empty() || text.starts_with(['/', '!']) || text.starts_with("gs://") => Err(item
            .is_not(
                "a glob on an object's name",
                "write a name such as `_SUCCESS` or `*.tmp`, or a path such as `drafts/**`",
            )),
        text => Ok(text.to_owned()),
    })?;
    NamePatterns::new(globs).map_err(|error| node.is_not("valid", error.to_string()))
}

fn wait_for(node: &Node) -> Checked<WaitFor> {
    let text = node.text()?;
    if text.is_empty() || text.contains('/') {
        return Err(node.is_not(
            "a file's name",
            "give the marker's name without a folder, such as `_SUCCESS` or `*.done`",
        ));
    }
    WaitFor::new(text).map_err(|error| node.is_not("a glob", error.kind().to_string()))
}
