//! A table's name and `match`, from its files' names.

use std::collections::BTreeSet;

/// What tools call their output files, which says nothing of the feed.
const GENERIC: [&str; 3] = ["part", "stdin", "fd"];
/// Words that name no feed without the number after them.
const NUMBERED: [&str; 5] = ["table", "sheet", "tab", "feed", "stream"];

/// The words that start all the files' names, without dates and serial numbers; else their folder's.
pub fn of_table(files: &[String]) -> Option<String> {
    let mut all = files.iter().filter_map(|file| file.rsplit('/').find_map(words));
    let first = all.next()?;
    let shared = all.map(|other| first.iter().zip(other).take_while(|(a, b)| *a == b).count()).min();
    Some(first[..shared.filter(|&count| count > 0).unwrap_or(first.len())].join("_"))
}

/// `order` from `order_17.json`, `table_1` from `table-1.json`, and `daily_orders` from `2025-03-01 Daily Orders 0007.csv.gz`.
fn words(part: &str) -> Option<Vec<String>> {
    if part.contains('=') {
        return None;
    }
    let stem = part.split('.').next()?.to_lowercase();
    let all = stem.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    let mut words = Vec::new();
    for word in all.skip_while(|word| word.starts_with(char::is_numeric)) {
        let letters = word.trim_end_matches(char::is_numeric);
        if word.len() - letters.len() > 2 || word.chars().take(3).filter(|c| c.is_numeric()).count() == 3 {
            words.extend(letters.starts_with(char::is_alphabetic).then(|| letters.to_owned()));
            break;
        }
        words.push(word.to_owned());
    }
    while let [.., before, last] = &words[..]
        && last.chars().all(char::is_numeric)
        && !NUMBERED.contains(&before.as_str())
    {
        words.pop();
    }
    Some(words).filter(|words| !words.is_empty() && !GENERIC.contains(&words.join("_").as_str()))
}

/// Globs that match these files in any folder, and those that differ from them only in numbers.
pub fn globs<'a>(files: impl Iterator<Item = &'a String>) -> Vec<String> {
    let glob = |file: &String| {
        let mut glob = String::from("**/");
        for c in file.rsplit('/').next().unwrap_or(file).chars() {
            match c {
                '0'..='9' if glob.ends_with("[0-9]*") => {}
                '0'..='9' => glob.push_str("[0-9]*"),
                '*' | '?' | '[' | ']' | '{' | '}' | '\\' => glob.extend(['\\', c]),
                _ => glob.push(c),
            }
        }
        glob
    };
    files.map(glob).collect::<BTreeSet<_>>().into_iter().collect()
}
