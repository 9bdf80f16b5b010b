//! The admin port's routes.

use super::{
    record::{Facts, assert_eventually_kept, questions},
    scene::{Scene, request},
};
use crate::harness::Signal;

fn assert_routes_kept(scene: &Scene, record: &str) {
    assert_eventually_kept(record, || {
        let mut facts = Facts::default();
        for route in questions(record) {
            let reply = request(&scene.admin, &route);
            facts.add(&route, format!("{} {}", reply.code, reply.content_type));
            if ["GET /healthz", "GET /readyz"].contains(&route.as_str()) {
                facts.add(&route, format!("says {}", reply.body.trim()));
            }
        }
        facts
    });
}

#[test]
fn routes_keep_their_codes_and_content_types() {
    assert_routes_kept(&Scene::start(|pool| pool), "admin/ready.txt");
}

#[test]
fn a_stopping_proxy_is_still_alive_and_not_ready() {
    let scene = Scene::start(|pool| pool.set_process("shutdown_grace", "1h"));
    scene.proxy.process.signal(Signal::TERM);
    assert_routes_kept(&scene, "admin/stopping.txt");
}
