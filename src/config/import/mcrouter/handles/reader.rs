//! Turns the JSON of a route into handles: objects, names, `Type|argument` strings, and nested lists of them.

use std::{
    collections::{BTreeMap, HashMap},
    rc::Rc,
};

use super::{
    handle::{Handle, Kind, MAX_HEIGHT, Policies},
    hashing::{self, Choice},
    names::{name_of, named_handles},
    pools::Pools,
    shadows,
    types::{self, Form},
};
use crate::{
    config::{
        error::{Result, clip},
        import::mcrouter::{
            budget::Budget,
            json::{Json, Value},
            notes::Notes,
        },
        is_prefix,
        text::check_decoded,
    },
    placement::MAX_SERVERS,
};

const MAX_STEPS: usize = 1_000_000;
const DEFAULT_FAILOVER_EXPTIME: i64 = 60;

type Handles = Vec<Rc<Handle>>;

pub(crate) struct Reader<'a> {
    pub pools: Pools<'a>,
    /// The named handles that nothing has used yet.
    unused: BTreeMap<Rc<str>, Json>,
    /// By name or by string. `None` while it is being read.
    known: HashMap<Rc<str>, Option<Handles>>,
    servers: HashMap<Rc<str>, Handles>,
    depth: usize,
    budget: Budget,
    notes: &'a Notes,
}

impl<'a> Reader<'a> {
    pub fn new(file: &Json, notes: &'a Notes) -> Result<Self> {
        Ok(Self {
            pools: Pools::new(file, notes)?,
            unused: named_handles(file)?,
            known: HashMap::new(),
            servers: HashMap::new(),
            depth: 0,
            budget: Budget::new(MAX_STEPS, "this route expands to too many handles to import"),
            notes,
        })
    }

    pub fn note_unused(&self) {
        for (name, json) in &self.unused {
            self.notes.add(
                &json.line,
                format_args!("handle {:?} is left out: no route uses it", clip(name)),
            );
        }
    }

    /// Reads what must be a single handle.
    pub fn one(&mut self, json: &Json) -> Result<Rc<Handle>> {
        match &self.list(json)?[..] {
            [] => Handle::new(&json.line, Kind::All, Vec::new()),
            [handle] => Ok(handle.clone()),
            several => Err(json.error(format_args!(
                "this is a list of {} handles where one is expected; to shard over a \
                     pool, write \"PoolRoute|NAME\"",
                several.len()
            ))),
        }
    }

    fn list(&mut self, json: &Json) -> Result<Handles> {
        if self.depth == 2 * MAX_HEIGHT {
            return Err(
                json.error("handles nest too deeply here; look for one that refers to itself")
            );
        }
        self.budget.spend(json.text().map_or(1, |_| json.size), &json.line)?;
        self.depth += 1;
        let handles = match (&json.value, name_of(json)) {
            (Value::List(items), _) => items
                .iter()
                .map(|item| self.list(item))
                .collect::<Result<Vec<_>>>()
                .map(|lists| lists.concat()),
            (Value::Text(text), _) if text.is_empty() => Ok(Vec::new()),
            (Value::Text(name), _) | (_, Some(name)) => self.named(name, json),
            _ => self.unnamed(json),
        }?;
        self.depth -= 1;
        self.budget.spend(handles.len(), &json.line)?;
        Ok(handles)
    }

    fn named(&mut self, name: &Rc<str>, json: &Json) -> Result<Handles> {
        if let Some(known) = self.known.get(name) {
            let circle = || json.error(format_args!("handle {:?} refers to itself", clip(name)));
            return known.clone().ok_or_else(circle);
        }
        self.known.insert(name.clone(), None);
        let handles = match self.unused.remove(name) {
            Some(definition) if definition.object().is_ok() => self.unnamed(&definition),
            Some(definition) => self.list(&definition),
            None => self.unnamed(json),
        }?;
        self.known.insert(name.clone(), Some(handles.clone()));
        Ok(handles)
    }

