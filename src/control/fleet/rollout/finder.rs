//! Finds the fleet that a file belongs to, and what that fleet calls the file's servers.
//!
//! Proxies may reach one server by different addresses, and an edit may give a name to another server. So each
//! server has an id, which a layout's first proxy chooses, and which the others take over.

use std::{collections::BTreeSet, rc::Rc, time::Duration};

use tokio::time::timeout;

use super::addresses::address_from_notice;
use crate::{
    config::{PoolConfig, ServerConfig},
    control::{
        context::JobContext,
        fleet::{server::AddressSource, sync::exchange_with},
        member::Member,
        membership::Membership,
    },
    pool::fleet::{Board, Description, Id, ServerEntry, keys},
};

/// How long servers that are slow get once another has answered, and how long all of them get.
const PATIENCE: Duration = Duration::from_millis(300);
const LIMIT: Duration = Duration::from_secs(1);
/// A notice in an old layout's channel leads to the channels of newer ones.
const HOPS: usize = 4;

pub struct FleetFinder<'a> {
    pub context: &'a JobContext,
    pub membership: &'a Membership,
    pub file: &'a PoolConfig,
    /// Of the file's servers, in their order.
    pub members: &'a [Rc<Member>],
}

impl FleetFinder<'_> {
    /// For a proxy that is starting. Returns the file's layout, and whether any server has answered.
    pub async fn join(&self) -> (Description, bool) {
        let fleet = &self.context.fleet;
        let answered = self.read(false, self.members.to_vec()).await;
        let replaced = self.replaced(&answered).await;
        // With no name to go by, a list that has the same names for other servers is another application's.
        let is_another_application = !replaced.is_empty() && fleet.named.get().is_none();
        if is_another_application {
            self.membership.remove_temporary();
            fleet.update(|board| std::mem::take(board).plan().is_some());
            self.members.iter().for_each(|member| member.in_fleet.id_in_notice.set(None));
        }
        if fleet.id().is_none() {
            self.read(true, answered.clone()).await;
        }
        let by_address =
            fleet.board().plan().map_or(is_another_application, |plan| plan.current.by_address);
        let mut layout = self.describe(by_address, &replaced);
        for _ in 0..HOPS {
            let before = fleet.board().plan().cloned();
            if before.is_some() {
                self.exchange(answered.clone()).await;
            }
            if fleet.board().plan() == before.as_ref() {
                break;
            }
            // The newer plan may know the servers by other ids.
            self.members.iter().for_each(|member| member.in_fleet.id.set(None));
            layout = self.describe(by_address, &replaced);
        }
        self.membership.remove_temporary();
        (layout, !answered.is_empty())
    }

    /// For a proxy whose file has changed.
    pub async fn edit(&self) -> Description {
        let by_address =
            self.context.fleet.board().plan().is_some_and(|plan| plan.current.by_address);
        let new = self.members.iter().filter(|member| member.in_fleet.id.get().is_none());
        // Another proxy may have announced the same edit a moment ago.
        let answering = self.context.members.all().into_iter().filter(|member| member.answers());
        let readers = if new.count() > 0 { answering.collect() } else { Vec::new() };
        self.read(by_address, readers).await;
        self.describe(by_address, &[])
    }

    /// Reads the channels that the file leads to, and returns the servers that answered.
    async fn read(&self, by_address: bool, from: Vec<Rc<Member>>) -> Vec<Rc<Member>> {
        self.set_home_channels(by_address);
        self.exchange(from).await
    }

    async fn exchange(&self, with: Vec<Rc<Member>>) -> Vec<Rc<Member>> {
        timeout(LIMIT, exchange_with(with, PATIENCE)).await.unwrap_or_default()
    }

    fn set_home_channels(&self, by_address: bool) {
        let layout = Description::of(self.file, (0..).map(Id), by_address);
        self.context.members.all().iter().for_each(|member| member.in_fleet.home_channel.set(None));
        for (member, entry) in self.members.iter().zip(layout.servers.iter()) {
            member
                .in_fleet
                .home_channel
                .set(Some(keys::channel_of_layout(layout.shape, &entry.name)));
        }
    }

    /// The ids of the fleet's servers whose names the file gives to other servers: the notice is at the address
    /// that the fleet has, and not at the file's.
    async fn replaced(&self, answered: &[Rc<Member>]) -> Vec<Id> {
        let (mut replaced, known) = (Vec::new(), known_servers(&self.context.fleet.board()));
        for (server, member) in self.file.servers.iter().zip(self.members) {
            let (name, address) = self.name_and_address(server);
            let is_blank = || member.in_fleet.id_in_notice.get().is_none();
            if is_blank()
                && answered.iter().any(|other| Rc::ptr_eq(other, member))
                && known.iter().all(|entry| entry.address != address)
                && let Some(entry) = known.iter().find(|entry| entry.name == name)
                && let Some(address) = address_from_notice(self.context, self.file, entry)
            {
                let other = self
                    .membership
                    .add_temporary(&ServerConfig { address, ..server.clone() }, entry.id);
                self.exchange(vec![other.clone()]).await;
                // It may be the same server, whose notice has been written again just now.
                self.exchange(vec![member.clone()]).await;
                replaced
                    .extend(Some(entry.id).filter(|_| other.in_fleet.is_proven() && is_blank()));
            }
        }
        replaced
    }

    fn name_and_address(&self, server: &ServerConfig) -> (String, String) {
        (self.file.scheme.identity(&server.member()), server.address.canonical().to_string())
    }

    /// Gives each of the file's servers its id, from the surest evidence that there is.
    fn describe(&self, by_address: bool, replaced: &[Id]) -> Description {
        let known = known_servers(&self.context.fleet.board());
        let is_known = |id: &Id| known.iter().any(|entry| entry.id == *id);
        let from_a_file = self
            .context
            .members
            .all()
            .into_iter()
            .filter(|it| it.in_fleet.source.get() == AddressSource::File);
        // These belong to other servers, as far as a name can tell.
        let mut spoken_for: BTreeSet<_> =
            from_a_file.filter_map(|member| member.in_fleet.id.get()).collect();
        spoken_for.extend(replaced);
        let mut used: BTreeSet<_> =
            self.members.iter().filter_map(|it| it.in_fleet.id.get()).collect();
        let servers = || {
            self.file
                .servers
                .iter()
                .zip(self.members)
                .filter(|(_, it)| it.in_fleet.id.get().is_none())
        };
        for (server, member) in servers() {
            let address = self.name_and_address(server).1;
            let at_address =
                known.iter().filter(|entry| entry.address == address).map(|entry| entry.id);
            let mut evidence =
                at_address.chain(member.in_fleet.id_in_notice.get().filter(is_known));
            member.in_fleet.id.set(evidence.find(|&id| used.insert(id)));
        }
        for (server, member) in servers() {
            let name = self.name_and_address(server).0;
            let of_name = known.iter().filter(|entry| entry.name == name).map(|entry| entry.id);
            let new =
                (0_u32..).map(|salt| Id::of(format!("{salt} {name}"))).filter(|id| !is_known(id));
            member
                .in_fleet
                .id
                .set(of_name.chain(new).find(|id| !spoken_for.contains(id) && used.insert(*id)));
        }
        self.set_home_channels(by_address);
        Description::of(
            self.file,
            self.members.iter().filter_map(|it| it.in_fleet.id.get()),
            by_address,
        )
    }
}

/// Of every layout that the fleet has, the newest first.
fn known_servers(board: &Board) -> Vec<ServerEntry> {
    let proposed = |behind| {
        board.proposals().filter(move |(it, _)| it.behind == behind).map(|(it, _)| &it.layout)
    };
    let planned = board.plan().into_iter().flat_map(|plan| plan.layouts());
    let layouts = proposed(false).chain(planned).chain(proposed(true));
    layouts.flat_map(|layout| layout.servers.iter().cloned()).collect()
}
