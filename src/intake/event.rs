//! A request or a fixture, as the object that it is about.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use cloudevents::{AttributesReader, Data, Event as CloudEvent};
use http::HeaderMap;
use serde_json::Value;

use crate::ledger::Upload;

const FINALIZED: &str = "google.cloud.storage.object.v1.finalized";
const PUBLISHED: &str = "google.cloud.pubsub.topic.v1.messagePublished";
const NOTIFICATION_FINALIZED: &str = "OBJECT_FINALIZE";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Uploaded(Upload),
    /// An event of this type, which is no upload.
    Other(String),
}

#[derive(Debug, thiserror::Error)]
#[error("not an event: {0}")]
pub struct NotAnEvent(String);

type Result<T> = std::result::Result<T, NotAnEvent>;

fn refuse(why: impl ToString) -> NotAnEvent {
    NotAnEvent(why.to_string())
}

impl Event {
    /// Reads a CloudEvent in binary mode, or else any form that [`Event::from_json`] takes.
    pub fn from_request(headers: &HeaderMap, body: &[u8]) -> Result<Self> {
        if !headers.contains_key("ce-specversion") {
            return Self::from_json(body);
        }
        // The SDK fails a whole event over one attribute, such as a subject that is not ASCII.
        // The name is in the body, so it only gets the attributes that are required.
        let mut required = HeaderMap::new();
        for name in ["ce-specversion", "ce-id", "ce-type", "ce-source"] {
            required
                .extend(headers.get(name).map(|value| (http::HeaderName::from_static(name), value.clone())));
        }
        Self::from_cloud_event(
            &cloudevents::binding::http::to_event(&required, body.to_vec()).map_err(refuse)?,
        )
    }

    /// Reads a structured CloudEvent, a Pub/Sub push message, or an object's metadata.
    pub fn from_json(json: &[u8]) -> Result<Self> {
        let value = parse(json)?;
        if value.get("specversion").is_some() {
            Self::from_cloud_event(&serde_json::from_value(value).map_err(refuse)?)
        } else if let Some(message) = value.get("message").filter(|message| message.is_object()) {
            Self::from_message(message)
        } else {
            upload(&value, ["bucket", "name", "generation"])
        }
    }

    fn from_cloud_event(event: &CloudEvent) -> Result<Self> {
        let data = || match event.data() {
            Some(Data::Json(value)) => Ok(value.clone()),
            Some(Data::Binary(bytes)) => parse(bytes),
            Some(Data::String(text)) => parse(text.as_bytes()),
            None => Err(refuse("the CloudEvent has no data")),
        };
        match event.ty() {
            FINALIZED => upload(&data()?, ["bucket", "name", "generation"]),
            PUBLISHED => Self::from_message(&data()?["message"]),
            other => Ok(Self::Other(other.to_owned())),
        }
    }

    fn from_message(message: &Value) -> Result<Self> {
        let attributes = &message["attributes"];
        let kind = attributes["eventType"].as_str().or(attributes["ce-type"].as_str());
        if let Some(other) = kind.filter(|kind| ![NOTIFICATION_FINALIZED, FINALIZED].contains(kind)) {
            return Ok(Self::Other(other.to_owned()));
        }
        if attributes.get("objectId").is_some() {
            return upload(attributes, ["bucketId", "objectId", "objectGeneration"]);
        }
        let data = message["data"]
            .as_str()
            .ok_or_else(|| refuse("the message has neither `objectId` nor `data`"))?;
        let data = STANDARD
            .decode(data)
            .map_err(|error| refuse(format!("the message's data is not base64: {error}")))?;
        upload(&parse(&data)?, ["bucket", "name", "generation"])
    }
}

fn parse(json: &[u8]) -> Result<Value> {
    let json = json.strip_prefix("\u{feff}".as_bytes()).unwrap_or(json);
    serde_json::from_slice(json).map_err(|error| refuse(format!("it is not JSON: {error}")))
}

