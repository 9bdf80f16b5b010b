//! The rules that keep the source readable one file at a time. Unit tests are exempt from them.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use syn::{Item, UseTree, visit::Visit};

/// A folder of `src` may import only from those after it.
const ORDER: &str = "simulation fuzz cli daemon admin proxy control request pool \
                     net telemetry config protocol placement";
const WITHOUT_IO: [&str; 2] = ["request", "pool"];
const IO: &str = "tokio::net tokio::fs std::fs mio TcpStream TcpListener UdpSocket \
                  net::Stream net::AsyncStream net::Listener";

/// What one file says. Paths are as it writes them.
#[derive(Default)]
struct Source {
    file: String,
    /// What each `use` names, by the name that it binds. A glob binds `*`.
    bindings: Vec<(String, String)>,
    /// Every path but the re-exports.
    paths: BTreeSet<String>,
    /// These only pass an item on, so they are no part of a circle.
    re_exports: BTreeSet<String>,
    /// The names that it defines.
    items: BTreeSet<String>,
    inherent_impls: BTreeSet<String>,
}

impl Source {
    fn bind(&mut self, prefix: &str, tree: &UseTree, private: bool) {
        let (name, last) = match tree {
            UseTree::Path(p) => {
                return self.bind(&format!("{prefix}{}::", p.ident), &p.tree, private);
            }
            UseTree::Group(g) => return g.items.iter().for_each(|t| self.bind(prefix, t, private)),
            UseTree::Name(name) => (None, name.ident.to_string()),
            UseTree::Rename(r) => (Some(r.rename.to_string()), r.ident.to_string()),
            UseTree::Glob(_) => (Some("*".into()), "self".into()),
        };
        let path = format!("{prefix}{last}").trim_end_matches("::self").to_owned();
        let kind = if private { &mut self.paths } else { &mut self.re_exports };
        kind.insert(path.clone());
        self.bindings.push((name.unwrap_or(path.rsplit("::").next().unwrap().into()), path));
    }
}

fn written(path: &syn::Path) -> String {
    path.segments.iter().map(|segment| segment.ident.to_string()).collect::<Vec<_>>().join("::")
}

impl Visit<'_> for Source {
    fn visit_item(&mut self, item: &Item) {
        use syn::*;
        match item {
            Item::Mod(module) if module.ident == "tests" => return,
            Item::Use(u) => self.bind("", &u.tree, matches!(u.vis, Visibility::Inherited)),
            Item::Impl(ItemImpl { trait_: None, self_ty, .. }) => {
                if let Type::Path(name) = &**self_ty {
                    self.inherent_impls.insert(written(&name.path));
                }
            }
            Item::Const(ItemConst { ident, .. })
            | Item::Enum(ItemEnum { ident, .. })
            | Item::Fn(ItemFn { sig: Signature { ident, .. }, .. })
            | Item::Static(ItemStatic { ident, .. })
            | Item::Struct(ItemStruct { ident, .. })
            | Item::Trait(ItemTrait { ident, .. })
            | Item::Type(ItemType { ident, .. }) => self.items.extend([ident.to_string()]),
            _ => {}
        }
        visit::visit_item(self, item);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.insert(written(path));
        syn::visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        let text = call.tokens.to_string().replace(" :: ", "::");
        let words = text.split(|c: char| !c.is_alphanumeric() && !"_:".contains(c));
        self.paths.extend(words.filter(|word| word.contains("::")).map(String::from));
    }
}

/// Files by module, such as `src/net` for `src/net/mod.rs`.
type Tree = BTreeMap<String, Source>;

/// The file that defines what `path` means in `module`, and the item's name there. `hops` bounds how many
/// imports are followed, since globs may lead back to where they began.
fn resolve<'a>(tree: &'a Tree, module: &str, path: &str, hops: u8) -> Option<(&'a str, &'a str)> {
    let source = tree.get(module)?;
    let (first, rest) = path.split_once("::").unwrap_or((path, ""));
    let parent = module.rsplit_once('/').unwrap_or_default().0;
    let child = format!("{module}/{first}");
    let imported = |(name, target): &(String, String)| {
        let tail = if name == "*" { path } else { (name == first).then_some(rest)? };
        resolve(tree, module, &format!("{target}::{tail}"), hops.checked_sub(1)?)
    };
    match first {
        "crate" if tree.contains_key(parent) => resolve(tree, parent, path, hops),
        "crate" | "self" => resolve(tree, module, rest, hops),
        "super" => resolve(tree, parent, rest, hops),
        _ if !rest.is_empty() && tree.contains_key(&child) => resolve(tree, &child, rest, hops),
        _ => match source.items.get(first) {
            Some(item) => Some((&source.file, item)),
            None => source.bindings.iter().find_map(imported),
        },
    }
}

/// Reads pairs of a path and its contents.
fn parse(files: &[(impl AsRef<str>, impl AsRef<str>)]) -> Tree {
    let mut tree = Tree::new();
    for (file, text) in files.iter().map(|(file, text)| (file.as_ref(), text.as_ref())) {
        let mut source = Source { file: file.into(), ..Source::default() };
        source.visit_file(&syn::parse_file(text).expect(file));
        let module = ["/mod.rs", "/lib.rs", "/main.rs", ".rs"].map(|end| file.strip_suffix(end));
        tree.insert(module.into_iter().flatten().next().expect(file).into(), source);
    }
    tree
}

