//! `mcring import`, on mcrouter's files.

mod copies;
mod handles;
mod macros;
mod prefixes;
mod refusals;
mod servers;

use serde_json::{Value, json};
use toml::Table;

use super::{Folder, Ran, assert_in_order};

/// A file that was converted, and that `check` accepts.
struct Converted {
    folder: Folder,
    pools: Table,
    notes: String,
}

impl Converted {
    /// `arguments` follow `import`.
    #[track_caller]
    fn new(folder: Folder, arguments: &str) -> Self {
        let ran = folder.run(&format!("import {arguments}"));
        let (notes, toml) = (ran.err.clone(), ran.success());
        let folder = folder.with("mcring.toml", &toml);
        folder.run("check -c mcring.toml").success();
        let pools = toml.parse::<Table>().unwrap()["pools"].as_table().unwrap().clone();
        Self { folder, pools, notes }
    }

    /// Asserts all the settings but the listener, and the `…`-separated parts of the notes.
    #[track_caller]
    fn assert(mut self, pools: Table, notes: &str) {
        for (_, pool) in &mut self.pools {
            pool.as_table_mut().unwrap().remove("listen");
        }
        assert_eq!(self.pools, pools, "{}", self.folder.read("mcring.toml"));
        notes.split('…').for_each(|note| assert_in_order(&self.notes, note));
    }
}

/// Pool `a` has the servers `a1.example:1` and `a2.example:1`, and so on.
fn file(route: &Value) -> Value {
    let pool =
        |name| json!({"servers": [format!("{name}1.example:1"), format!("{name}2.example:1")]});
    json!({"pools": {"a": pool("a"), "b": pool("b"), "c": pool("c")}, "route": route})
}

#[track_caller]
fn convert(file: impl ToString) -> Converted {
    Converted::new(Folder::new().with("file", file.to_string()), "file")
}

fn import(file: impl ToString) -> Ran {
    Folder::new().with("file", file.to_string()).run("import file")
}

fn with_children(kind: &str, children: Value) -> Value {
    json!({"type": kind, "children": children})
}

fn by_command(get: Value, others: Value) -> Value {
    json!({"type": "OperationSelectorRoute", "operation_policies": {"get": get}, "default_policy": others})
}

/// Pools as `PoolRoute` gives them, with `changes` made. A setting that is changed to `false` is removed.
fn sharded(names: &str, changes: Table) -> Table {
    let mut pools = Table::new();
    for name in names.split(' ') {
        let servers = [1, 2].map(|number| format!("{}{number}.example:1", &name[..1])).to_vec();
        let mut pool =
            toml::toml! { placement = "mcrouter-ch3" servers = servers health.on_eject = "fail" };
        pool.extend(
            changes.get(name).and_then(|pool| pool.as_table()).cloned().unwrap_or_default(),
        );
        pool.retain(|_, value| value.as_bool() != Some(false));
        pools.insert(name.into(), pool.into());
    }
    pools
}
