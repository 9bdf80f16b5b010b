//! Walks a file and replaces each use of a macro. Every step is paid for, and the nesting is bounded.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    path::{Path, PathBuf},
    rc::Rc,
};

use super::{
    definitions::{self, Definition},
    functions, imports,
    loops::Loop,
    scope::{Binding, Scope},
    strings::{self, Piece},
};
use crate::config::{
    error::{Result, clip},
    import::mcrouter::{
        budget::Budget,
        json::{BYTES_PER_VALUE, Json, Line, Members, Value},
        notes::Notes,
        syntax,
    },
    text,
};

const MAX_STEPS: usize = 600_000;
const MAX_NESTING: usize = 150;
const MACRO_TYPES: &str = "a macro's type is \"macroDef\" or \"constDef\"";

struct Expander<'a> {
    origin: &'a Path,
    notes: &'a Notes,
    budget: Budget,
    nesting: Cell<usize>,
    macros: HashMap<Rc<str>, Definition>,
    constants: HashMap<Rc<str>, Binding>,
    imported: RefCell<HashMap<PathBuf, Json>>,
    /// Where an object was turned into a list that nothing sorted.
    unsorted: RefCell<Vec<Line>>,
}

/// `constants` are those that mcrouter takes from its flags.
pub(crate) fn expand(file: &Json, constants: &[(&str, &str)], notes: &Notes) -> Result<Json> {
    let mut expander = Expander {
        origin: &file.line.file,
        notes,
        budget: Budget::new(
            MAX_STEPS,
            "the macros expand without bound here, or too far to import",
        ),
        nesting: Cell::new(0),
        macros: HashMap::new(),
        constants: HashMap::new(),
        imported: RefCell::default(),
        unsorted: RefCell::default(),
    };
    for &(name, value) in constants {
        expander.constants.insert(name.into(), Binding::new(&file.with(value)?));
    }
    let mut members = file.object()?.clone();
    if let Some(macros) = members.remove("macros") {
        expander.define(&macros)?;
    }
    let expanded = expander.expand(&file.with(members)?, &Scope::default())?;
    for line in expander.unsorted.take() {
        notes.add(
            &line,
            "this object's members are listed by name, and mcrouter's order may differ; \
             if keys are hashed over the list, compare the servers' order",
        );
    }
    Ok(expanded)
}

