//! Converts twemproxy's YAML into commented TOML that puts every key on the same server.
//!
//! Whatever is dropped or behaves differently is reported, never passed over.

mod pool;
mod writer;
mod yaml;

use std::path::Path;

use self::{pool::Pool, writer::Writer};
use super::imported::Imported;
use crate::config::{Config, error::Result, pasted};

pub(super) fn convert(text: &str, origin: &Path) -> Result<Imported> {
    pasted::read(text, origin, |text| convert_as_written(text, origin))
}

fn convert_as_written(text: &str, origin: &Path) -> Result<Imported> {
    let mut writer = Writer::default();
    let (mut configs, mut reuse_port) = (Vec::new(), false);
    for pool in yaml::parse(text, origin)? {
        let pool = Pool::new(pool)?;
        writer.line("");
        match pool.placement()? {
            Ok(config) => {
                writer.pool(&pool, &config)?;
                reuse_port |= pool.flag("reuseport")?;
                configs.push(config);
            }
            Err(reason) => writer.difference(&pool, format_args!("left out, because {reason}")),
        }
    }
    if configs.is_empty() {
        return Ok(Imported { toml: None, differences: writer.differences });
    }
    let meant = Config::new(configs);
    meant.check_listeners()?;

    let reuse_port = if reuse_port { "\nreuse_port = true  # for every pool\n" } else { "" };
    let toml = format!(
        "# Converted from twemproxy's configuration by `mcring import`.\n{reuse_port}{}",
        writer.toml
    );
    let (imported, written) = Imported::checked(toml, writer.differences, origin)?;
    debug_assert!(
        written.pools.len() == meant.pools.len()
            && written.pools.iter().zip(&meant.pools).all(|(written, meant)| {
                written.listen == meant.listen && written.places_like(meant)
            })
    );
    Ok(imported)
}
