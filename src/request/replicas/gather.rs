//! Prepares for a command that depends on the item: the first copy has to have it, if any copy has.

use futures_util::future::try_join_all;

use super::{
    copies::{Copies, Live},
    fill::{Fill, Filled},
    key_on_server::Fault,
    lock::RETRY,
};
use crate::request::Transport;

/// For copies that have just been looked at. Empties those that are outdated, and refills the first. Returns false
/// if they need another look.
pub(super) async fn gather<'a, T: Transport>(copies: &mut Copies<'a, T>) -> Result<bool, Fault> {
    let outdated = copies.live.iter_mut().filter(|copy| copy.is_outdated);
    try_join_all(outdated.filter_map(|copy| copy.version.take().map(|_| copy.at.delete()))).await?;
    let lacking = copies.first().filter(|first| first.version.is_none());
    let Some((first, source)) = lacking.zip(copies.source()) else { return Ok(true) };
    let (from, to) = (source.at, first.at);
    let fill = Fill { from, to, locked_at: to, takes_short_lived: false };
    match Box::pin(fill.run()).await? {
        Filled::Copied => {}
        Filled::Raced => to.io.sleep(RETRY).await,
        Filled::Nothing | Filled::Paused => {
            // The command is about to find no item, so no later read may find one.
            let delete = |copy: &Live<'a, T>| Some(copy.at.delete_version(copy.version?));
            try_join_all(copies.live.iter().filter_map(delete)).await?;
            return Ok(true);
        }
    }
    Ok(false)
}
