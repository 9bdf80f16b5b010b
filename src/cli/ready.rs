//! `mcring ready`: a readiness probe for images that have no shell and no HTTP client.

use std::io::{self, Write};

use clap::Args;
use hyper::StatusCode;

use super::{Failure, admin::Target};

#[derive(Args)]
#[command(after_help = "Example:\n  mcring ready --admin 127.0.0.1:9211")]
pub(super) struct Ready {
    #[command(flatten)]
    target: Target,
}

impl Ready {
    pub fn run(self) -> Result<(), Failure> {
        let admin = self.target.find()?;
        let (status, body) = admin.get("/readyz")?;
        let said = body.trim_ascii();
        match status {
            StatusCode::OK if said == b"ready" => Ok(writeln!(io::stdout(), "ready")?),
            StatusCode::SERVICE_UNAVAILABLE => {
                let cause = said.get(..80).unwrap_or(said).escape_ascii();
                Err(Failure::Failed(format!("not ready: {cause}")))
            }
            _ => Err(admin.stranger()),
        }
    }
}
