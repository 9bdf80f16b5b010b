//! Gives every key a value: that of the longest prefix that begins it. The empty prefix is always there.
//!
//! A look-up follows a trie that branches only at the bytes where prefixes differ, and then compares the key with
//! the one prefix that it has come to. So its cost does not grow with the number of prefixes.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PrefixMap<T> {
    /// In the order of their prefixes.
    entries: Vec<Entry<T>>,
    /// The root is the first.
    nodes: Vec<Node>,
}

#[derive(Clone, Debug, PartialEq)]
struct Entry<T> {
    prefix: String,
    /// The entry with the longest prefix that begins this one's.
    parent: usize,
    value: T,
}

#[derive(Clone, Debug, Default, PartialEq)]
struct Node {
    /// The position of the byte that chooses among the children.
    at: usize,
    /// For each byte from `first_byte` on, its node, or 0 if it has none.
    children: Box<[u32]>,
    first_byte: u8,
    /// The entry with the longest prefix on the path from the root to this node.
    entry: usize,
}

impl<T> PrefixMap<T> {
    /// The keys that none of `entries` begins get `rest`.
    pub fn new(rest: T, entries: impl IntoIterator<Item = (String, T)>) -> Self {
        let sorted: BTreeMap<_, _> = [(String::new(), rest)].into_iter().chain(entries).collect();
        Self::from_sorted(sorted)
    }

    /// The first prefix is the empty one.
    fn from_sorted(entries: impl IntoIterator<Item = (String, T)>) -> Self {
        let entries = entries.into_iter().map(|(prefix, value)| Entry { prefix, parent: 0, value });
        let mut map = Self { entries: entries.collect(), nodes: Vec::new() };
        map.add_node(0, map.entries.len(), 0);
        map
    }

    /// Adds the subtree of the entries from `start` to `end`, and returns the index of its root. `above` is the nearest
    /// earlier entry whose prefix begins all of theirs.
    fn add_node(&mut self, mut start: usize, end: usize, mut above: usize) -> u32 {
        let (first, last) = (&self.entries[start].prefix, &self.entries[end - 1].prefix);
        let at = first.bytes().zip(last.bytes()).take_while(|(one, other)| one == other).count();
        if first.len() == at {
            self.entries[start].parent = above;
            (above, start) = (start, start + 1);
        }
        let index = self.nodes.len();
        self.nodes.push(Node::default());
        let byte = |entry: &Entry<T>| entry.prefix.as_bytes()[at];
        let (first_byte, mut children) = (self.entries[start..end].first().map_or(0, byte), vec![]);
        while start < end {
            let branch = byte(&self.entries[start]);
            let count = self.entries[start..end].partition_point(|entry| byte(entry) == branch);
            children.resize(usize::from(branch - first_byte), 0);
            children.push(self.add_node(start, start + count, above));
            start += count;
        }
        self.nodes[index] = Node { at, children: children.into(), first_byte, entry: above };
        index as u32
    }

    #[inline]
    pub fn get(&self, key: &[u8]) -> &T {
        self.find(key).1
    }

    /// The longest prefix of `key`, and its value.
    #[inline]
    pub fn find(&self, key: &[u8]) -> (&str, &T) {
        let mut node = &self.nodes[0];
        while let Some(byte) = key.get(node.at)
            && let Some(&child @ 1..) =
                node.children.get(usize::from(byte.wrapping_sub(node.first_byte)))
        {
            node = &self.nodes[child as usize];
        }
        let mut entry = &self.entries[node.entry];
        while !(entry.prefix.is_empty() || key.starts_with(entry.prefix.as_bytes())) {
            entry = &self.entries[entry.parent];
        }
        (&entry.prefix, &entry.value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &T)> {
        self.entries.iter().map(|entry| (entry.prefix.as_str(), &entry.value))
    }

    pub fn values(&self) -> impl Iterator<Item = &T> {
        self.entries.iter().map(|entry| &entry.value)
    }

    pub fn map<U>(&self, mut change: impl FnMut(&T) -> U) -> PrefixMap<U> {
        PrefixMap::from_sorted(self.iter().map(|(prefix, it)| (prefix.to_owned(), change(it))))
    }

    /// Gives each key what `combine` makes of its values in the two maps.
    pub fn overlay<U, V: PartialEq>(
        &self,
        other: &PrefixMap<U>,
        combine: impl Fn(&T, &U) -> V,
    ) -> PrefixMap<V> {
        let own = self.iter().map(|(prefix, _)| prefix);
        let prefixes: BTreeSet<_> = own.chain(other.iter().map(|(prefix, _)| prefix)).collect();
        let entry = |prefix: &str| {
            (prefix.to_owned(), combine(self.get(prefix.as_bytes()), other.get(prefix.as_bytes())))
        };
        PrefixMap::from_sorted(prefixes.into_iter().map(entry)).simplified()
    }

    /// Without the prefixes that change nothing, so that maps which treat every key alike are equal.
    pub fn simplified(self) -> Self
    where
        T: PartialEq,
    {
        let matters = |entry: &Entry<T>| {
            entry.prefix.is_empty() || entry.value != self.entries[entry.parent].value
        };
        let kept: Vec<_> = self.entries.iter().map(matters).collect();
        let entries = self.entries.into_iter().zip(kept).filter(|(_, is_kept)| *is_kept);
        Self::from_sorted(entries.map(|(entry, _)| (entry.prefix, entry.value)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn word(random: &mut fastrand::Rng, longest: usize) -> String {
        (0..random.usize(..=longest)).filter_map(|_| random.choice(['a', 'b', '~', 'é'])).collect()
    }

    fn map(random: &mut fastrand::Rng) -> PrefixMap<u8> {
        let entries = (0..random.usize(..30)).map(|_| (word(random, 4), random.u8(..3)));
        PrefixMap::new(0, entries.collect::<Vec<_>>())
    }

    #[test]
    fn longest_prefix_wins() {
        let random = &mut fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let map = map(random);
            for key in (0..50).map(|_| word(random, 6)) {
                let longest = map.iter().filter(|(prefix, _)| key.starts_with(prefix)).last();
                assert_eq!(Some(map.find(key.as_bytes())), longest, "{key} in {map:?}");
            }
        }
    }

    #[test]
    fn overlay_gives_each_key_both_its_values() {
        let random = &mut fastrand::Rng::with_seed(2);
        for _ in 0..300 {
            let (one, other) = (map(random), map(random));
            let both = one.overlay(&other, |&one, &other| (one, other));
            for key in (0..50).map(|_| word(random, 6).into_bytes()) {
                assert_eq!(*both.get(&key), (*one.get(&key), *other.get(&key)));
            }
            assert_eq!(both.overlay(&other, |both, _| both.0), one.simplified());
        }
    }
}
