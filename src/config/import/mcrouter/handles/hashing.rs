//! How a `PoolRoute` or a `HashRoute` chooses among its children.

use crate::config::{
    error::{Result, clip},
    import::mcrouter::{
        json::{Json, Members},
        notes::Notes,
    },
    text::check_decoded,
};

/// What mcrouter fills a short list of weights with.
const MISSING_WEIGHT: f64 = 0.5;
const MAX_SALT: usize = 255;
/// The placement for mcrouter's default function, and the only one that takes weights.
pub(crate) const CH3: &str = "mcrouter-ch3";

/// One of the functions that mcring has a placement for.
#[derive(Clone, PartialEq)]
pub(crate) struct Hashing {
    pub placement: &'static str,
    pub salt: String,
    /// One for each child, or none if all are 1.
    pub weights: Vec<f64>,
}

pub(super) enum Choice {
    /// By the key. With `None`, in a way that mcring cannot repeat.
    Key(Option<Hashing>),
    /// By the host or the load, whatever the key.
    Any,
}

/// The settings of a `PoolRoute`, in the form that a `HashRoute` has them.
pub(super) fn of_pool_route(
    route: &Json,
    pool: &Json,
    servers: usize,
    notes: &Notes,
) -> Result<Json> {
    let mut settings = Members::new();
    match pool.get("weights") {
        Some(weights) if weights.list().is_ok_and(|weights| weights.len() == servers) => {
            settings.insert("hash_func".into(), weights.with("WeightedCh3")?);
            settings.insert("weights".into(), weights.clone());
        }
        Some(weights) => notes.add(
            &weights.line,
            "these weights are dropped: mcrouter ignores them unless each server has one",
        ),
        None => {}
    }
    match route.get("hash") {
        Some(function) if function.text().is_ok() => {
            drop(settings.insert("hash_func".into(), function.clone()))
        }
        Some(hash) => {
            notes.unread(hash, "the hash", "hash_func salt weights");
            settings.extend(hash.object()?.clone());
        }
        None => {}
    }
    route.with(settings)
}

pub(super) fn choice(settings: &Json, children: usize, notes: &Notes) -> Result<Choice> {
    let function = settings.optional("hash_func", Json::text)?.map_or("Ch3", |name| name);
    let placement = match function {
        "Ch3" | "WeightedCh3" => CH3,
        "Crc32" => "mcrouter-crc32",
        "Latest" | "LoadBalancer" => return Ok(Choice::Any),
        "ConstShard" | "Rendezvous" | "WeightedRendezvous" | "WeightedCh3Rv" => {
            notes.add(
                &settings.line,
                format_args!(
                    "mcring has no {function} hash, so the default ring places these keys \
                     and the cache starts cold; flush the servers when you switch"
                ),
            );
            return Ok(Choice::Key(None));
        }
        _ => {
            return Err(settings.require("hash_func")?.error(format_args!(
                "unknown hash function {:?}; expected Ch3, WeightedCh3 or Crc32",
                clip(function)
            )));
        }
    };
    let mut weights = Vec::new();
    if function == "WeightedCh3" {
        let written = settings.require("weights")?.list()?.iter().take(children);
        weights = written.map(Json::fraction).collect::<Result<_>>()?;
        weights.resize(children, MISSING_WEIGHT);
    } else if let Some(weights) = settings.get("weights") {
        notes.add(
            &weights.line,
            format_args!("these weights are dropped: mcrouter's {function} ignores them too"),
        );
    }
    if weights.iter().all(|&weight| weight == 1.0) {
        weights.clear();
    }
    let salt = settings.optional("salt", |salt| match &**salt.text()? {
        text if text.len() > MAX_SALT => {
            Err(salt.error(format_args!("this salt is longer than the limit of {MAX_SALT} bytes")))
        }
        text => check_decoded(text).map_err(|cause| salt.error(cause)),
    })?;
    Ok(Choice::Key(Some(Hashing { placement, salt: salt.unwrap_or_default().into(), weights })))
}
