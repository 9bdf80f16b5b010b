//! Opens the admin port, and keeps it told that the control thread runs.

use tokio::{task::spawn_local, time::sleep};

use super::{Fault, POLL};
use crate::{
    admin::{Board, Server},
    config::Config,
};

pub async fn open(config: &Config) -> Result<(Board, Option<Server>), Fault> {
    let board = Board::new();
    let Some(admin) = &config.admin else { return Ok((board, None)) };
    let server = Server::start(&admin.listen, config, board.clone()).await.map_err(|source| {
        Fault::Listen {
            place: admin.listen_at.to_string(),
            address: admin.listen.to_string(),
            source,
        }
    })?;
    spawn_local(beat(board.clone()));
    Ok((board, Some(server)))
}

async fn beat(board: Board) {
    loop {
        board.beat();
        sleep(POLL).await;
    }
}
