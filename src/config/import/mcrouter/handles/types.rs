//! mcrouter's types of handle: how each is read, and what is lost with it.

use crate::config::{ConfigError, error::clip, import::mcrouter::json::Json};

#[derive(Clone, Copy)]
pub(super) enum Form {
    Pool,
    PoolRoute,
    SaltedFailover,
    Hash,
    All,
    Any,
    Failover,
    FailoverWithExptime,
    /// The members that hold the child that is warm, and the one that is written to.
    WarmUp(&'static str, &'static str),
    ByCommand,
    ByPrefix,
    Lifetime,
    Shadow,
    Nothing,
    /// It is replaced by the handle in this member, with this consequence.
    Wrapper(&'static str, &'static str),
    Unsupported,
}

const FAILOVER_EXPTIME: &str = "normal failover failover_exptime";
const BY_COMMAND: &str = "operation_policies default_policy";

/// Each type, its form, and the members that are read besides `type` and `name`.
const TYPES: &[(&str, Form, &str)] = &[
    ("Pool", Form::Pool, ""),
    ("PoolRoute", Form::PoolRoute, "pool hash shadows"),
    ("SaltedFailoverRoute", Form::SaltedFailover, "pool hash shadows"),
    ("HashRoute", Form::Hash, "children hash_func salt weights"),
    ("AllSyncRoute", Form::All, "children"),
    ("AllFastestRoute", Form::All, "children"),
    ("AllInitialRoute", Form::All, "children"),
    ("AllAsyncRoute", Form::All, "children"),
    ("AllMajorityRoute", Form::All, "children"),
    ("LatestRoute", Form::Any, "children"),
    ("RandomRoute", Form::Any, "children"),
    ("HostIdRoute", Form::Any, "children"),
    ("LoadBalancerRoute", Form::Any, "children"),
    ("OriginalClientHashRoute", Form::Any, "children"),
    ("FailoverRoute", Form::Failover, "children"),
    ("MissFailoverRoute", Form::Failover, "children"),
    ("FailoverWithExptimeRoute", Form::FailoverWithExptime, FAILOVER_EXPTIME),
    ("WarmUpRoute", Form::WarmUp("warm", "cold"), "warm cold"),
    ("L1L2CacheRoute", Form::WarmUp("l2", "l1"), "l1 l2"),
    ("OperationSelectorRoute", Form::ByCommand, BY_COMMAND),
    ("PrefixPolicyRoute", Form::ByCommand, BY_COMMAND),
    ("PrefixSelectorRoute", Form::ByPrefix, "policies wildcard default_policy"),
    ("ModifyExptimeRoute", Form::Lifetime, "target exptime action"),
    ("ShadowRoute", Form::Shadow, "children shadows"),
    ("NullRoute", Form::Nothing, ""),
    ("DevNullRoute", Form::Nothing, ""),
    ("ErrorRoute", Form::Nothing, ""),
    (
        "MigrateRoute",
        Form::Wrapper("to", "the move counts as finished, and only \"to\" is used"),
        "",
    ),
    ("StagingRoute", Form::Wrapper("warm", "only \"warm\" is used"), ""),
    ("LoggingRoute", Form::Wrapper("target", "requests are not logged"), ""),
    ("RateLimitRoute", Form::Wrapper("target", "rates are not limited"), ""),
    (
        "AsynclogRoute",
        Form::Wrapper("target", "missed deletes are kept as hints on the servers"),
        "",
    ),
    ("LatencyInjectionRoute", Form::Wrapper("child", "requests are not delayed"), ""),
    ("BlackholeRoute", Form::Wrapper("default", "no request is discarded"), ""),
    (
        "KeySplitRoute",
        Form::Wrapper("destination", "each key is kept once, under its own name"),
        "",
    ),
    (
        "ModifyKeyRoute",
        Form::Wrapper(
            "target",
            "keys are stored as clients send them, so those that mcrouter renamed will miss",
        ),
        "",
    ),
    ("BigValueRoute", Form::Unsupported, ""),
    ("CarbonLookasideRoute", Form::Unsupported, ""),
    ("DistributionRoute", Form::Unsupported, ""),
    ("HashStopAllowListRoute", Form::Unsupported, ""),
    ("KeyParseRoute", Form::Unsupported, ""),
    ("L1L2SizeSplitRoute", Form::Unsupported, ""),
    ("RoutingGroupRoute", Form::Unsupported, ""),
    ("SRRoute", Form::Unsupported, ""),
];

pub(super) fn find(name: &str, json: &Json) -> Result<(Form, &'static str), ConfigError> {
    if let Some(&(_, form, members)) = TYPES.iter().find(|(known, ..)| *known == name) {
        return Ok((form, members));
    }
    let plain = |name: &str| clip(name).to_lowercase().replace("route", "");
    let distance = |known: &str| strsim::osa_distance(&plain(name), &plain(known));
    let advice =
        match TYPES.iter().rev().map(|(known, ..)| known).min_by_key(|known| distance(known)) {
            Some(known) if distance(known) <= known.len() / 5 => format!("did you mean {known:?}?"),
            _ => "write one of mcrouter's types, or add it to \"named_handles\"".into(),
        };
    Err(json.error(format_args!("unknown handle {:?}; {advice}", clip(name))))
}
