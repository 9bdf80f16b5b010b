//! Finds the hosts that load a listener most, in fixed memory.
//!
//! Each worker adds up its own clients, and publishes the busiest once a second. Among very many hosts a figure can be
//! too low, but it is never too high.

use std::{
    cmp::Reverse,
    collections::{HashMap, VecDeque},
    mem,
    ops::AddAssign,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use super::{Host, Shards};

const PERIOD: Duration = Duration::from_secs(1);
const PERIODS: usize = 10;
/// The most hosts that a worker counts at once, and how many it keeps by each measure when it has more, or publishes.
const COUNTED: usize = 1024;
const KEPT: usize = 24;

const MEASURES: [fn(&Load) -> u64; 5] = [
    |load| load.requests,
    |load| load.received + load.sent,
    |load| load.opened,
    |load| load.connections,
    |load| load.held,
];

/// What one host has done in some time, and what it had at the end.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Load {
    pub requests: u64,
    pub received: u64,
    pub sent: u64,
    /// New connections.
    pub opened: u64,
    pub connections: u64,
    /// Bytes of the buffer budget.
    pub held: u64,
    /// The requests of its busiest connection, and the port of that.
    pub busiest: (u64, u16),
}

/// One worker's count of the period that is running.
pub struct ClientCount {
    began: Instant,
    hosts: HashMap<Host, Load>,
}

/// Each worker's last periods, newest first.
pub struct BusiestClients(Shards<Mutex<VecDeque<Period>>>);

#[derive(Clone)]
struct Period {
    began: Instant,
    ended: Instant,
    hosts: Vec<(Host, Load)>,
}

impl ClientCount {
    pub fn new(began: Instant) -> Self {
        Self { began, hosts: HashMap::new() }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        now >= self.began + PERIOD
    }

    pub fn add(&mut self, host: Host, load: Load) {
        if self.hosts.len() == COUNTED && !self.hosts.contains_key(&host) {
            let kept = busiest(self.hosts.drain().collect(), KEPT);
            self.hosts.extend(kept);
        }
        *self.hosts.entry(host).or_default() += load;
    }
}

impl BusiestClients {
    pub fn new(workers: usize) -> Self {
        Self(Shards::new(workers))
    }

    /// Ends a worker's period, and begins its next.
    pub fn publish(&self, worker: usize, count: &mut ClientCount, now: Instant) {
        let ClientCount { began, hosts } = mem::replace(count, ClientCount::new(now));
        let period =
            Period { began, ended: now, hosts: busiest(hosts.into_iter().collect(), KEPT) };
        // A worker loses a period sooner than wait for a reader.
        if let Ok(mut periods) = self.0.worker(worker).try_lock() {
            periods.truncate(PERIODS - 1);
            periods.push_front(period);
        }
    }

    /// The first `count` hosts by each measure, in the order of their requests, and the time that the figures cover.
    pub fn read(&self, count: usize) -> (Vec<(Host, Load)>, Duration) {
        let (mut totals, mut longest) = (HashMap::<Host, Load>::new(), PERIOD);
        for periods in self.0.iter() {
            let periods = periods.lock().unwrap_or_else(PoisonError::into_inner).clone();
            if let Some((newest, oldest)) = periods.front().zip(periods.back()) {
                longest = longest.max(newest.ended - oldest.began);
            }
            for (age, period) in periods.into_iter().enumerate() {
                for (host, load) in period.hosts {
                    let past = Load { connections: 0, held: 0, ..load };
                    *totals.entry(host).or_default() += if age == 0 { load } else { past };
                }
            }
        }
        totals.retain(|_, load| *load != Load::default());
        (busiest(totals.into_iter().collect(), count), longest)
    }
}

impl AddAssign for Load {
    fn add_assign(&mut self, more: Self) {
        self.requests += more.requests;
        self.received += more.received;
        self.sent += more.sent;
        self.opened += more.opened;
        self.connections += more.connections;
        self.held += more.held;
        self.busiest = self.busiest.max(more.busiest);
    }
}

/// The first `count` by one measure, then of the rest the first by the next, and so on. Most requests come first.
fn busiest(mut hosts: Vec<(Host, Load)>, count: usize) -> Vec<(Host, Load)> {
    let mut kept = 0;
    for measure in MEASURES {
        let rest = &mut hosts[kept..];
        rest.sort_unstable_by_key(|(host, load)| (Reverse(measure(load)), *host));
        kept += rest.iter().take(count).take_while(|(_, load)| measure(load) > 0).count();
    }
    hosts.truncate(kept);
    hosts.shrink_to_fit();
    hosts.sort_by_key(|(_, load)| Reverse(load.requests));
    hosts
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;

    fn host(number: u32) -> Host {
        Host::Ip(Ipv4Addr::from(number).into())
    }

    #[test]
    fn flood_is_found_among_any_number_of_hosts_in_fixed_room() {
        let (clients, start) = (BusiestClients::new(1), Instant::now());
        let (mut count, one) = (ClientCount::new(start), Load { requests: 1, ..Load::default() });
        count.add(host(1), Load { sent: 1 << 30, ..one });
        for number in 2..100_000 {
            count.add(host(if number % 100 == 0 { 0 } else { number }), one);
            assert!(count.hosts.len() <= COUNTED);
        }
        clients.publish(0, &mut count, start + PERIOD);
        let (hosts, _) = clients.read(1);
        assert_eq!(
            hosts,
            [(host(0), Load { requests: 999, ..one }), (host(1), Load { sent: 1 << 30, ..one })]
        );
    }

    #[test]
    fn requests_count_for_ten_periods_and_connections_only_while_they_last() {
        let (clients, start) = (BusiestClients::new(1), Instant::now());
        let mut count = ClientCount::new(start);
        count.add(host(1), Load { requests: 50, connections: 2, ..Load::default() });
        let mut after = |periods: u32| {
            let now = start + PERIOD * periods;
            clients.publish(0, &mut count, now);
            let (hosts, time) = clients.read(1);
            hosts.first().map(|(_, load)| (load.requests, load.connections, time.as_secs()))
        };
        assert_eq!(after(1), Some((50, 2, 1)));
        assert_eq!((2..=10).map(&mut after).reduce(|_, last| last), Some(Some((50, 0, 10))));
        assert_eq!(after(11), None);
    }
}
