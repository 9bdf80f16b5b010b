//! The status page, and the policy that lets a browser run nothing else.

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::digest::{SHA256, digest};

pub const HTML: &str = include_str!("page.html");

/// A `Content-Security-Policy` that names the page's one script and one style sheet by their hashes.
pub fn policy() -> String {
    format!(
        "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; \
         form-action 'none'; script-src '{}'; style-src '{}'",
        hash_of("script"),
        hash_of("style")
    )
}

fn hash_of(element: &str) -> String {
    let content = (HTML.split_once(&format!("<{element}>")))
        .and_then(|(_, rest)| rest.split_once(&format!("</{element}>")))
        .map_or("", |(content, _)| content);
    // A browser hashes it with plain line feeds, however the file was checked out.
    let hash = digest(&SHA256, content.replace("\r\n", "\n").as_bytes());
    format!("sha256-{}", BASE64_STANDARD.encode(hash))
}
