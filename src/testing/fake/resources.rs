//! Read-only APIs, such as those that describe a Cloud Run service: each path has the reply that a test set.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::{Json, Router, routing};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

type Replies = Arc<Mutex<HashMap<String, Value>>>;

/// A running fake. It stops when it is dropped.
pub struct FakeResources {
    pub url: String,
    replies: Replies,
    _server: AbortOnDropHandle<()>,
}

impl FakeResources {
    pub async fn start() -> Self {
        let (listener, replies) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Replies::default());
        let url = format!("http://{}", listener.local_addr().unwrap());
        let app = Router::new().fallback(routing::get(reply).post(reply)).with_state(Arc::clone(&replies));
        let server = tokio::spawn(async { axum::serve(listener, app).await.unwrap() });
        Self { url, replies, _server: AbortOnDropHandle::new(server) }
    }

    /// Edits the reply to `path`, which includes any query. One with an `error` has that one's `code`.
    pub fn edit(&self, path: &str, edit: impl FnOnce(&mut Value)) {
        edit(self.replies.lock().unwrap().entry(path.into()).or_default());
    }
}

async fn reply(State(replies): State<Replies>, uri: Uri) -> (StatusCode, Json<Value>) {
    let reply = replies.lock().unwrap().get(&uri.to_string()).cloned();
    let reply = reply.unwrap_or(json!({"error": {"code": 404, "message": format!("Nothing is at {uri}")}}));
    (StatusCode::from_u16(reply["error"]["code"].as_u64().unwrap_or(200) as u16).unwrap(), Json(reply))
}
