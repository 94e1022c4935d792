//! Whether a bucket's lifecycle rules would delete the ledger's records.

use serde::Deserialize;
use serde::de::IgnoredAny;

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Lifecycle {
    rule: Vec<Rule>,
}

#[derive(Debug, Deserialize)]
struct Rule {
    action: Action,
    condition: Condition,
}

#[derive(Debug, Deserialize)]
struct Action {
    r#type: String,
}

/// The conditions that can spare a record. Any other, such as an age, is met in the end.
#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Condition {
    is_live: Option<bool>,
    num_newer_versions: u32,
    days_since_noncurrent_time: Option<IgnoredAny>,
    noncurrent_time_before: Option<IgnoredAny>,
    days_since_custom_time: Option<IgnoredAny>,
    custom_time_before: Option<IgnoredAny>,
    matches_prefix: Vec<String>,
    matches_suffix: Vec<String>,
}

impl Lifecycle {
    /// Whether a rule can delete a live object whose name starts with `root`.
    pub fn deletes_below(&self, root: &str) -> bool {
        self.rule.iter().any(|rule| rule.action.r#type == "Delete" && rule.condition.can_hold_below(root))
    }
}

impl Condition {
    fn can_hold_below(&self, root: &str) -> bool {
        // No record is noncurrent, has a custom time, or ends in an extension that has letters.
        let times = [
            self.days_since_noncurrent_time,
            self.noncurrent_time_before,
            self.days_since_custom_time,
            self.custom_time_before,
        ];
        let overlaps = |prefix: &String| root.starts_with(prefix) || prefix.starts_with(root);
        let can_end = |suffix: &String| {
            suffix.rsplit_once('.').is_none_or(|(_, extension)| !extension.contains(char::is_alphabetic))
        };
        self.is_live != Some(false)
            && self.num_newer_versions == 0
            && times.iter().all(Option::is_none)
            && (self.matches_prefix.is_empty() || self.matches_prefix.iter().any(overlaps))
            && (self.matches_suffix.is_empty() || self.matches_suffix.iter().any(can_end))
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_a_rule_that_can_delete_a_live_record_counts() {
        let cases = [
            ("Delete", json!({"age": 30}), true),
            ("Delete", json!({"age": 30, "isLive": true, "matchesPrefix": ["build/", "state/"]}), true),
            (
                "Delete",
                json!({"createdBefore": "2030-01-01", "matchesPrefix": ["state/_bqloader/tables/"]}),
                true,
            ),
            ("Delete", json!({"age": 1, "matchesSuffix": [".0"]}), true),
            ("Delete", json!({"age": 1, "matchesPrefix": ["build/"]}), false),
            ("Delete", json!({"age": 1, "matchesSuffix": [".tmp"]}), false),
            ("Delete", json!({"age": 1, "isLive": false}), false),
            ("Delete", json!({"numNewerVersions": 2}), false),
            ("Delete", json!({"daysSinceNoncurrentTime": 0}), false),
            ("SetStorageClass", json!({"age": 30}), false),
        ];
        for (action, condition, deletes) in cases {
            let rules = json!({"rule": [{"action": {"type": action}, "condition": condition}]});
            let lifecycle: Lifecycle = serde_json::from_value(rules).unwrap();
            assert_eq!(lifecycle.deletes_below("state/_bqloader/"), deletes, "{action} {condition}");
        }
    }
}