impl Expander<'_> {
    /// Each item of a list may use the definitions before it.
    fn define(&mut self, macros: &Json) -> Result<()> {
        if let Value::List(parts) = &macros.value {
            return parts.iter().try_for_each(|part| self.define(part));
        }
        // One with a mistyped type would be expanded as a value, and the error would be about its result.
        let written = macros.object().into_iter().flat_map(Members::values);
        for kind in written.filter_map(|json| json.get("result").and(json.get("type"))) {
            if !matches!(&**kind.text()?, "macroDef" | "constDef" | "define") {
                return Err(kind.error(MACRO_TYPES));
            }
        }
        let macros = self.expand(macros, &Scope::default())?;
        self.budget.spend(macros.size, &macros.line)?;
        let parts = macros.list().unwrap_or(std::slice::from_ref(&macros));
        for (name, json) in
            parts.iter().map(Json::object).collect::<Result<Vec<_>>>()?.into_iter().flatten()
        {
            match &**json.require("type")?.text()? {
                "macroDef" => drop(self.macros.insert(name.clone(), Definition::new(json)?)),
                "constDef" => {
                    drop(self.constants.insert(name.clone(), Binding::new(json.require("result")?)))
                }
                _ => return Err(json.error(MACRO_TYPES)),
            }
        }
        Ok(())
    }

    fn expand(&self, json: &Json, scope: &Scope<'_>) -> Result<Json> {
        if self.nesting.get() == MAX_NESTING {
            return Err(json.error(format_args!(
                "macros nest more than {MAX_NESTING} deep here; look for a macro, a \
                     constant or an import that uses itself"
            )));
        }
        self.budget.spend(1, &json.line)?;
        self.nesting.update(|nesting| nesting + 1);
        let expanded = match &json.value {
            Value::Text(text) => self.text(json, text, scope),
            Value::List(items) => {
                let items = items.iter().map(|item| self.expand(item, scope));
                items.collect::<Result<Vec<_>>>().and_then(|items| json.with(items))
            }
            Value::Object(members) => self.object(json, members, scope),
            _ => Ok(json.clone()),
        };
        self.nesting.update(|nesting| nesting - 1);
        // A long string costs little to pass on, but its user will hash or compare it.
        let expanded = expanded?;
        self.budget.spend(expanded.text().map_or(0, |_| expanded.size - 1), &json.line)?;
        Ok(expanded)
    }

    fn text(&self, json: &Json, text: &str, scope: &Scope<'_>) -> Result<Json> {
        if !text.contains(['@', '%', '\\']) {
            return Ok(json.clone());
        }
        self.budget.spend(text.len() / 4, &json.line)?;
        if let Some(call) = text.strip_prefix('@') {
            let (name, listed) = strings::call(call).map_err(|cause| json.error(cause))?;
            let listed =
                listed.into_iter().map(|text| json.with(text)).collect::<Result<Vec<_>>>()?;
            return self.call(json, self.expand(&json.with(name)?, scope)?.text()?, &listed, scope);
        }
        let mut joined = String::new();
        let pieces = strings::pieces(text).map_err(|cause| json.error(cause))?;
        for piece in &pieces {
            match piece {
                Piece::Plain(plain) => joined += plain,
                Piece::Name(name) => {
                    let value = self.look_up(json, name, scope)?;
                    if pieces.len() == 1 {
                        return Ok(value);
                    }
                    self.budget.spend(value.size, &json.line)?;
                    joined += functions::apply(json, "str", &[value])?.text()?;
                }
            }
        }
        json.with(joined.as_str())
    }

    fn look_up(&self, json: &Json, name: &str, scope: &Scope<'_>) -> Result<Json> {
        let top = Scope::default();
        let found = scope.find(name).or_else(|| Some((self.constants.get(name)?, &top)));
        let Some((binding, scope)) = found else {
            return Err(json.error(format_args!(
                "no constant or parameter is called {:?}; if a template or one of \
                     mcrouter's flags fills it in, write its value here",
                clip(name)
            )));
        };
        if let Some(value) = binding.expanded.get() {
            return Ok(value.clone());
        }
        let value = self.expand(&binding.written, scope)?;
        Ok(binding.expanded.get_or_init(|| value).clone())
    }

    fn object(&self, json: &Json, members: &Members, outer: &Scope<'_>) -> Result<Json> {
        let mut scope = Scope::within(outer);
        if let Some(variables) = json.get("vars") {
            self.budget.spend(variables.size, &json.line)?;
            variables.object()?.iter().for_each(|(name, value)| scope.declare(name, value));
        }
        let kind = json.optional("type", |kind| self.expand(kind, &scope))?;
        match kind.as_ref().and_then(|kind| kind.text().ok()).map(|kind| &**kind) {
            Some("macroDef" | "constDef") => return Ok(json.clone()),
            Some(name @ ("foreach" | "transform" | "process")) => {
                return self.repeat(json, name, &scope);
            }
            Some(name)
                if self.macros.contains_key(name) || functions::parameters(name).is_some() =>
            {
                return self.call(json, name, &[], &scope);
            }
            _ => {}
        }
        let mut expanded = Members::new();
        for (key, value) in members.iter().filter(|(key, _)| &***key != "vars") {
            let key = self.expand(&value.with(Value::Text(key.clone()))?, &scope)?;
            expanded.insert(key.text()?.clone(), self.expand(value, &scope)?);
        }
        json.with(expanded)
    }

    fn repeat(&self, call: &Json, name: &str, scope: &Scope<'_>) -> Result<Json> {
        let expand = |json: &Json, scope: &Scope<'_>| {
            let expanded = self.expand(json, scope)?;
            self.budget.spend(expanded.size, &json.line).map(|()| expanded)
        };
        let whole = self
            .expand(call.require(if name == "foreach" { "from" } else { "dictionary" })?, scope)?;
        self.budget.spend(whole.size, &call.line)?;
        let repeated = Loop { call, scope, expand: &expand };
        let result = match name {
            "foreach" => repeated.foreach(&whole),
            "transform" => repeated.transform(&whole),
            _ => repeated.process(&whole),
        }?;
        self.budget.spend(result.size, &call.line)?;
        self.watch_order(call, &whole, &result);
        Ok(result)
    }

    fn call(&self, call: &Json, name: &str, listed: &[Json], scope: &Scope<'_>) -> Result<Json> {
        if let Some(Definition { parameters, result }) = self.macros.get(name) {
            let mut inner = Scope::default();
            let arguments = definitions::arguments(call, name, parameters, listed)?;
            for (parameter, argument) in parameters.iter().zip(arguments) {
                self.budget.spend(1 + parameter.name.len() / BYTES_PER_VALUE, &call.line)?;
                let argument =
                    argument.map(|argument| self.expand(&argument, scope)).transpose()?;
                if let Some(value) = argument.or_else(|| parameter.default.clone()) {
                    inner.bind(&parameter.name, value);
                }
            }
            return self.expand(result, &inner);
        }
        let Some(parameters) = functions::parameters(name) else {
            return Err(call.error(format_args!(
                "macro {:?} is not defined, nor a built-in one that mcring knows; write \
                     its result here",
                clip(name)
            )));
        };
        let arguments =
            definitions::arguments(call, name, &definitions::built_in(parameters), listed)?;
        self.built_in(call, name, &Vec::from_iter(arguments.into_iter().flatten()), scope)
    }

    fn built_in(
        &self,
        call: &Json,
        name: &str,
        arguments: &[Json],
        scope: &Scope<'_>,
    ) -> Result<Json> {
        let expand = |argument: &Json| self.expand(argument, scope);
        match (name, arguments) {
            ("if", [condition, yes, no]) => {
                expand(if expand(condition)?.boolean()? { yes } else { no })
            }
            ("and", [a, b]) => call.with(expand(a)?.boolean()? && expand(b)?.boolean()?),
            ("or", [a, b]) => call.with(expand(a)?.boolean()? || expand(b)?.boolean()?),
            ("defined", [name]) => {
                let name = expand(name)?.text()?.clone();
                call.with(scope.find(&name).is_some() || self.constants.contains_key(&name))
            }
            ("select", [whole, key, default @ ..]) => {
                match (functions::select(&expand(whole)?, &expand(key)?)?, default) {
                    (Some(item), _) => Ok(item.clone()),
                    (None, [default]) => expand(default),
                    (None, _) => Err(call.error("@select finds no such item, and has no default")),
                }
            }
            ("import", [path, default @ ..]) => {
                match (self.import(call, expand(path)?.text()?)?, default) {
                    (Some(imported), _) => Ok(imported),
                    (None, [default]) => {
                        self.notes.add(
                            &call.line,
                            "the imported file is not in this file's folder, so its default \
                             is used",
                        );
                        expand(default)
                    }
                    (None, _) => {
                        Err(call
                            .error("the imported file is missing; copy it into this file's folder"))
                    }
                }
            }
            _ => {
                let unsorted = self.unsorted.borrow().len();
                let arguments = arguments.iter().map(expand).collect::<Result<Vec<_>>>()?;
                if name != "size" {
                    self.budget
                        .spend(arguments.iter().map(|argument| argument.size).sum(), &call.line)?;
                }
                let result = functions::apply(call, name, &arguments)?;
                self.budget.spend(result.size, &call.line)?;
                match (name, &arguments[..]) {
                    ("sort" | "size", _) => self.unsorted.borrow_mut().truncate(unsorted),
                    ("keys" | "values", [object]) => self.watch_order(call, object, &result),
                    _ => {}
                }
                Ok(result)
            }
        }
    }

    /// mcrouter keeps an object in a hash table, so the order of a list that is made from one cannot be known.
    fn watch_order(&self, call: &Json, source: &Json, result: &Json) {
        if source.object().is_ok_and(|members| members.len() > 1) && result.list().is_ok() {
            self.unsorted.borrow_mut().push(call.line.clone());
        }
    }

    fn import(&self, call: &Json, name: &str) -> Result<Option<Json>> {
        const COST_OF_A_LOOK_UP: usize = 100;
        self.budget.spend(COST_OF_A_LOOK_UP, &call.line)?;
        let refused = |cause| call.error(format_args!("cannot import {:?}: {cause}", clip(name)));
        let Some(path) = imports::locate(self.origin, name).map_err(refused)? else {
            return Ok(None);
        };
        if let Some(imported) = self.imported.borrow().get(&path) {
            return Ok(Some(imported.clone()));
        }
        let bytes = text::read_limited(&path).map_err(refused)?;
        self.budget.spend(bytes.len() / 8, &call.line)?;
        let json = syntax::parse(&text::decode(&bytes, &path)?, &path, self.notes)?;
        let imported = self.expand(&json, &Scope::default())?;
        self.imported.borrow_mut().insert(path, imported.clone());
        Ok(Some(imported))
    }
}
