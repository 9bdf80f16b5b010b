//! The names that `%name%` can mean at one point of a file.

use std::{cell::OnceCell, collections::HashMap, rc::Rc};

use crate::config::import::mcrouter::json::Json;

#[derive(Default)]
pub(super) struct Scope<'a> {
    outer: Option<&'a Scope<'a>>,
    names: HashMap<Rc<str>, Binding>,
}

/// A value that is expanded when it is first used, since it may use its neighbours.
pub(super) struct Binding {
    pub written: Json,
    pub expanded: OnceCell<Json>,
}

impl Binding {
    pub fn new(written: &Json) -> Self {
        Self { written: written.clone(), expanded: OnceCell::new() }
    }
}

impl<'a> Scope<'a> {
    pub fn within(outer: &'a Self) -> Self {
        Self { outer: Some(outer), names: HashMap::new() }
    }

    pub fn declare(&mut self, name: &Rc<str>, written: &Json) {
        self.names.insert(name.clone(), Binding::new(written));
    }

    /// Names a value that is expanded already.
    pub fn bind(&mut self, name: &Rc<str>, value: Json) {
        self.names.insert(name.clone(), Binding { written: value.clone(), expanded: value.into() });
    }

    /// The innermost binding of `name`, and the scope to expand it in.
    pub fn find(&self, name: &str) -> Option<(&Binding, &Self)> {
        self.names.get(name).map(|binding| (binding, self)).or_else(|| self.outer?.find(name))
    }
}
