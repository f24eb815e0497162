//! The files that are built into the binary.

use axum::{extract::OriginalUri, http::header::CONTENT_TYPE, response::IntoResponse};
use leasehold_domain::Error;
use leasehold_http::Result;

use crate::layout::Page;

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// Each API's name in a URL, its title, and its OpenAPI document.
pub const APIS: [(&str, &str, &str); 5] = [
    ("agents", "Agents", include_str!("../assets/openapi/agents.json")),
    ("work", "Work", include_str!("../assets/openapi/work.json")),
    ("durable", "Durable sessions", include_str!("../assets/openapi/durable.json")),
    ("runtime", "Runtime", include_str!("../assets/openapi/runtime.json")),
    ("config", "Session configuration", include_str!("../assets/openapi/config.json")),
];

pub async fn get(OriginalUri(uri): OriginalUri) -> Result<Page> {
    let (media_type, body) = match uri.path().rsplit('/').next().unwrap_or_default() {
        "style.css" => ("text/css; charset=utf-8", include_str!("../assets/style.css")),
        "live.js" => (SCRIPT, include_str!("../assets/live.js")),
        "patch.js" => (SCRIPT, include_str!("../assets/patch.js")),
        "forms.js" => (SCRIPT, include_str!("../assets/forms.js")),
        "icon.svg" => ("image/svg+xml", include_str!("../assets/icon.svg")),
        name => {
            let api = APIS.iter().find(|(api, ..)| name.strip_suffix(".json") == Some(api));
            ("application/json", api.ok_or_else(|| Error::not_found("file"))?.2)
        }
    };
    Ok(Page(([(CONTENT_TYPE, media_type)], body).into_response()))
}
