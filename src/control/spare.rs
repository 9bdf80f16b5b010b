//! Gives a pool the servers of its spare as stand-ins, and keeps up with that pool's list.
//!
//! They become members of the pool itself, with their own connections and probes. So the journal and the fleet's hints
//! treat them as they treat any stand-in, and nothing on the request path knows of a second pool.

use std::{rc::Rc, sync::Arc};

use tokio::time::timeout;

use super::{
    Controller,
    context::JobContext,
    fleet::{rollout::installer::hold_new_servers, sync},
    member::Member,
    membership::Membership,
};
use crate::{
    config::{PoolConfig, ServerConfig},
    net::Dialer,
    pool::{
        Layout, Pool, Server, SpareLayout,
        fleet::{Description, Id, READ_EVERY},
    },
};

pub struct Spare {
    context: Rc<JobContext>,
    membership: Rc<Membership>,
    /// The spare, and how its servers are reached. `None` for a pool that has none.
    source: Option<(Arc<Pool>, Arc<Dialer>)>,
}

impl Spare {
    pub fn new(of: &Controller, source: Option<(Arc<Pool>, Arc<Dialer>)>) -> Self {
        Self { context: of.context.clone(), membership: of.membership.clone(), source }
    }

    /// Keeps up with the spare's list for as long as this is polled.
    pub async fn follow(self) {
        let Some((spare, _)) = &self.source else { return };
        let mut changes = spare.subscribe();
        changes.mark_changed();
        while changes.changed().await.is_ok() {
            self.apply().await;
        }
    }

    /// Takes the spare's list as it is now.
    pub async fn apply(&self) {
        let Some((spare, dialer)) = &self.source else { return self.install(None) };
        let (config, layout) = {
            let topology = spare.topology();
            (topology.config.clone(), topology.layout.clone())
        };
        let servers = config.servers.iter().zip(&*layout.servers);
        let members: Vec<_> =
            servers.map(|(server, own)| self.member_for(&config, server, own, dialer)).collect();
        let topology = self.context.pool.topology();
        let new = members.iter().filter(|member| topology.peer(member.server.id).is_none());
        let new: Vec<_> = new.cloned().collect();
        drop(topology);
        if !new.is_empty() {
            // If all the pool's own servers are down, only these can tell of the hints that wait.
            let _ = timeout(READ_EVERY, sync::exchange_with(new, READ_EVERY / 4)).await;
            hold_new_servers(&self.context);
        }
        let shape = Description::shape_of(&config, false);
        self.install(Some(SpareLayout {
            layout: Layout {
                servers: members.iter().map(|it| it.server.clone()).collect(),
                ..layout
            },
            id: Id::of(format!("spare {shape}")),
            is_shared: config.shared_servers || !config.is_only_a_spare,
        }));
    }

    /// `own` is the server as the spare pool itself has it.
    fn member_for(
        &self,
        spare: &PoolConfig,
        server: &ServerConfig,
        own: &Server,
        dialer: &Arc<Dialer>,
    ) -> Rc<Member> {
        let name = format!("spare {}", spare.scheme.identity(&server.member()));
        let known =
            self.context.members.find(Id::of(&name)).filter(|it| it.server.stats.is(&own.stats));
        let member = known.unwrap_or_else(|| self.membership.add_spare(server, own, dialer));
        member.in_fleet.id.set(Some(Id::of(&name)));
        member.server.info().label = format!("{}/{}", spare.name, server.label).into();
        member.server.set_layout_name(&name, false);
        member.is_in_file.set(true);
        if member
            .spare_dialer
            .replace(Some(dialer.clone()))
            .is_some_and(|old| !Arc::ptr_eq(&old, dialer))
        {
            self.context.redirect(&member, member.endpoint().with_dialer(dialer.clone()));
            self.context.publish(|_| {});
        }
        member
    }

    fn install(&self, spare: Option<SpareLayout>) {
        let (context, before) = (&self.context, self.context.pool.topology().spare.clone());
        let mut is_news = false;
        for member in context.members.all().iter().filter(|member| member.server.is_spare()) {
            let has = |spare: &SpareLayout| spare.layout.has(member.server.id);
            member.is_in_file.set(spare.as_ref().is_some_and(has));
            is_news |= !(member.is_in_file.get() && before.as_ref().is_some_and(has));
        }
        let about = |spare: &SpareLayout| (spare.id, spare.is_shared);
        if !is_news && spare.as_ref().map(about) == before.as_ref().map(about) {
            return;
        }
        // A list of hints tells other proxies which stand-ins its writers use, so these need new lists.
        if spare.as_ref().map(|it| it.id) != before.map(|it| it.id) {
            context.pool.hints.retain(|_| false);
        }
        self.membership.change_layouts(&[], |topology| topology.spare = spare);
    }
}
