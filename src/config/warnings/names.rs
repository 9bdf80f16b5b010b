//! Names that look like other names.

use crate::config::{PoolConfig, pasted::Lookalike};

/// A name that holds a curly quote or an invisible character is kept as it is, because changing it would move keys.
pub(crate) fn pasted_name(pool: &PoolConfig) -> Option<String> {
    let servers = pool.servers.iter().map(|server| &server.label);
    servers.chain([&pool.name]).find_map(|name| {
        let quote = name
            .chars()
            .next()
            .and_then(Lookalike::of)
            .filter(|s| matches!(s, Lookalike::Quote(_)));
        let lookalike = quote
            .or(name.chars().filter_map(Lookalike::of).find(|lookalike| lookalike.is_blank()))?;
        Some(format!(
            "the name {name:?} holds {lookalike}, which counts as part of it; \
             if that is not meant, type it again, but a server's new name moves its keys"
        ))
    })
}
