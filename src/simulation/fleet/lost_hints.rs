//! One fixed schedule, which random ones are unlikely to find: hints are lost, and an edit then makes the server
//! that stood in the owner of the key.

use std::time::Duration;

use tokio::time::sleep;

use crate::simulation::{
    dice::Dice,
    network::{Fault, Latency, Network},
    proxy::{self, Proxy},
    schedule,
};

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn stand_in_copy_with_a_lost_hint_does_not_return_when_its_server_becomes_the_owner() {
    schedule::run(0, async {
        let network = Network::new(3, 3, Latency::Even, Dice::new(0));
        let [before, after] = [&[(0, 1), (1, 1), (2, 1)][..], &[(1, 1), (2, 1)]]
            .map(|list| proxy::settings(list, "handover = '1m'"));
        let [writer, one, other] = [0, 1, 2].map(|host| {
            let environment = proxy::environment(&network, host, 1, host as u64);
            Proxy::start(&host.to_string(), before.clone(), environment)
        });
        let (placement, mut keys) = (before.placement(), (0..).map(|number| format!("k{number}")));
        let key = keys.find(|key| placement.failover(key.as_bytes()).eq(0..3)).unwrap();
        let [owner, stand_in] = [0, 1].map(|server| &network.servers[server]);
        sleep(10 * SECOND).await;

        // Only the writer's journal, and a hint on the stand-in itself, know of the copy.
        tokio::join!(biased; owner.site.suffer(Fault::Unreachable, 15 * SECOND), async {
            sleep(5 * SECOND).await;
            for _ in 0..2 {
                writer.request(&format!("set {key} 0 0 3\r\nold\r\n")).await.unwrap().unwrap();
                sleep(4 * SECOND).await;
            }
            writer.kill();
        });
        tokio::join!(biased; stand_in.site.suffer(Fault::Unreachable, 40 * SECOND), async {
            sleep(25 * SECOND).await;
            assert!(one.pool().topology().present()[0].is_up, "the owner has not returned");
            one.request(&format!("delete {key}\r\n")).await.unwrap().unwrap();
            tokio::join!(biased; one.reload(after.clone()), other.reload(after.clone()));
        });
        assert_eq!(stand_in.memcached.borrow_mut().value(&key).as_deref(), Some("old"));

        sleep(10 * SECOND).await;
        assert!(one.pool().topology().present()[0].is_up, "the stand-in has not returned");
        let reply = one.request(&format!("get {key}\r\n")).await.unwrap().unwrap();
        assert!(reply.is_none(), "{reply:?}");
    });
}
