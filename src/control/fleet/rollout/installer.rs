//! Makes the topology what the fleet's plan and this proxy's file call for.
//!
//! Proxies hear of a switch up to a tenth of a second apart. So each holds back its writes to the keys that move
//! until the others must have followed, and no two ever count or lock on different servers.

use std::{mem, time::Duration};

use tokio::{
    task::spawn_local,
    time::{Instant, sleep},
};

use super::{addresses::AddressFinder, decision::FileStatus, vote::Vote};
use crate::{
    control::{
        context::JobContext,
        edit::{Before, Draft, Editor},
        environment::Safeguard,
        fleet::{hints::deadline::HintDeadline, sync::BEFORE_A_SWITCH},
    },
    pool::fleet::{CONTESTED_LIFE, Description, Id, Plan, SPREAD},
};

const HOLD_BACK: Duration =
    BEFORE_A_SWITCH.saturating_mul(2).saturating_add(Duration::from_millis(50));
/// From the announcement of a switch to the first read of the next owners. A proxy is counted under its old file for
/// `SPREAD` after its writes began to clear them, so by then any stand-in copy that it has overwritten has expired.
const BEFORE_READING_NEXT: Duration = CONTESTED_LIFE.saturating_sub(SPREAD);

#[derive(Default)]
pub struct Installer {
    last: Option<Installed>,
    /// The announced layout that it has last had built.
    prepared: Option<Id>,
    pub has_new_file: bool,
}

/// What a topology is made from, beside the file.
#[derive(Clone, Copy, PartialEq)]
struct Installed {
    number: u32,
    current: Id,
    /// The file's layout, if other proxies may be about to switch to it.
    next: Option<Id>,
    is_behind: bool,
    is_own: bool,
}

impl Installer {
    pub async fn install(
        &mut self,
        context: &JobContext,
        editor: &Editor,
        vote: &Vote,
        is_alone: bool,
    ) {
        let Some(mut plan) = context.fleet.board().plan().cloned() else { return };
        if !context.environment.has(Safeguard::JointSwitch) {
            plan = Plan::first(vote.layout.clone());
        }
        let is_next = vote.is(FileStatus::Ahead) || plan.next.as_ref() == Some(&vote.layout);
        let wanted = Installed {
            number: plan.number,
            current: plan.current.id,
            next: Some(vote.layout.id).filter(|&id| is_next && id != plan.current.id),
            is_behind: vote.is(FileStatus::Behind),
            is_own: plan.current == vote.layout,
        };
        let addresses = AddressFinder { context, file: &vote.file, own: &vote.layout };
        let next_is_read_from = vote.agreed_at(&plan).map(|at| at + BEFORE_READING_NEXT);
        if self.last == Some(wanted) && !self.has_new_file {
            read_next_from(context, next_is_read_from);
            let announced = plan.next.as_ref().filter(|next| **next != vote.layout);
            let was_prepared = mem::replace(&mut self.prepared, announced.map(|next| next.id));
            if let Some(next) = announced.filter(|next| was_prepared != Some(next.id)) {
                editor.prepare(addresses.config_for(next, false).0).await;
            }
            return;
        }
        let draft = async |layout: &Description| {
            let (config, origins) = addresses.config_for(layout, !wanted.is_behind);
            Draft { origins, ..editor.draft(config).await }
        };
        let was_in_no_fleet = !context.pool.config().servers.is_empty();
        let before = match self.last {
            // The file may have another address for a server, which no other proxy needs to know.
            Some(last) if last.is_own && wanted.is_own && last.number == plan.number => Before::Own,
            Some(last) if (last.number, last.current) == (plan.number, plan.current.id) => {
                Before::Same
            }
            None if was_in_no_fleet && wanted.is_own && plan.old.is_empty() => Before::Own,
            last => {
                let mut old = Vec::new();
                for (number, layout) in &plan.old {
                    if last.is_none_or(|last| *number >= last.number) {
                        old.push((*number, draft(layout).await));
                    }
                }
                Before::Fleet(old)
            }
        };
        let present = draft(&plan.current).await;
        let next = if wanted.next.is_some() { Some(draft(&vote.layout).await) } else { None };
        if matches!(before, Before::Fleet(_)) && self.last.is_some() && !is_alone {
            // Writes to the keys that move wait for the end of this generation.
            let generation = context.pool.topology().generation.clone();
            spawn_local(async move {
                sleep(HOLD_BACK).await;
                drop(generation);
            });
        }
        hold_new_servers(context);
        editor.install(present, next, before);
        read_next_from(context, next_is_read_from);
        *self = Self { last: Some(wanted), ..Self::default() };
    }
}

fn read_next_from(context: &JobContext, from: Option<Instant>) {
    if context.pool.topology().next_is_read_from != from {
        context.publish(|topology| topology.next_is_read_from = from);
    }
}

/// A server that comes into service may have hints, and this proxy's journal knows nothing of them.
pub fn hold_new_servers(context: &JobContext) {
    let (fleet, topology) = (&context.fleet, context.pool.topology());
    let (serving, new): (Vec<_>, Vec<_>) = context
        .members
        .all()
        .into_iter()
        .partition(|member| topology.peer(member.server.id).is_some());
    for member in &new {
        // The entries that it has for that server under another address will be dropped.
        let takes_over = |&id: &Id| serving.iter().any(|other| other.in_fleet.id.get() == Some(id));
        member.in_fleet.id.get().filter(takes_over).inspect(|&id| fleet.rely_on_hints(id));
        fleet.require_replay(&member.in_fleet);
        HintDeadline { context, member }.enforce();
    }
}
