//! Which files of an archive hold its data.

use std::collections::BTreeMap;

use crate::convert::error::excerpt;

const DOCUMENTS: [&str; 7] = ["readme", "license", "licence", "notice", "manifest", "changelog", "copying"];
/// The likeliest first.
const DATA_EXTENSIONS: [&str; 11] =
    ["csv", "tsv", "parquet", "avro", "ndjson", "jsonl", "json", "xlsx", "xls", "ods", "txt"];

/// Globs for the data among `paths`, and why; `None` if all of them are data.
pub fn choose(paths: &[String]) -> Option<(Vec<String>, String)> {
    let name = |path: &'_ String| path.rsplit('/').next().unwrap_or_default().to_owned();
    let is_document =
        |path: &&String| DOCUMENTS.iter().any(|word| name(path).to_lowercase().starts_with(word));
    let mut kinds = BTreeMap::<_, Vec<_>>::new();
    for path in paths.iter().filter(|path| !is_document(path)) {
        let name = name(path);
        let plain = name.trim_end_matches(".gz").trim_end_matches(".zst").trim_end_matches(".bz2");
        let extension = plain
            .rsplit_once('.')
            .map(|(_, extension)| extension)
            .filter(|extension| extension.starts_with(char::is_alphabetic));
        kinds.entry(extension.unwrap_or_default().to_owned()).or_default().push(path);
    }
    let rank =
        |extension: &str| DATA_EXTENSIONS.iter().position(|known| known.eq_ignore_ascii_case(extension));
    let (extension, chosen) = kinds.iter().min_by_key(|(extension, paths)| {
        (rank(extension).is_none(), std::cmp::Reverse(paths.len()), rank(extension))
    })?;
    let left_out: Vec<_> = paths.iter().filter(|path| !chosen.contains(path)).collect();
    let is_matched = |path: &&&String| extension.is_empty() || name(path).contains(&format!(".{extension}"));
    let wanted = (!extension.is_empty()).then(|| format!("*.{}*", globset::escape(extension)));
    let excluded =
        left_out.iter().filter(is_matched).map(|path| format!("!{}", globset::escape(&name(path))));
    let more = if left_out.len() > 1 { format!(" and {} more", left_out.len() - 1) } else { String::new() };
    let why = format!("This leaves out {}{more}.", excerpt(left_out.first()?.as_bytes()));
    Some((wanted.into_iter().chain(excluded).collect(), why))
}
