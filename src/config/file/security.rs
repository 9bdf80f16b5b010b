//! The TLS and authentication tables.
//!
//! No error here quotes a value: a password is easily typed where its file or variable belongs.

use std::{env, os::unix::ffi::OsStringExt};

use super::value::Value;
use crate::config::{
    Credentials, Discovery, ListenerTls, Query, ServerTls,
    error::Result,
    settings::{Secret, is_host_name},
    text::read_limited,
};

const MAX_PASSWORD: usize = 1024;

pub(super) fn listener_tls(value: Value<'_>) -> Result<ListenerTls> {
    let table = value.table(&["cert", "key", "client_ca"])?;
    Ok(ListenerTls {
        cert: table.require("cert", "\"cert.pem\"").and_then(pem_path)?,
        key: table.require("key", "\"key.pem\"").and_then(pem_path)?,
        client_ca: table.optional("client_ca", pem_path)?,
    })
}

pub(super) fn server_tls(value: Value<'_>, discovery: Option<&Discovery>) -> Result<ServerTls> {
    let table = value.table(&["ca", "cert", "key", "server_name", "verify"])?;
    let identity = match (table.optional("cert", pem_path)?, table.optional("key", pem_path)?) {
        (Some(cert), Some(key)) => Some((cert, key)),
        (None, None) => None,
        _ => return Err(value.error("cert and key go together; give both or neither")),
    };
    let server_name = |value: Value<'_>| match value.string()? {
        name if is_host_name(name) || name.parse::<std::net::IpAddr>().is_ok() => {
            Ok(name.to_owned())
        }
        _ => Err(value.error("expected the name on the servers' certificates, with no port")),
    };
    let ca = table.optional("ca", pem_path)?;
    let server_name = table.optional("server_name", server_name)?;
    let verify = table.optional("verify", Value::boolean)?.unwrap_or(true);
    let server_name = match (server_name, &certificate_names(discovery)[..]) {
        (Some(name), _) => Some(name),
        (None, [name]) => name.map(str::to_owned),
        (None, [_, _, ..]) if verify => {
            return Err(value.error(
                "servers that are found by their addresses have no name of their own, and the sources \
                 of discovery share none; set server_name to a name that every certificate bears, or use srv",
            ));
        }
        (None, _) => None,
    };
    Ok(ServerTls { ca, identity, server_name, verify })
}

/// The name that each source's servers would bear on their certificates, without repeats in a row. A server that is
/// found by its address has only the name that was looked up. `None` stands for SRV targets and a cluster's nodes,
/// which each have a name of their own.
fn certificate_names(discovery: Option<&Discovery>) -> Vec<Option<&str>> {
    let names = discovery.into_iter().flat_map(Discovery::queries).map(|query| match query {
        Query::Addresses { host, .. } => Some(host.as_str()),
        Query::Srv(_) | Query::Cluster { .. } => None,
    });
    let mut names: Vec<_> = names.collect();
    names.dedup();
    names
}

pub(super) fn credentials(value: Value<'_>) -> Result<Credentials> {
    let table = value.table(&["username", "password_file", "password_env"])?;
    let username = table.require("username", "\"app\"")?;
    // memcached's text login is the user name, a space and the password.
    if username
        .string()?
        .contains(|character: char| character.is_whitespace() || character.is_control())
    {
        return Err(username.error("a user name cannot hold spaces or control characters"));
    }
    let (source, bytes) = match (table.get("password_file"), table.get("password_env")) {
        (Some(file), None) => {
            (file, read_limited(&file.path()?).map_err(|cause| file.error(cause))?)
        }
        (None, Some(variable)) => {
            let unset = || {
                variable
                    .error("that variable is not set; give the name of one that holds the password")
            };
            (variable, env::var_os(variable.string()?).ok_or_else(unset)?.into_vec())
        }
        _ => return Err(value.error("give exactly one of password_file and password_env")),
    };
    let password = password(&bytes).map_err(|cause| source.error(cause))?;
    Ok(Credentials { username: username.string()?.to_owned(), password })
}

pub(super) fn server_credentials(value: Value<'_>) -> Result<Credentials> {
    let credentials = credentials(value)?;
    match credentials.password.expose().contains(&b' ') {
        true => {
            Err(value.error("memcached cannot match a password that holds a space; choose another"))
        }
        false => Ok(credentials),
    }
}

/// A key pasted in place of its path would be printed by the first error that names the file.
fn pem_path(value: Value<'_>) -> Result<std::path::PathBuf> {
    match value.string()?.contains("-----BEGIN") {
        true => Err(value.error("expected the path of a PEM file, not its contents")),
        false => value.path(),
    }
}

fn password(bytes: &[u8]) -> std::result::Result<Secret, String> {
    let mut password = bytes.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(bytes);
    while let [rest @ .., b'\r' | b'\n'] = password {
        password = rest;
    }
    match password.len() {
        0 => Err("the password is empty".into()),
        1..=MAX_PASSWORD if !password.iter().any(u8::is_ascii_control) => Ok(Secret::new(password)),
        _ => Err(format!(
            "the password must be one line of UTF-8 or ASCII text, of at most {MAX_PASSWORD} bytes"
        )),
    }
}
