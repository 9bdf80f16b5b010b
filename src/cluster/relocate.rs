//! Moves one item from an old owner to the server that has its key now.
//!
//! In this process the mover has the key to itself. Other proxies may be writing, so the item is added
//! rather than set, its old copy is deleted only if unchanged, and otherwise the add is taken back.

use std::time::{Duration, SystemTime};

use super::{Cluster, Server, journal::Standing, topology::Places};
use crate::protocol::{Command, Expiry, Failure, Key, KeyBuf, Kind, MetaVerb, OwnedReply, Reply};

/// How often to start again when another proxy rewrites the old copy.
const ATTEMPTS: usize = 3;
const NO_META: &str =
    "server lacks meta commands, so the keys that it gains are dropped, not moved";

impl Cluster {
    /// After `Ok`, `from` has no copy that could be served. Returns whether an item was moved.
    pub(super) async fn relocate(
        &self,
        key: &KeyBuf,
        from: &Server,
        places: &Places,
    ) -> Result<bool, Failure> {
        let target = places.target.as_ref().ok_or(Failure::Ejected)?;
        let name = key.as_key();
        if !self.pool.topology().is_up(from) {
            return Err(Failure::Ejected);
        }
        if self.delete_if_stale(from, name).await? != Standing::Clean {
            return Ok(false);
        }
        for _ in 0..ATTEMPTS {
            let found = self.meta(from, MetaVerb::Get, name, " v f t c", None).await?;
            let item = found.as_reply();
            let old_cas = match item.kind {
                Kind::Miss => return Ok(false),
                Kind::MetaValue => item.number(b'c').ok_or(Failure::Protocol)?,
                _ => return Err(Failure::Protocol),
            };
            // Marks such as "stale" and "being recomputed" cannot be carried over, so such an item is dropped.
            let marked = [b'X', b'Z'].iter().any(|&mark| item.flag(mark).is_some());
            let new_cas = if marked { None } else { self.add(key, &item, target, places).await? };
            let removed =
                self.meta(from, MetaVerb::Delete, name, &format!(" C{old_cas}"), None).await?.kind;
            if removed == Kind::Done {
                return Ok(new_cas.is_some());
            }
            if let Some(cas) = new_cas {
                self.meta(target, MetaVerb::Delete, name, &format!(" C{cas}"), None).await?;
            }
        }
        Err(Failure::Unconfirmed)
    }

    /// Returns the copy's CAS number, or `None` if the target has a value of its own or cannot take it.
    async fn add(
        &self,
        key: &KeyBuf,
        item: &Reply<'_>,
        target: &Server,
        places: &Places,
    ) -> Result<Option<u64>, Failure> {
        if target.lacks_meta() {
            self.warn_once(target, NO_META);
            return Ok(None);
        }
        let now = SystemTime::now();
        let mut expiry = item
            .number(b't')
            .map_or(Expiry::NEVER, |left| Expiry::after(Duration::from_secs(left), now));
        if !places.is_owner(target) {
            expiry = expiry.capped(self.config().journal.stand_in_ttl, now);
        }
        let flags = format!(" c ME F{} T{}", item.number(b'f').unwrap_or(0) as u32, expiry.0);
        self.make_clean(target, key.as_key()).await?;
        let added = self.meta(target, MetaVerb::Set, key.as_key(), &flags, Some(item.data())).await;
        self.account(key, places, added.is_ok());
        let added = added?;
        Ok(added.as_reply().number(b'c').filter(|_| added.kind == Kind::Done))
    }

    pub(super) async fn meta(
        &self,
        server: &Server,
        verb: MetaVerb,
        key: Key<'_>,
        flags: &str,
        value: Option<&[u8]>,
    ) -> Result<OwnedReply, Failure> {
        let flags = [key.echo_flag(), flags].concat();
        let command = Command::meta(verb, key, flags.as_bytes(), value);
        self.call(server, command.into()).await?.ok_or(Failure::Protocol)
    }
}
