//! A macro's parameters, and how the arguments of a call are matched to them.

use std::rc::Rc;

use crate::config::{
    error::{Result, clip},
    import::mcrouter::json::Json,
};

pub(super) struct Parameter {
    pub name: Rc<str>,
    pub default: Option<Json>,
    is_optional: bool,
}

/// What a `macroDef` says.
pub(super) struct Definition {
    pub parameters: Vec<Parameter>,
    pub result: Json,
}

impl Definition {
    pub fn new(json: &Json) -> Result<Self> {
        let parameter = |json: &Json| {
            let name = json.get("name").unwrap_or(json).text()?.clone();
            let default = json.get("default").cloned();
            let is_optional =
                default.is_some() || json.optional("optional", Json::boolean)? == Some(true);
            Ok(Parameter { name, default, is_optional })
        };
        let parameters = json.optional("params", Json::list)?.unwrap_or_default();
        Ok(Self {
            parameters: parameters.iter().map(parameter).collect::<Result<_>>()?,
            result: json.require("result")?.clone(),
        })
    }
}

/// Reads the names of a built-in macro's parameters, of which those after `?` are optional.
pub(super) fn built_in(names: &str) -> Vec<Parameter> {
    let (required, optional) = names.split_once('?').unwrap_or((names, ""));
    let read = |names: &str, is_optional| -> Vec<_> {
        let parameter = |name: &str| Parameter { name: name.into(), default: None, is_optional };
        names.split_whitespace().map(parameter).collect()
    };
    read(required, false).into_iter().chain(read(optional, true)).collect()
}

/// The argument for each parameter: from those `listed` in a string, or else from the members of `call`.
pub(super) fn arguments(
    call: &Json,
    name: &str,
    parameters: &[Parameter],
    listed: &[Json],
) -> Result<Vec<Option<Json>>> {
    let name = clip(name);
    if listed.len() > parameters.len() {
        return Err(call.error(format_args!("macro {name:?} is given too many arguments")));
    }
    let argument = |(index, parameter): (usize, &Parameter)| match listed
        .get(index)
        .or_else(|| call.get(&parameter.name))
    {
        None if !parameter.is_optional => Err(call.error(format_args!(
            "macro {name:?} needs an argument for {:?}",
            clip(&parameter.name)
        ))),
        argument => Ok(argument.cloned()),
    };
    parameters.iter().enumerate().map(argument).collect()
}
