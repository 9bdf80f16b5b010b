//! Requests that cannot go straight to their owner: it is ejected, the key has moved, or its copy is in doubt.
//!
//! Before a write is answered, every other place that could serve its key has either lost its copy or
//! has the key in the journal against it. Reads skip such places. So a race ends in a miss, never in
//! an old value.

use std::{sync::Arc, time::SystemTime};

use tokio::time::Instant;

use super::{Answer, Cluster, Error, Server, relocate::Moved, topology::Places};
use crate::protocol::{Command, Effect, Failure, Key, KeyBuf, Kind, OwnedCommand, Status};

impl Cluster {
    pub(super) async fn detour(&self, command: OwnedCommand) -> Answer {
        let (key, effect) = (command.key.clone(), command.op.effect());
        let may_move = effect == Effect::ReadForUpdate && !self.pool.topology().formers.is_empty();
        let _turn = self.turns.take(&key, effect.writes() || may_move).await;
        let _pass = self.gate.read().await;
        let (answer, places) = if effect.writes() {
            self.locate_and_write(command).await
        } else {
            let places = self.locate(key.as_key()).await;
            (self.read(command, &places, may_move).await, places)
        };
        if let (Ok(_), Some(target)) = (&answer, &places.target) {
            target.note_served();
        }
        answer
    }

    /// Where `key` may be, once no request that was routed before it moved is still in flight.
    pub(super) async fn locate(&self, key: Key<'_>) -> Places {
        loop {
            let mut places = self.pool.topology().places(key);
            match self.unfinished_era() {
                Some(era) if !places.formers.is_empty() => era.closed().await,
                _ => {
                    let distrusted = |server: &Arc<Server>| {
                        self.pool.journal().has_unlisted_stale(server.id, Instant::now())
                    };
                    if places
                        .target
                        .as_ref()
                        .is_some_and(|target| !places.is_owner(target) && distrusted(target))
                    {
                        // It may be an old owner too, which is read again once the owner is back.
                        places.formers.extend(places.target.take());
                    }
                    self.drop_aliases(key, &mut places);
                    return places;
                }
            }
        }
    }

    /// A former owner that is the owner under another name has nothing to hand over but its doubts.
    fn drop_aliases(&self, key: Key<'_>, places: &mut Places) {
        let Some(owner) = &places.owner else { return };
        for alias in places.formers.extract_if(.., |former| self.is_same(former, owner)) {
            if self.pool.is_stale(&alias, key) {
                self.pool.mark_stale(owner, key, None);
            }
        }
    }

    async fn read(&self, mut command: OwnedCommand, places: &Places, move_first: bool) -> Answer {
        let target = places.target.as_ref().ok_or(Failure::Ejected)?;
        if move_first {
            for former in &places.formers {
                // A copy that cannot be moved now reads as a miss.
                let _ = self.move_for(&mut command, former, places).await;
            }
        }
        let answer = self.read_at(target, &command).await;
        if command.op.effect() == Effect::Read && matches!(answer, Ok(None)) {
            for former in &places.formers {
                if let hit @ Ok(Some(_)) = self.read_at(former, &command).await {
                    return hit;
                }
            }
            // A sweep by another proxy may have moved it between the two looks.
            if !places.formers.is_empty() && self.sweep_due() {
                return self.read_at(target, &command).await;
            }
        }
        answer
    }

    /// Moves the item that `command` depends on.
    async fn move_for(
        &self,
        command: &mut OwnedCommand,
        from: &Server,
        places: &Places,
    ) -> Result<(), Error> {
        if let Some(Moved { old_cas, new_cas }) = self.relocate(&command.key, from, places).await? {
            command.follow_cas(old_cas, new_cas);
        }
        Ok(())
    }

    async fn read_at(&self, server: &Server, command: &OwnedCommand) -> Answer {
        if !self.pool.topology().is_up(server) || self.pool.is_stale(server, command.key.as_key()) {
            return Ok(None);
        }
        Ok(self.call(server, command.clone()).await?.filter(|reply| reply.kind != Kind::Miss))
    }

    /// Starts again if an edit with no handover takes the target away before the write has been sent.
    async fn locate_and_write(&self, command: OwnedCommand) -> (Answer, Places) {
        loop {
            let places = self.locate(command.key.as_key()).await;
            let answer = self.write(command.clone(), &places).await;
            let has_left = || places.target.as_ref().is_some_and(|to| self.keeper(to).is_none());
            if !(matches!(answer, Err(Error::Failed(Failure::Ejected))) && has_left()) {
                return (answer, places);
            }
        }
    }

    async fn write(&self, mut command: OwnedCommand, places: &Places) -> Answer {
        let key = command.key.clone();
        let effect = command.op.effect();
        // A command that its server does not know is to change nothing, there or anywhere.
        if let Some(target) = &places.target
            && self.abilities(target).await.is_ok_and(|can| !can.knows(&command.as_command()))
        {
            return self.call(target, command).await;
        }
        let mut removals = Vec::new();
        for former in &places.formers {
            if effect == Effect::Update && self.move_for(&mut command, former, places).await.is_ok()
            {
                continue;
            }
            if !self.pool.topology().is_up(former) || self.pool.is_stale(former, key.as_key()) {
                self.pool.mark_stale(former, key.as_key(), None);
                continue;
            }
            // A delete is passed on, since its reply may be the one that the client needs.
            let removal = if effect == Effect::Delete {
                command.for_any_server()
            } else {
                Command::delete(key.as_key()).into()
            };
            removals.push((former, self.call(former, removal)));
        }
        let mut answer = async {
            let target = places.target.as_ref().ok_or(Failure::Ejected)?;
            if !places.is_owner(target) {
                command.cap_life(self.config().journal.stand_in_ttl, SystemTime::now());
            }
            self.make_clean(target, key.as_key()).await?;
            self.call(target, command).await
        }
        .await;
        for (former, removal) in removals {
            match removal.await {
                Ok(Some(reply))
                    if effect == Effect::Delete && reply.as_reply().status() == Status::Done =>
                {
                    answer = answer.map(|_| Some(reply));
                }
                Ok(_) => {}
                Err(_) => self.pool.mark_stale(former, key.as_key(), None),
            }
        }
        // After a refusal the item is as the server has left it, which is what one memcached would do.
        self.account(&key, places, answer.as_ref().err().is_none_or(Error::is_final));
        answer
    }

    /// Brings the journal up to date after a write by way of `places`, which may have changed meanwhile.
    pub(super) fn account(&self, key: &KeyBuf, places: &Places, succeeded: bool) {
        let now = self.pool.topology().places(key.as_key());
        let holder = places.target.as_ref().filter(|target| succeeded && now.is_target(target));
        for server in [&places.owner, &places.target, &now.owner, &now.target].into_iter().flatten()
        {
            if holder.is_none_or(|holder| holder.id != server.id) && self.keeper(server).is_some() {
                self.pool.mark_stale(server, key.as_key(), None);
            }
        }
        let mut journal = self.pool.journal();
        if let Some(stand_in) = holder.filter(|holder| !now.is_owner(holder)) {
            journal.lend(stand_in.id, key);
        }
        journal.keep_to_limit(Instant::now());
    }
}