/// Each path of one kind that leads to our own code: the file that writes it, the file that defines the
/// item, and the item.
fn uses(tree: &Tree, kind: fn(&Source) -> &BTreeSet<String>) -> BTreeSet<(&str, &str, &str)> {
    let mut uses = BTreeSet::new();
    for (module, source) in tree {
        let items = kind(source).iter().filter_map(|path| resolve(tree, module, path, 4));
        uses.extend(items.map(|(home, item)| (&*source.file, home, item)));
    }
    uses
}

fn folder(file: &str) -> Option<&str> {
    Some(file.strip_prefix("src/")?.split_once('/')?.0)
}

fn imports_point_down(tree: &Tree, found: &mut BTreeSet<String>) {
    let rank = |file| ORDER.split(' ').position(|name| Some(name) == folder(file));
    for Source { file, .. } in tree.values() {
        if let (Some(folder), None) = (folder(file), rank(file)) {
            found.insert(format!("src/{folder} has no place in the order of folders"));
        }
    }
    for (file, home, item) in &uses(tree, |s| &s.paths) | &uses(tree, |s| &s.re_exports) {
        if rank(home).is_some() && rank(home) < rank(file) {
            found.insert(format!("{file} imports upwards: {item} from {home}"));
        }
    }
}

fn no_files_import_each_other(tree: &Tree, found: &mut BTreeSet<String>) {
    let mut imports = BTreeMap::<_, Vec<_>>::new();
    for (file, home, item) in uses(tree, |s| &s.paths).into_iter().filter(|(a, b, _)| a != b) {
        imports.entry((file, home)).or_default().push(item);
    }
    for (&(file, home), items) in &imports {
        let (mut reached, mut next) = (BTreeSet::new(), vec![home]);
        while let Some(at) = next.pop() {
            let onward = imports.keys().filter(|(from, to)| *from == at && reached.insert(*to));
            next.extend(onward.map(|(_, to)| *to));
        }
        if reached.contains(file) {
            found.insert(format!("{file} imports in a circle: {items:?} from {home}"));
        }
    }
}

fn a_types_methods_share_a_file(tree: &Tree, found: &mut BTreeSet<String>) {
    let mut seen = BTreeMap::new();
    for (file, home, name) in uses(tree, |s| &s.inherent_impls) {
        if let Some(other) = seen.insert((home, name), file) {
            found.insert(format!("{name} has methods in both {other} and {file}"));
        }
    }
}

fn logic_does_no_io(tree: &Tree, found: &mut BTreeSet<String>) {
    let is_io = |path| IO.split(' ').any(|io| format!("::{path}::").contains(&format!("::{io}::")));
    for Source { file, paths, re_exports, .. } in tree.values() {
        if folder(file).is_some_and(|folder| WITHOUT_IO.contains(&folder)) {
            let io = paths.union(re_exports).filter(|path| is_io(*path));
            found.extend(io.map(|path| format!("{file} must do no I/O, but uses {path}")));
        }
    }
}

fn breaches(files: &[(impl AsRef<str>, impl AsRef<str>)]) -> BTreeSet<String> {
    let (tree, mut found) = (parse(files), BTreeSet::new());
    imports_point_down(&tree, &mut found);
    no_files_import_each_other(&tree, &mut found);
    a_types_methods_share_a_file(&tree, &mut found);
    logic_does_no_io(&tree, &mut found);
    found
}

#[test]
fn the_source_keeps_to_the_rules() {
    let (mut files, mut paths) = (Vec::new(), vec!["src".to_owned(), "benches".to_owned()]);
    while let Some(path) = paths.pop() {
        if let Ok(entries) = fs::read_dir(&path) {
            paths.extend(entries.map(|e| format!("{path}/{}", e.unwrap().file_name().display())));
        } else if path.ends_with(".rs") && !path.ends_with("/tests.rs") && path != "src/main.rs" {
            files.push((path.clone(), fs::read_to_string(path).unwrap()));
        }
    }
    assert!(files.iter().any(|(path, _)| path == "src/lib.rs"));
    let found = Vec::from_iter(breaches(&files));
    assert!(found.is_empty(), "\n{}", found.join("\n"));
}

#[test]
fn each_rule_can_be_broken() {
    let found = breaches(&[
        ("src/lib.rs", ""),
        ("src/misc/mod.rs", ""),
        ("src/net/mod.rs", "fn f() { dbg!(crate::pool::A); }"),
        ("src/pool/mod.rs", "pub use self::{a::*, b::B};"),
        ("src/pool/a.rs", "use std::{fs, io}; pub struct A(super::B); impl A {}"),
        ("src/pool/b.rs", "use super::A; pub struct B; impl A {} mod tests { use mio::Poll; }"),
    ]);
    let expected = [
        "A has methods in both src/pool/a.rs and src/pool/b.rs",
        "src/misc has no place in the order of folders",
        "src/net/mod.rs imports upwards: A from src/pool/a.rs",
        r#"src/pool/a.rs imports in a circle: ["B"] from src/pool/b.rs"#,
        "src/pool/a.rs must do no I/O, but uses std::fs",
        r#"src/pool/b.rs imports in a circle: ["A"] from src/pool/a.rs"#,
    ];
    assert_eq!(Vec::from_iter(found), expected);
}