/// Takes an upload from the object that has its bucket, name and generation under these keys.
fn upload(object: &Value, [bucket, name, generation]: [&str; 3]) -> Result<Event> {
    let text = |key: &str| {
        let text = object[key].as_str().filter(|text| !text.is_empty());
        text.map(str::to_owned).ok_or_else(|| refuse(format!("it has no `{key}`")))
    };
    let number = match &object[generation] {
        Value::Null => None,
        given => {
            let number = given.as_i64().or_else(|| given.as_str()?.parse().ok());
            let number = number.and_then(|number| u64::try_from(number).ok());
            Some(number.ok_or_else(|| refuse(format!("its `{generation}` is not a whole number")))?)
        }
    };
    // Zero is how protocol buffers spell a number that is absent.
    Ok(Event::Uploaded(Upload {
        bucket: text(bucket)?,
        name: text(name)?,
        generation: number.filter(|&n| n != 0),
    }))
}

#[cfg(test)]
mod tests {
    use http::HeaderValue;
    use serde_json::json;

    use super::*;

    fn uploaded(generation: Option<u64>) -> Event {
        Event::Uploaded(Upload { bucket: "inbox".into(), name: "é/a.json".into(), generation })
    }

    fn object() -> Value {
        json!({"bucket": "inbox", "name": "é/a.json", "generation": "7", "size": 12})
    }

    fn push(kind: &str) -> Value {
        let about =
            json!({"eventType": kind, "bucketId": "inbox", "objectId": "é/a.json", "objectGeneration": "7"});
        json!({"message": {"attributes": about, "messageId": "1", "message_id": "1"}, "subscription": "s"})
    }

    fn structured(kind: &str, data: Value) -> Value {
        json!({"specversion": "1.0", "id": "1", "source": "//storage", "type": kind, "data": data})
    }

    fn read(value: &Value) -> Result<Event> {
        Event::from_request(&HeaderMap::new(), value.to_string().as_bytes())
    }

    #[test]
    fn every_envelope_names_the_same_upload() {
        let data_only = json!({"message": {"data": STANDARD.encode(object().to_string())}});
        let published = structured(PUBLISHED, push(NOTIFICATION_FINALIZED));
        for form in
            [object(), push(NOTIFICATION_FINALIZED), data_only, structured(FINALIZED, object()), published]
        {
            assert_eq!(read(&form).unwrap(), uploaded(Some(7)), "{form}");
        }
    }

    #[test]
    fn a_subject_that_is_not_ascii_does_not_fail_a_binary_event() {
        let mut headers = HeaderMap::new();
        let attributes = [
            ("ce-specversion", "1.0"),
            ("ce-id", "1"),
            ("ce-source", "//storage"),
            ("ce-type", FINALIZED),
            ("ce-subject", "objects/é/a.json"),
        ];
        for (name, value) in attributes {
            headers.insert(name, HeaderValue::from_bytes(value.as_bytes()).unwrap());
        }
        assert_eq!(
            Event::from_request(&headers, object().to_string().as_bytes()).unwrap(),
            uploaded(Some(7))
        );
    }

    #[test]
    fn a_generation_is_a_string_a_number_or_absent() {
        let with = |generation: Value| {
            read(&json!({"bucket": "inbox", "name": "é/a.json", "generation": generation}))
        };
        assert_eq!(with(json!(1_588_778_055_917_163_u64)).unwrap(), uploaded(Some(1_588_778_055_917_163)));
        assert_eq!(with(Value::Null).unwrap(), uploaded(None));
        assert_eq!(
            with(json!("-1")).unwrap_err().to_string(),
            "not an event: its `generation` is not a whole number"
        );
    }

    #[test]
    fn other_event_types_are_told_apart_from_uploads() {
        assert_eq!(read(&push("OBJECT_DELETE")).unwrap(), Event::Other("OBJECT_DELETE".into()));
        assert_eq!(read(&structured("other", json!(1))).unwrap(), Event::Other("other".into()));
    }

    #[test]
    fn what_is_no_event_says_what_it_lacks() {
        assert_eq!(read(&json!([1])).unwrap_err().to_string(), "not an event: it has no `bucket`");
        assert_eq!(read(&json!({"bucket": "b"})).unwrap_err().to_string(), "not an event: it has no `name`");
        assert!(
            Event::from_json(b"hello").unwrap_err().to_string().starts_with("not an event: it is not JSON")
        );
    }
}
