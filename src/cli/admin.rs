//! Finds a running proxy's admin port, and asks it for a path.

use std::{
    env,
    error::Error,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
    time::Duration,
};

use bytes::Bytes;
use clap::Args;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Request, StatusCode, client::conn::http1, header};
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
    time::timeout,
};

use super::{Failure, logging::note};
use crate::config::{self, Address};

const USUAL: &str = "127.0.0.1";
const PATIENCE: Duration = Duration::from_secs(5);
const MAX_REPLY: usize = 256 << 20;

type Reply = Result<(StatusCode, Bytes), Box<dyn Error + Send + Sync>>;

#[derive(Args)]
pub(super) struct Target {
    /// The proxy's admin port [default: that of the file in MCRING_CONFIG, else MCRING_ADMIN, else 127.0.0.1:9211]
    #[arg(long, value_name = "ADDR", value_parser = parse)]
    admin: Option<Address>,
}

pub(super) struct Admin(pub Address);

impl Target {
    pub fn find(self) -> Result<Admin, Failure> {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        let file = variable("MCRING_CONFIG");
        let admin = variable("MCRING_ADMIN").map(|value| value.to_string_lossy().into_owned());
        let address = match self.admin {
            Some(address) => address,
            None => configured(file.as_ref().map(Path::new), admin.as_deref())?,
        };
        Ok(Admin(reachable(address)))
    }
}

/// Also takes the address as a browser shows it.
fn parse(text: &str) -> Result<Address, String> {
    Address::parse_admin(text.strip_prefix("http://").map_or(text, |url| url.trim_end_matches('/')))
}

/// Where a proxy that was started with the same variables listens.
fn configured(file: Option<&Path>, variable: Option<&str>) -> Result<Address, Failure> {
    match file.map(|file| (file, config::admin_address(file))) {
        Some((_, Ok(Some(address)))) => return Ok(address),
        Some((file, Ok(None))) => {
            return Err(Failure::Failed(format!(
                "{} opens no admin port; add [admin] with listen = \"127.0.0.1:9211\" and restart",
                file.display()
            )));
        }
        // A proxy outlives a bad edit of its file, and so must its health check.
        Some((_, Err(error))) => note("warning", &error),
        None => {}
    }
    parse(variable.unwrap_or(USUAL))
        .map_err(|cause| Failure::Usage(format!("MCRING_ADMIN: {cause}")))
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
            let reply = runtime.block_on(async { timeout(PATIENCE, self.ask(path)).await });
            // A name look-up that hangs cannot be cancelled.
            runtime.shutdown_background();
            reply.map_err(|_| format!("timed out after {} s", PATIENCE.as_secs()))?
        };
        ask().map_err(|cause| {
            Failure::Failed(format!(
                "no answer from {}: {cause}; is mcring running, with its admin port there?",
                self.0
            ))
        })
    }

    /// For an answer that no admin port gives.
    pub fn stranger(&self) -> Failure {
        Failure::Failed(format!(
            "{} does not answer as the admin port of this mcring would",
            self.0
        ))
    }

    async fn ask(&self, path: &str) -> Reply {
        match &self.0 {
            Address::Tcp { host, port } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                exchange(stream, &self.0.to_string(), path).await
            }
            Address::Unix(file) => {
                exchange(UnixStream::connect(file).await?, "localhost", path).await
            }
        }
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
