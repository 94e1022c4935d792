//! Which configuration counts, when two revisions run at once or a feed has been edited.

use std::time::Duration;

use jiff::Timestamp;

use crate::ledger::head::{Head, PinnedConfig};
use crate::ledger::id::digest;
use crate::ledger::{Method, Revision, WriteSpec};
use crate::schema::Field;

/// How long a newer configuration keeps an older one out after its last batch. After that the
/// older one counts again, so that a deployment can be rolled back.
const PIN_LIFE: Duration = Duration::from_secs(600);

/// The newer configuration that `own` must yield to, if there is one.
pub fn newer_than<'a>(head: &'a Head, own: &Revision, now: Timestamp) -> Option<&'a Revision> {
    let PinnedConfig { revision: pinned, used_at } = head.config.as_ref()?;
    let differs = pinned.digest != own.digest && pinned.location != own.location;
    (differs && pinned.edited_at > own.edited_at && now < *used_at + PIN_LIFE).then_some(pinned)
}

pub fn pin(head: &mut Head, own: &Revision, now: Timestamp) {
    let same = head.config.take().map(|pin| pin.revision).filter(|pinned| pinned.digest == own.digest);
    let revision = same.filter(|pinned| pinned.edited_at > own.edited_at).unwrap_or_else(|| own.clone());
    head.config = Some(PinnedConfig { revision, used_at: now });
}

/// Differs between two specs if they decide differently which upload wins.
pub fn method_digest(spec: &WriteSpec) -> String {
    let described = match &spec.method {
        Method::Merge { keys, .. } => {
            let columns = keys.primary_key.iter().chain(&keys.order_by);
            let fields = columns.filter_map(|name| Field::find(&spec.spec.fields, name));
            let fields: Vec<_> =
                fields.map(|field| (field.name.to_lowercase(), field.type_label())).collect();
            serde_json::json!([keys.primary_key.len(), fields])
        }
        other => serde_json::json!(other),
    };
    digest(described.to_string().as_bytes())
}