    fn unnamed(&mut self, json: &Json) -> Result<Handles> {
        let (name, argument) = match &json.value {
            Value::Text(text) => text.split_once('|').unwrap_or((text, "")),
            Value::Object(_) => (&**json.require("type")?.text()?, ""),
            _ => return Err(json.expected("a route handle")),
        };
        let (form, members) = types::find(name, json.get("type").unwrap_or(json))?;
        if !matches!(form, Form::Pool | Form::Wrapper(..)) {
            self.notes.unread(json, name, &format!("type name {members}"));
        }
        // A string's argument stands for the one member that its type cannot do without.
        let argument = json.with(argument)?;
        let main = |key| if json.text().is_ok() { Ok(&argument) } else { json.require(key) };
        let (kind, children) = match form {
            Form::Pool => {
                return Ok(self.pool(if json.text().is_ok() { &argument } else { json })?.1);
            }
            Form::PoolRoute => return Ok(vec![self.pool_route(json, main("pool")?)?]),
            Form::Shadow => return self.shadowed(json, main("children")?),
            Form::Wrapper(member, consequence) => {
                self.notes.add(&json.line, format_args!("{name} has no equivalent: {consequence}"));
                return main(member).map_or(Ok(Vec::new()), |inner| self.list(inner));
            }
            Form::Unsupported => {
                return Err(json.error(format_args!(
                    "{name} has no equivalent; put the handle that stores the keys in its place"
                )));
            }
            Form::Nothing => {
                self.notes.add(
                    &json.line,
                    format_args!(
                        "{name} has no equivalent: mcring sends every request to a server"
                    ),
                );
                (Kind::All, Vec::new())
            }
            Form::SaltedFailover => {
                (Kind::Failover(None), vec![self.pool_route(json, main("pool")?)?; 2])
            }
            Form::Hash => {
                let children = self.list(main("children")?)?;
                (self.shard(json, children.len())?, children)
            }
            Form::All => (Kind::All, self.list(main("children")?)?),
            Form::Any => (Kind::Any, self.list(main("children")?)?),
            Form::Failover => (Kind::Failover(None), self.list(main("children")?)?),
            Form::FailoverWithExptime => {
                let cap = json
                    .optional("failover_exptime", Json::int)?
                    .unwrap_or(DEFAULT_FAILOVER_EXPTIME);
                let mut children = vec![self.one(main("normal")?)?];
                children
                    .extend(json.optional("failover", |rest| self.list(rest))?.unwrap_or_default());
                (Kind::Failover(Some(cap).filter(|&cap| cap > 0)), children)
            }
            Form::WarmUp(warm, cold) => {
                self.notes.add(
                    &json.line,
                    format_args!(
                        "{name} has no equivalent, and keys are read from the servers that get the \
                     writes. To move to new servers while warm, serve the old ones and then edit \
                     the list: the handover finds each key on its old server and moves it"
                    ),
                );
                (Kind::WarmUp, vec![self.one(json.require(warm)?)?, self.one(json.require(cold)?)?])
            }
            Form::Lifetime => {
                let seconds = json.require("exptime")?.int()?;
                (Kind::Lifetime(seconds), vec![self.one(json.require("target")?)?])
            }
            Form::ByCommand => self.by_command(json, name)?,
            Form::ByPrefix => self.by_prefix(json)?,
        };
        Ok(vec![Handle::new(&json.line, kind, children)?])
    }

