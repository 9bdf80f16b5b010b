//! A short name for what a file says, by which two proxies, or a proxy and a file, can be compared.
//!
//! It is taken from the keys and values, so comments, spacing and the order of keys do not count. Neither does anything
//! outside the file, such as the host's CPUs, `--zone` or a password.

use std::{collections::BTreeMap, fmt, path::Path};

use toml::de::{DeTable, DeValue};
use xxhash_rust::xxh3::xxh3_64;

use super::document::Document;
use crate::config::{error::Result, pasted, text};

/// Has a hash for each top-level setting, since a reload may put only some of them in force.
#[derive(Clone, Debug, Default)]
pub(crate) struct SettingsHash(BTreeMap<String, u64>);

impl SettingsHash {
    pub(in crate::config) fn of(document: &DeValue<'_>) -> Self {
        let mut hash = Self::default();
        for (key, value) in document.as_table().into_iter().flat_map(sorted) {
            match value.as_table().filter(|_| key == "admin") {
                Some(admin) => sorted(admin).for_each(|(key, value)| {
                    hash.set(&format!("admin.{key}"), &spelling(value));
                }),
                None => hash.set(key, &spelling(value)),
            }
        }
        hash
    }

    pub fn set(&mut self, setting: &str, value: &str) {
        self.0.insert(setting.to_owned(), xxh3_64(value.as_bytes()));
    }

    pub fn agrees(&self, setting: &str, other: &Self) -> bool {
        self.0.get(setting) == other.0.get(setting)
    }

    /// Gives one setting the value that it has in `other`.
    pub(in crate::config) fn copy(&mut self, setting: &str, other: &Self) {
        match other.0.get(setting) {
            Some(&hash) => self.0.insert(setting.to_owned(), hash),
            None => self.0.remove(setting),
        };
    }
}

/// All hashes are equal, so that two `Config`s are equal whenever they mean the same, however they were spelt.
/// To compare hashes, compare their text.
impl PartialEq for SettingsHash {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl fmt::Display for SettingsHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let all: String = self.0.iter().map(|(key, hash)| format!("{key}={hash}\n")).collect();
        write!(f, "{:012x}", xxh3_64(all.as_bytes()) >> 16)
    }
}

fn sorted<'a>(table: &'a DeTable<'_>) -> impl Iterator<Item = (&'a str, &'a DeValue<'a>)> {
    let entries = table.iter().map(|(key, value)| (&**key.get_ref(), value.get_ref()));
    entries.collect::<BTreeMap<_, _>>().into_iter()
}

/// One text for all the ways in which TOML can write the same value.
fn spelling(value: &DeValue<'_>) -> String {
    let scalar = |text: &str| format!("{}:{text}", text.len());
    match value {
        DeValue::String(text) => scalar(text),
        DeValue::Integer(number) => scalar(&number.to_string()),
        DeValue::Float(number) => scalar(number.as_str()),
        DeValue::Boolean(truth) => scalar(&truth.to_string()),
        DeValue::Datetime(time) => scalar(&time.to_string()),
        DeValue::Array(items) => {
            format!("[{}]", items.iter().map(|item| spelling(item.get_ref())).collect::<String>())
        }
        DeValue::Table(table) => {
            let entries = sorted(table).map(|(key, value)| scalar(key) + &spelling(value));
            format!("{{{}}}", entries.collect::<String>())
        }
    }
}

/// The hash of a file whose settings need not be valid, nor its passwords readable.
pub(crate) fn hash_of(bytes: &[u8], origin: &Path) -> Result<SettingsHash> {
    pasted::read(&text::decode(bytes, origin)?, origin, |text| {
        Ok(SettingsHash::of(&Document::parse(text, origin)?.root))
    })
}

#[cfg(test)]
mod tests {
    use crate::config::Config;

    const FILE: &str = "[pools.main]\nlisten = '127.0.0.1:1'\nservers = ['a.example', 'b.example']";

    fn config(text: &str) -> Config {
        Config::parse(text.as_bytes(), "mcring.toml".as_ref()).unwrap()
    }

    fn hash(text: &str) -> String {
        config(text).hash.to_string()
    }

    #[test]
    fn comments_spacing_and_the_order_of_keys_do_not_count() {
        let same = "# shop\r\npools.main = { servers = [\"a.example\", \"b.example\"], listen = '127.0.0.1:1' }";
        assert_eq!(hash(FILE), hash(same));
    }

    #[test]
    fn every_value_counts_and_so_does_the_order_of_a_list() {
        let files = [
            FILE.to_owned(),
            FILE.replace("'a.example', 'b.example'", "'b.example', 'a.example'"),
            FILE.replace("main", "other"),
            format!("{FILE}\ntimeout = '1s'"),
            format!("{FILE}\nhandover = '1s'"),
            format!("threads = 3\n{FILE}"),
            format!("admin.listen = '127.0.0.1:2'\n{FILE}"),
            format!("admin = {{ listen = '127.0.0.1:2', hot_keys = true }}\n{FILE}"),
        ];
        let hashes = std::collections::BTreeSet::from_iter(files.iter().map(|file| hash(file)));
        assert_eq!(hashes.len(), files.len());
    }

    #[test]
    fn default_that_follows_another_setting_asks_for_no_restart() {
        let (running, mut new) =
            (config(&format!("{FILE}\nmax_value_size = '64MiB'")), config(FILE));
        assert_eq!(new.keep_until_restart(&running), [""; 0]);
        assert_eq!(new.buffer_budget, running.buffer_budget);
    }

    #[test]
    fn change_that_awaits_a_restart_is_not_in_the_hash() {
        let file = |port, rest| format!("admin.listen = '127.0.0.1:{port}'\n{rest}\n{FILE}");
        let mut new = config(&file(3, "threads = 200\nadmin.hot_keys = true"));
        assert_eq!(new.keep_until_restart(&config(&file(2, ""))), ["threads", "admin.listen"]);
        let in_force = file(2, "admin.hot_keys = true");
        assert_eq!((new.hash.to_string(), new), (hash(&in_force), config(&in_force)));
    }
}
