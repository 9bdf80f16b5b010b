//! Finds a running proxy's admin port, and asks it for a path.

use std::{
    env,
    error::Error,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::{Path, PathBuf},
    time::Duration,
};

use bytes::Bytes;
use clap::Args;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Request, StatusCode, client::conn::http1, header};
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    time::timeout,
};

use super::{Failure, input::Input, logging::note};
use crate::{
    admin::{locator, status::printable},
    config::{self, Address},
    net::Resolver,
};

const USUAL: &str = "127.0.0.1";
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_REPLY: usize = 256 << 20;

type Reply = Result<(StatusCode, Bytes), Box<dyn Error + Send + Sync>>;

#[derive(Args)]
pub(super) struct Target {
    /// The proxy's admin port [default: that of the file in --config or MCRING_CONFIG, else MCRING_ADMIN, else 127.0.0.1:9211]
    #[arg(long, value_name = "ADDR", value_parser = parse)]
    admin: Option<Address>,
    /// The proxy's file, by which its admin port is found
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,
}

pub(super) struct Admin {
    pub address: Address,
    /// How long an answer may take.
    pub patience: Duration,
}

/// A report, and the JSON that it came as.
pub(super) struct Fetched<T> {
    pub report: T,
    body: Bytes,
}

impl Target {
    pub fn find(&self) -> Result<Admin, Failure> {
        self.find_with(None)
    }

    /// For a command that has `read` the file in `--config` already, since a pipe can be read only once.
    pub fn find_with(&self, read: Option<&Input>) -> Result<Admin, Failure> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let admin = variable("MCRING_ADMIN").map(|value| value.to_string_lossy().into_owned());
        let address = match (&self.admin, &self.config, variable("MCRING_CONFIG")) {
            (Some(address), ..) => address.clone(),
            // Whoever names a file means that proxy, and no other that happens to have the usual port.
            (None, Some(file), _) => of_file(file, read)?,
            (None, None, file) => configured(file.as_ref().map(Path::new), admin.as_deref())?,
        };
        Ok(Admin { address: reachable(address), patience: PATIENCE })
    }
}

/// Also takes the address as a browser shows it.
fn parse(text: &str) -> Result<Address, String> {
    Address::parse_admin(text.strip_prefix("http://").map_or(text, |url| url.trim_end_matches('/')))
}

/// Where a proxy that was started with the same variables listens.
fn configured(file: Option<&Path>, variable: Option<&str>) -> Result<Address, Failure> {
    match file.map(|file| of_file(file, None)) {
        Some(Err(Failure::Config(error))) => note("warning", &error),
        Some(found) => return found,
        None => {}
    }
    parse(variable.unwrap_or(USUAL))
        .map_err(|cause| Failure::Usage(format!("MCRING_ADMIN: {cause}")))
}

/// A proxy outlives a bad edit of its file, and so must its health check. So the proxy is believed before the file.
fn of_file(file: &Path, read: Option<&Input>) -> Result<Address, Failure> {
    if let Some(address) = locator::ask(file) {
        return Ok(address);
    }
    let Input { bytes, origin } = match read {
        Some(input) => input,
        None => &Input::read(file)?,
    };
    config::admin_address(bytes, origin)?.ok_or_else(|| {
        Failure::Failed(format!(
            "{} opens no admin port; add [admin] with listen = \"127.0.0.1:9211\" and restart",
            file.display()
        ))
    })
}

/// Loopback in place of "every interface".
fn reachable(mut address: Address) -> Address {
    if let Address::Tcp { host, .. } = &mut address {
        match host.parse() {
            Ok(IpAddr::V4(Ipv4Addr::UNSPECIFIED)) => *host = Ipv4Addr::LOCALHOST.to_string(),
            Ok(IpAddr::V6(Ipv6Addr::UNSPECIFIED)) => *host = Ipv6Addr::LOCALHOST.to_string(),
            _ => {}
        }
    }
    address
}

impl Admin {
    pub fn get(&self, path: &str) -> Result<(StatusCode, Bytes), Failure> {
        let ask = || -> Reply {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let reply = runtime.block_on(async { timeout(self.patience, self.ask(path)).await });
            // A name look-up that hangs cannot be cancelled.
            runtime.shutdown_background();
            reply.map_err(|_| format!("timed out after {} s", self.patience.as_secs()))?
        };
        ask().map_err(|cause| {
            Failure::Failed(format!(
                "no answer from {}: {cause}; is mcring running, with its admin port there?",
                self.address
            ))
        })
    }

    /// For an answer that no admin port gives.
    pub fn stranger(&self) -> Failure {
        Failure::Failed(format!(
            "{} does not answer as the admin port of this mcring would",
            self.address
        ))
    }

    pub fn too_old(&self) -> Failure {
        Failure::Failed(format!(
            "{} is an older mcring that cannot tell that, or is no mcring",
            self.address
        ))
    }

    /// Asks for one of the JSON reports.
    pub fn fetch<T: DeserializeOwned>(&self, path: &str) -> Result<Fetched<T>, Failure> {
        match self.get(path)? {
            (StatusCode::OK, body) => Ok(Fetched {
                report: serde_json::from_slice(&body).map_err(|_| self.stranger())?,
                body,
            }),
            (StatusCode::BAD_REQUEST, cause) => {
                Err(Failure::Usage(printable(String::from_utf8_lossy(&cause).trim())))
            }
            (StatusCode::NOT_FOUND, _) if path != "/status.json" => Err(self.too_old()),
            _ => Err(self.stranger()),
        }
    }

    async fn ask(&self, path: &str) -> Reply {
        match &self.address {
            Address::Tcp { host, port } => {
                // The C library's resolver loads the host's plug-ins, which crash a static program.
                let found = Resolver::new(Vec::new()).addresses(host, *port).await?.found;
                let stream = TcpStream::connect(&found[..]).await?;
                exchange(stream, &self.address.to_string(), path).await
            }
            Address::Unix(file) => {
                exchange(UnixStream::connect(file).await?, "localhost", path).await
            }
        }
    }
}

impl<T> Fetched<T> {
    /// One line, with the fields that this release does not know too.
    pub fn json(&self) -> String {
        format!("{}\n", String::from_utf8_lossy(self.body.trim_ascii()))
    }
}

async fn exchange(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    host: &str,
    path: &str,
) -> Reply {
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let request = Request::get(path).header(header::HOST, host).body(Empty::<Bytes>::new())?;
    let (head, body) = sender.send_request(request).await?.into_parts();
    Ok((head.status, Limited::new(body, MAX_REPLY).collect().await?.to_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_are_found_as_the_proxy_would_open_them() {
        let found = |variable| reachable(configured(None, variable).unwrap()).to_string();
        assert_eq!(found(None), "127.0.0.1:9211");
        assert_eq!(found(Some("0.0.0.0:1")), "127.0.0.1:1");
        assert_eq!(found(Some("[::]")), "[::1]:9211");
        assert_eq!(found(Some("http://proxy.example:2/")), "proxy.example:2");
    }
}
