//! What one server can do, and how a command is put to it so that it reads it as meant.
//!
//! Every difference between servers that the proxy acts on is decided here. docs/versions.md has the
//! same facts for operators.

use crate::protocol::{
    Command, Effect, Expiry, Key, Kind, Meta, MetaVerb, Op, Reply, Stats, StoreVerb, error_lines,
    words,
};

/// The numbers that a version begins with.
type Release = [u16; 3];

/// What memcached adds to a key and a value on a 64-bit host: a header, a NUL and a line end.
const ITEM_OVERHEAD: usize = 48 + 1 + 2;
/// A proxy does not say how large an item its servers take, but none is set as low as this.
const ALWAYS_FITS: usize = 16 * 1024;

const TOO_LARGE: Reply<'static> = Reply::own(Kind::ServerError, error_lines::TOO_LARGE);
const NEEDS_META: Reply<'static> = Reply::own(
    Kind::ServerError,
    b"SERVER_ERROR not supported: this request needs memcached 1.6.13\r\n",
);
const KEY_SILENCES: Reply<'static> = Reply::own(
    Kind::ServerError,
    b"SERVER_ERROR not supported: a proxy cannot read the key noreply\r\n",
);
const NOT_THROUGH_PROXY: Reply<'static> = Reply::own(
    Kind::ServerError,
    b"SERVER_ERROR not supported: the server is a proxy that would hang up on this request\r\n",
);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Abilities {
    pub meta: Meta,
    /// Its items have CAS numbers. With `-C` they are all zero, and so all equal.
    pub cas: bool,
    /// It can list its keys.
    pub metadump: bool,
    /// It can be told to reclaim all the items that a flush has only hidden.
    pub crawler: bool,
    pub flush: Flush,
    /// It answers `stats`, where some proxies hang up.
    pub stats: bool,
    /// It passes requests on to servers of its own, and may fail one key of a multiget without saying which.
    pub proxy: bool,
    /// It makes room for a new item. With `-M` it refuses the item.
    evicts: bool,
    item_size_max: usize,
}

/// What `flush_all` does on a server.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flush {
    /// It is refused, or ends the connection.
    Refused,
    Exact,
    /// From 1.6.25, an item that was read in the same second can survive it.
    Leaky,
}

impl Abilities {
    /// From a server's `version`, its `stats` and `stats settings` unless it hangs up on those, and
    /// whether it answered `mn`.
    pub fn learn(version: &str, stats: Option<&Stats>, knows_mn: bool) -> Self {
        let says = |name, value| stats.is_some_and(|stats| stats.get(name) == Some(value));
        let built_in_proxy = says("proxy_enabled", "yes") || says("binding_protocol", "proxy");
        let other_proxy =
            ["mcring", "mcrouter", "nutcracker"].iter().any(|name| version.contains(name));
        // twemproxy hangs up on `stats`, and gives the version of a server behind it.
        let proxy = built_in_proxy || other_proxy || stats.is_none();
        let genuine = stats.is_some_and(Stats::is_of_memcached);
        let release = release(version);
        let since = |first: Release| release.is_some_and(|release| release >= first);
        let meta = match release {
            _ if stats.is_none() => Meta::None,
            Some([1, 6, 0..=9]) if genuine => Meta::Draft,
            Some([1, 6, 10..=12]) if genuine => Meta::Early,
            Some([1, 0..=5, _] | [1, 6, 0..=12]) => Meta::None,
            _ if genuine && !proxy && since([1, 6, 27]) => Meta::ChosenCas,
            Some([1, ..]) => Meta::Stable,
            _ if knows_mn => Meta::Stable,
            _ => Meta::None,
        };
        let flush = match () {
            () if built_in_proxy || stats.is_none() || says("flush_enabled", "no") => {
                Flush::Refused
            }
            () if genuine && since([1, 6, 25]) => Flush::Leaky,
            () => Flush::Exact,
        };
        let crawler = !proxy && says("lru_crawler", "yes");
        let item_size_max = stats.and_then(|stats| stats.number("item_size_max"));
        Self {
            meta,
            cas: !says("cas_enabled", "no"),
            metadump: crawler && since([1, 4, 31]) && !says("dump_enabled", "no"),
            crawler: crawler
                && stats.and_then(|stats| stats.number("lru_crawler_tocrawl")).unwrap_or(0) == 0,
            flush,
            stats: stats.is_some(),
            proxy,
            evicts: !says("evictions", "off"),
            item_size_max: item_size_max.filter(|_| !proxy).map_or(usize::MAX, |max| max as usize),
        }
    }

