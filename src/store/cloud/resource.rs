//! The replies of the JSON API, as far as they are used.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde::{Deserialize, Deserializer};

use crate::store::{Fingerprint, Object, Page};

/// An object's metadata.
#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Resource {
    name: String,
    #[serde(deserialize_with = "quoted")]
    generation: u64,
    #[serde(default, deserialize_with = "quoted")]
    size: u64,
    time_created: Timestamp,
    crc32c: Option<String>,
    md5_hash: Option<String>,
    storage_class: Option<String>,
    kms_key_name: Option<String>,
    content_type: Option<String>,
    content_encoding: Option<String>,
}

impl Resource {
    /// Whether Cloud Storage sends other bytes than it stores, whatever is asked.
    pub fn is_decompressed(&self) -> bool {
        [&self.content_encoding, &self.content_type]
            .iter()
            .all(|text| text.as_ref().is_some_and(|text| text.contains("gzip")))
    }

    pub fn has_checksum(&self, crc32c: u32) -> bool {
        self.crc32c == Some(encode_checksum(crc32c))
    }
}

pub fn encode_checksum(crc32c: u32) -> String {
    BASE64_STANDARD.encode(crc32c.to_be_bytes())
}

impl From<Resource> for Object {
    fn from(resource: Resource) -> Self {
        let Resource {
            name,
            generation,
            size,
            time_created,
            crc32c,
            md5_hash,
            storage_class,
            kms_key_name,
            ..
        } = resource;
        let fingerprint = crc32c.map(|crc32c| Fingerprint {
            content: format!("{size} {crc32c} {}", md5_hash.unwrap_or_default()),
            storage: [storage_class, kms_key_name].into_iter().flatten().collect::<Vec<_>>().join(" "),
        });
        Self { name, generation, size, created: time_created, fingerprint }
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Listing {
    #[serde(default)]
    items: Vec<Resource>,
    next_page_token: Option<String>,
}

impl Listing {
    /// Asking for no more makes a page a fraction of the size.
    pub const FIELDS: &str = "nextPageToken,items(name,generation,size,timeCreated)";
}

impl From<Listing> for Page {
    fn from(listing: Listing) -> Self {
        Self {
            objects: listing.items.into_iter().map(Object::from).collect(),
            next: listing.next_page_token.filter(|token| !token.is_empty()),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Rewrite {
    pub done: bool,
    pub rewrite_token: Option<String>,
}

/// The API writes 64-bit integers as strings.
fn quoted<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
}
