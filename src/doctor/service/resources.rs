//! A Cloud Run service, its triggers and its subscriptions, as far as their APIs' replies are read.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::doctor::fix::command;

/// In the first version of Cloud Run's API, which alone lists the services of all regions.
#[derive(Debug, Deserialize)]
pub struct Service(serde_json::Value);

impl Service {
    fn text(&self, pointer: &str) -> &str {
        self.0.pointer(pointer).and_then(|value| value.as_str()).unwrap_or_default()
    }

    /// The element of the list at `pointer` whose `key` has this `value`.
    fn entry(&self, pointer: &str, key: &str, value: &str) -> Option<&serde_json::Value> {
        self.0.pointer(pointer)?.as_array()?.iter().find(|entry| entry[key] == value)
    }

    pub fn name(&self) -> &str {
        self.text("/metadata/name")
    }

    pub fn region(&self) -> &str {
        self.text("/metadata/labels/cloud.googleapis.com~1location")
    }

    pub fn account(&self) -> Option<String> {
        Some(self.text("/spec/template/spec/serviceAccountName").to_owned()).filter(|email| !email.is_empty())
    }

    pub fn timeout_seconds(&self) -> u64 {
        self.0["spec"]["template"]["spec"]["timeoutSeconds"].as_u64().unwrap_or(300)
    }

    /// A variable that is set to nothing counts as unset.
    pub fn variable(&self, name: &str) -> Option<&str> {
        let variable = self.entry("/spec/template/spec/containers/0/env", "name", name)?;
        variable["value"].as_str().filter(|value| !value.is_empty())
    }

    /// Why its newest revision does not serve, if it does not.
    pub fn not_ready(&self) -> Option<&str> {
        let ready =
            self.entry("/status/conditions", "type", "Ready").filter(|ready| ready["status"] != "True")?;
        Some(ready["message"].as_str().unwrap_or("Cloud Run gives no reason"))
    }

    /// The command `gcloud run services ACTION` for this service.
    pub fn gcloud(&self, action: &str, project: &str, flags: &[&str]) -> String {
        let words = [&[self.name(), "--region", self.region(), "--project", project], flags].concat();
        command(&format!("gcloud run services {action}"), &words)
    }

    /// A service has several URLs.
    pub fn is_at(&self, endpoint: &str) -> bool {
        let others: Vec<String> =
            serde_json::from_str(self.text("/metadata/annotations/run.googleapis.com~1urls"))
                .unwrap_or_default();
        let host = |url: &str| reqwest::Url::parse(url).ok()?.host_str().map(str::to_owned);
        let mut urls = others.iter().map(String::as_str).chain([self.text("/status/url")]);
        host(endpoint).is_some_and(|wanted| urls.any(|url| host(url).as_ref() == Some(&wanted)))
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Trigger {
    pub name: String,
    event_filters: Vec<Filter>,
    destination: serde_json::Value,
    transport: serde_json::Value,
    conditions: BTreeMap<String, Condition>,
}

#[derive(Debug, Deserialize)]
struct Filter {
    attribute: String,
    value: String,
}

#[derive(Debug, Deserialize)]
struct Condition {
    code: Option<String>,
    message: Option<String>,
}

impl Trigger {
    pub fn feeds(&self, service: &Service) -> bool {
        let target = &self.destination["cloudRun"];
        target["service"] == service.name() && target["region"] == service.region()
    }

    pub fn bucket(&self) -> Option<&str> {
        self.event_filters.iter().find(|filter| filter.attribute == "bucket").map(|filter| &*filter.value)
    }

    pub fn subscription(&self) -> Option<&str> {
        self.transport["pubsub"]["subscription"].as_str()
    }

    /// What Eventarc says is wrong with it.
    pub fn complaints(&self) -> Vec<&str> {
        let is_bad = |condition: &&Condition| condition.code.as_ref().is_some_and(|code| code != "OK");
        let bad = self.conditions.values().filter(is_bad);
        bad.filter_map(|condition| condition.message.as_deref().or(condition.code.as_deref())).collect()
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Subscription {
    pub name: String,
    pub topic: String,
    pub ack_deadline_seconds: u64,
    message_retention_duration: Option<String>,
    push_config: serde_json::Value,
    dead_letter_policy: serde_json::Value,
    expiration_policy: Option<BTreeMap<String, String>>,
}

impl Subscription {
    pub const WEEK_SECONDS: f64 = 604_800.0;

    pub fn endpoint(&self) -> &str {
        self.push_config["pushEndpoint"].as_str().unwrap_or_default()
    }

    pub fn retention_seconds(&self) -> f64 {
        let seconds =
            self.message_retention_duration.as_ref().and_then(|text| text.strip_suffix('s')?.parse().ok());
        seconds.unwrap_or(Self::WEEK_SECONDS)
    }

    pub fn dead_letter_topic(&self) -> Option<&str> {
        self.dead_letter_policy["deadLetterTopic"].as_str()
    }

    /// Without a policy it does so after 31 days, and with an empty one never.
    pub fn expires(&self) -> bool {
        self.expiration_policy.as_ref().is_none_or(|policy| policy.contains_key("ttl"))
    }
}