    /// A pool's members, and a handle for each of its servers.
    fn pool(&mut self, reference: &Json) -> Result<(Json, Handles)> {
        let (name, pool) = self.pools.find(reference, &self.budget)?;
        if !self.servers.contains_key(&name) {
            let (entries, mut handles) = (pool.require("servers")?.list()?, Vec::new());
            if entries.len() > MAX_SERVERS {
                return Err(pool.error(format_args!("a pool has at most {MAX_SERVERS} servers")));
            }
            for entry in entries {
                self.budget.spend(entry.size, &entry.line)?;
                handles.push(match entry.object() {
                    Ok(_) => self.one(entry)?,
                    Err(_) => Handle::new(
                        &entry.line,
                        Kind::Server(self.pools.server(entry, &name, &pool)?),
                        Vec::new(),
                    )?,
                });
            }
            self.servers.insert(name.clone(), handles);
        }
        self.budget.spend(self.servers[&name].len(), &reference.line)?;
        Ok((pool, self.servers[&name].clone()))
    }

    fn pool_route(&mut self, json: &Json, reference: &Json) -> Result<Rc<Handle>> {
        let (pool, servers) = self.pool(reference)?;
        let count = servers.len();
        let kind = self.shard(&hashing::of_pool_route(json, &pool, count, self.notes)?, count)?;
        let route = Handle::new(&json.line, kind, servers)?;
        let Some(shadow) = shadows::first(json, count, self.notes)? else { return Ok(route) };
        let share = shadow.share * shadow.children.len() as f64 / count as f64;
        Handle::new(&shadow.target.line, Kind::Shadow(share), vec![route, self.one(shadow.target)?])
    }

    fn shadowed(&mut self, json: &Json, children: &Json) -> Result<Handles> {
        let mut children = self.list(children)?;
        if let Some(shadow) = shadows::first(json, children.len(), self.notes)? {
            let target = self.one(shadow.target)?;
            for child in &mut children[shadow.children] {
                let pair = vec![child.clone(), target.clone()];
                *child = Handle::new(&shadow.target.line, Kind::Shadow(shadow.share), pair)?;
            }
        }
        Ok(children)
    }

    fn shard(&self, settings: &Json, children: usize) -> Result<Kind> {
        Ok(match hashing::choice(settings, children, self.notes)? {
            Choice::Key(hashing) => Kind::Shard(hashing),
            Choice::Any => Kind::Any,
        })
    }

    fn by_command(&mut self, json: &Json, name: &str) -> Result<(Kind, Handles)> {
        let default = json.get("default_policy");
        let refused = if default.is_none() {
            ", including those that had no policy and so failed"
        } else {
            ""
        };
        self.notes.add(
            &json.line,
            format_args!(
                "{name} has no equivalent: the policies for get, set and delete choose the \
                 servers for all commands{refused}"
            ),
        );
        let (policies, children) = self.policies(json.get("operation_policies"), default)?;
        Ok((Kind::ByCommand(policies), children))
    }

    fn by_prefix(&mut self, json: &Json) -> Result<(Kind, Handles)> {
        let (wildcard, default) = (json.get("wildcard"), json.get("default_policy"));
        if let Some(default) = default {
            let fate = if wildcard.is_some() {
                "is dropped"
            } else {
                "now serves the keys that match no prefix"
            };
            self.notes.add(
                &default.line,
                format_args!("this default_policy, which mcrouter ignores, {fate}"),
            );
        }
        let (policies, children) = self.policies(json.get("policies"), wildcard.or(default))?;
        Ok((Kind::ByPrefix(policies), children))
    }

    fn policies(
        &mut self,
        written: Option<&Json>,
        default: Option<&Json>,
    ) -> Result<(Policies, Handles)> {
        let written = written.map(Json::object).transpose()?.into_iter().flatten();
        let (mut policies, mut children) = (Policies::new(), Vec::new());
        let others = Rc::from("");
        for (word, json) in default.map(|json| (&others, json)).into_iter().chain(written) {
            check_decoded(word).map_err(|cause| json.error(cause))?;
            if !is_prefix(word) {
                self.notes.add(
                    &json.line,
                    format_args!(
                        "the policy for {:?} is dropped: no request can match it",
                        clip(word)
                    ),
                );
                continue;
            }
            policies.insert(word.clone(), children.len());
            children.push(self.one(json)?);
        }
        Ok((policies, children))
    }
}
