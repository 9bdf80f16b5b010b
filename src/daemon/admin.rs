//! Opens the admin port, and keeps it told that the control thread runs and of what the workers hold.

use std::{path::Path, rc::Rc, time::Duration};

use tokio::{task::spawn_local, time::sleep};

use super::error::Fault;
use crate::{
    admin::{ProcessState, Server, status::Usage},
    config::Config,
    proxy::Workers,
};

const BEAT: Duration = Duration::from_millis(250);

pub async fn open(
    config: &Config,
    file: Option<&Path>,
    workers: &Rc<Workers>,
) -> Result<(ProcessState, Option<Server>), Fault> {
    let process_state = ProcessState::new(config, file);
    let Some(admin) = &config.admin else { return Ok((process_state, None)) };
    let server =
        Server::start(&admin.listen, config, process_state.clone()).await.map_err(|source| {
            Fault::Listen {
                place: admin.listen_at.to_string(),
                address: admin.listen.to_string(),
                source,
            }
        })?;
    spawn_local(beat(process_state.clone(), workers.clone(), config.buffer_budget));
    Ok((process_state, Some(server)))
}

async fn beat(process_state: ProcessState, workers: Rc<Workers>, buffer_budget_bytes: usize) {
    loop {
        process_state.beat(Usage {
            clients: workers.clients(),
            max_clients: workers.max_clients(),
            buffer_bytes: workers.buffered(),
            buffer_budget_bytes,
        });
        sleep(BEAT).await;
    }
}