    /// What an operator should hear of before any request shows it.
    pub fn limits(self) -> Vec<&'static str> {
        let limits = [
            (
                self.meta == Meta::None,
                "server lacks meta commands, so they are refused, and the keys that it loses are dropped, not moved",
            ),
            (
                matches!(self.meta, Meta::Draft | Meta::Early),
                "server is older than 1.6.13, so some meta requests are refused, and a binary write returns no usable CAS number",
            ),
            (!self.cas, "server runs without CAS numbers (-C), so every cas fails"),
            (self.proxy, "server is itself a proxy, so it cannot be swept, and may not flush"),
        ];
        limits.into_iter().filter_map(|(applies, words)| applies.then_some(words)).collect()
    }

    /// Whether the server would do what `command` asks, and not refuse it as unknown.
    pub fn knows(self, command: &Command<'_>) -> bool {
        let is_new = command.has_flag(b'E') || command.has_flag(b'x');
        self.adapt(*command).is_ok() && (!is_new || self.proxy || self.meta == Meta::ChosenCas)
    }

    /// Whether [`Abilities::adapt`] would certainly leave `command` as it is.
    #[inline]
    pub fn takes_as_is(&self, command: &Command<'_>) -> bool {
        !self.proxy && !matches!(command.op, Op::Meta { .. })
    }

    /// `command` in a form that is safe to send, or the refusal that takes the place of the server's reply.
    pub fn adapt(self, command: Command<'_>) -> Result<Command<'_>, Reply<'static>> {
        match command.op {
            _ if !self.stats && makes_twemproxy_hang_up(&command) => Err(NOT_THROUGH_PROXY),
            Op::Meta { verb, base64, effect, any_form } => {
                self.adapt_meta(command, verb, base64, any_form && effect == Effect::Update)
            }
            // memcached's proxy takes the key for the option, and may then say nothing.
            op if self.proxy && op.retrieves() && command.key == Key::NOREPLY => Err(KEY_SILENCES),
            _ => Ok(command),
        }
    }

    fn adapt_meta(
        self,
        command: Command<'_>,
        verb: MetaVerb,
        base64: bool,
        conditional: bool,
    ) -> Result<Command<'_>, Reply<'static>> {
        let needed = match verb {
            MetaVerb::Set if self.meta < Meta::Stable && command.has_flag(b'c') => Meta::Stable,
            MetaVerb::Delete if self.meta < Meta::Stable && command.has_flag(b'C') => Meta::Stable,
            _ if base64 => Meta::Early,
            _ => Meta::Draft,
        };
        // An `ms` that finds no room removes the key's item in every mode, which `add`, `replace`,
        // `append` and `cas` do not.
        let must_keep_item = conditional && verb == MetaVerb::Set;
        if must_keep_item && self.item_size(&command) > self.item_size_max {
            Err(TOO_LARGE)
        } else if self.meta < needed {
            classic_form(&command).ok_or(NEEDS_META)
        } else if must_keep_item
            && (!self.evicts || self.proxy && command.value_len() > ALWAYS_FITS)
        {
            Ok(classic_form(&command).unwrap_or(command))
        } else {
            Ok(command)
        }
    }

    fn item_size(self, command: &Command<'_>) -> usize {
        let flags = if command.flag(b'F').is_some_and(|flags| flags != b"0") { 4 } else { 0 };
        let cas = if self.cas { 8 } else { 0 };
        ITEM_OVERHEAD + flags + cas + command.key.bytes().len() + command.value_len()
    }
}

impl Default for Abilities {
    /// Those of a memcached that has all that the proxy needs.
    fn default() -> Self {
        Self::learn("1.6.13", Some(&Stats::default()), true)
    }
}

/// The classic command that does the same as a meta `command`, though it returns no CAS number.
fn classic_form<'a>(command: &Command<'a>) -> Option<Command<'a>> {
    let Op::Meta { verb, base64: false, any_form: true, .. } = command.op else { return None };
    if command.has_flag(b'E') || command.has_flag(b'I') {
        return None;
    }
    let flags = command.flag(b'F').and_then(words::flags).unwrap_or(0);
    let expiry = command.flag(b'T').and_then(words::expiry).unwrap_or(Expiry::NEVER);
    let store = |verb| (Op::Store { verb, flags, expiry }, command.value);
    let (op, value) = match (verb, command.flag(b'M'), command.flag(b'C').and_then(words::unsigned))
    {
        (MetaVerb::Set, None, None) => store(StoreVerb::Set),
        (MetaVerb::Set, None, Some(cas)) => store(StoreVerb::Cas(cas)),
        (MetaVerb::Set, Some(b"E"), None) => store(StoreVerb::Add),
        (MetaVerb::Set, Some(b"R"), None) => store(StoreVerb::Replace),
        (MetaVerb::Set, Some(b"A"), None) => store(StoreVerb::Append),
        (MetaVerb::Set, Some(b"P"), None) => store(StoreVerb::Prepend),
        (MetaVerb::Delete, _, None) => (Op::Delete, None),
        // An item that has already expired takes its place.
        (MetaVerb::Delete, _, Some(cas)) => {
            (Op::Store { verb: StoreVerb::Cas(cas), flags, expiry: Expiry(-1) }, Some(&b""[..]))
        }
        _ => return None,
    };
    Some(Command { value, ..Command::classic(command.key, op) })
}

