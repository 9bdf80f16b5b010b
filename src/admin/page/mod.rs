//! The status page, which is served as one file, and the policy that lets a browser run nothing else.

use base64::{Engine, prelude::BASE64_STANDARD};
use ring::digest::{SHA256, digest};

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");

pub fn html() -> String {
    let (head, body) = (include_str!("head.html"), include_str!("body.html"));
    format!(
        "<!doctype html>\n<html lang=\"en\">\n<head>\n{head}<style>{STYLE}</style>\n</head>\n\
         <body>\n{body}<script>{SCRIPT}</script>\n</body>\n</html>\n"
    )
}

/// A `Content-Security-Policy` that names the page's one script and one style sheet by their hashes.
pub fn policy() -> String {
    format!(
        "default-src 'none'; connect-src 'self'; img-src data:; base-uri 'none'; \
         form-action 'none'; script-src '{}'; style-src '{}'",
        hash_of(SCRIPT),
        hash_of(STYLE)
    )
}

fn hash_of(content: &str) -> String {
    // A browser hashes it with plain line feeds, however the file was checked out.
    let hash = digest(&SHA256, content.replace("\r\n", "\n").as_bytes());
    format!("sha256-{}", BASE64_STANDARD.encode(hash))
}