fn makes_twemproxy_hang_up(command: &Command<'_>) -> bool {
    let deletes = command.op.effect() == Effect::Delete;
    matches!(command.op, Op::GetAndTouch { .. })
        || command.key.bytes().contains(&b'\r')
        || (deletes && command.key == Key::NOREPLY)
}

fn release(version: &str) -> Option<Release> {
    let mut numbers = version.split(|c: char| !c.is_ascii_digit()).map(|part| part.parse().ok());
    Some([numbers.next()??, numbers.next()??, numbers.next()??])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::server::encode::write_line;

    fn memcached(version: &str, settings: &str) -> Abilities {
        let stats = format!("STAT growth_factor 1.25\r\nSTAT lru_crawler yes\r\n{settings}");
        Abilities::learn(version, Some(&Stats::parse(stats.as_bytes())), true)
    }

    /// The line that a server gets for a meta command of the proxy's own, or the refusal.
    fn sent(abilities: Abilities, verb: MetaVerb, flags: &str, length: Option<usize>) -> String {
        let (value, mut line) = (length.map(|length| vec![b'x'; length]), Vec::new());
        let key = Key::new(b"k").unwrap();
        match abilities.adapt(Command::meta(verb, key, flags.as_bytes(), value.as_deref())) {
            Ok(command) => write_line(&command, abilities.meta, &mut line),
            Err(refusal) => line.extend(refusal.frame),
        }
        String::from_utf8(line).unwrap().trim_end().into()
    }

    #[test]
    fn each_release_gets_its_dialect() {
        for (version, meta, flush) in [
            ("1.4.39", Meta::None, Flush::Exact),
            ("1.5.22", Meta::None, Flush::Exact),
            ("1.6.9", Meta::Draft, Flush::Exact),
            ("1.6.12", Meta::Early, Flush::Exact),
            ("1.6.24 (Ubuntu)", Meta::Stable, Flush::Exact),
            ("1.6.26", Meta::Stable, Flush::Leaky),
            ("1.6.27", Meta::ChosenCas, Flush::Leaky),
            ("1.7.0-rc1", Meta::ChosenCas, Flush::Leaky),
            ("2.0.0", Meta::ChosenCas, Flush::Leaky),
        ] {
            let abilities = memcached(version, "");
            assert_eq!((abilities.meta, abilities.flush), (meta, flush), "{version}");
        }
    }

    #[test]
    fn other_program_gets_meta_commands_only_if_it_shows_that_it_knows_them() {
        let meta = |version, mn| Abilities::learn(version, Some(&Stats::default()), mn).meta;
        assert_eq!(meta("1.6.0 lookalike", true), Meta::None);
        assert_eq!(meta("mcrouter 41.0.0", false), Meta::None);
        assert_eq!(meta("7.2.4", false), Meta::None);
        assert_eq!(meta("7.2.4", true), Meta::Stable);
    }

    #[test]
    fn old_server_gets_an_older_form_or_nothing() {
        let (old, older) = (memcached("1.6.9", ""), memcached("1.5.22", ""));
        assert_eq!(sent(old, MetaVerb::Set, " T5", Some(1)), "ms k S1 T5");
        assert_eq!(sent(old, MetaVerb::Set, " c F3 T5 ME", Some(1)), "add k 3 5 1");
        assert_eq!(sent(old, MetaVerb::Delete, " C7", None), "cas k 0 -1 0 7");
        assert_eq!(sent(older, MetaVerb::Delete, "", None), "delete k");
        assert!(sent(older, MetaVerb::Get, " v", None).starts_with("SERVER_ERROR not supported"));
    }

    #[test]
    fn conditional_store_that_may_find_no_room_is_not_sent_as_ms() {
        let small = memcached("1.6.18", "STAT item_size_max 1024\r\n");
        assert_eq!(sent(small, MetaVerb::Set, " c ME", Some(964)), "ms k 964 c ME");
        assert!(sent(small, MetaVerb::Set, " c ME", Some(965)).ends_with("too large for cache"));
        assert_eq!(sent(small, MetaVerb::Set, " c", Some(965)), "ms k 965 c");
        let full = memcached("1.6.18", "STAT evictions off\r\n");
        assert_eq!(sent(full, MetaVerb::Set, " c MA", Some(1)), "append k 0 0 1");
    }
}
