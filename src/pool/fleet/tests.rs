//! The fleet's items are a released format, so what is pinned here must never change.

use proptest::{
    prelude::*,
    test_runner::{Config as Cases, RngSeed},
};
use tokio::time::Instant;

use super::{hint_items::*, *};
use crate::{config::Config, protocol::Key};

fn seed(path: &str) -> Vec<u8> {
    std::fs::read(format!("{}/fuzz/seeds/{path}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn layout(names: &str) -> Description {
    let server = |name| format!("{{ name = '{name}', address = 'cache-{name}.example' }}");
    let servers = names.chars().map(server).collect::<Vec<_>>().join(",");
    let file = format!("[pools.main]\nlisten = '127.0.0.1:11211'\nservers = [{servers}]");
    let pool = Config::parse(file.as_bytes(), "pool.toml".as_ref()).unwrap().pools.remove(0);
    Description::of(&pool, names.chars().map(|name| Id::of(format!("0 {name}"))), false)
}

fn list(id: u64, writer: u64, state: ListState) -> List {
    List {
        id: Id(id),
        missed: Id(10),
        holder: Id(11),
        writer: Some(Id(writer)),
        state,
        spare: None,
    }
}

#[test]
fn notice_has_the_released_form() {
    let notice = Notice {
        server: layout("a").servers[0].id,
        plan: Plan::first(layout("a")).announcing(layout("ab"), false).switched(true),
        proposals: vec![Proposal { layout: layout("b"), behind: false }],
        lists: vec![list(1, 2, ListState::Open)],
    };
    assert_eq!(String::from_utf8(notice.to_bytes()), String::from_utf8(seed("notice/edit")));
    assert_eq!(Notice::parse(&seed("notice/edit")), Ok(notice));
}

#[test]
fn hints_have_the_released_form() {
    let keys = [&b"user:1"[..], b"a key\r\nof any bytes"].map(|key| Key::new(key).unwrap());
    assert_eq!(
        [empty_page(), page_entry(keys[0]), page_entry(keys[1])].concat(),
        seed("hints/page")
    );
    assert_eq!([empty_index(), index_entry(Id(171))].concat(), seed("hints/index"));
    assert_eq!(Head { round: 5, replayed: 4, closed: false }.to_bytes(), seed("hints/head"));
    let progress = Progress { proxy: Id(1), beat: Id(2), lists: vec![Id(3)], millis: 4 };
    assert_eq!(progress.to_bytes(), seed("hints/replay"));
}

#[test]
fn items_of_replicas_have_the_released_form() {
    let note = Note { passed: vec![Id(1)], invalidated: Some(7) };
    assert_eq!(note.to_bytes(), seed("hints/note"));
    let fill = Fill { proxy: Some(Id(1)), percent: 42, keys: 1000, waiting: false };
    assert_eq!(fill.to_bytes(), seed("hints/fill"));

    let layout = Notice::parse(&seed("notice/replicas")).unwrap().plan.current;
    assert_eq!(layout.shape, Id::of("ring  4096 \n1 a\n1 b\nreplicas 2\nx\n"));
    let key = Key::new(b"user:1").unwrap();
    let names = [
        (keys::lock(key), format!("lock:{}", Id::of("user:1"))),
        (keys::note(key), format!("note:{}", Id::of("user:1"))),
        (keys::fill(Id(1), Id(2)), format!("fill:{}", Id::of("0000000000000001 0000000000000002"))),
        (keys::alone(Id(1)), "alone:0000000000000001".into()),
        (keys::flush(), "flush:all".into()),
    ];
    for (key, name) in names {
        assert_eq!(key.as_key().bytes(), format!("\x01mcring\x011:{name}").as_bytes());
    }
}

#[test]
fn keys_are_the_released_ones() {
    let (layout, [one, two, three]) = (layout("ba"), [1, 2, 3].map(Id));
    let all = [
        keys::notice(keys::channel_of_name("shop")),
        keys::stamp(keys::channel_of_layout(layout.shape, "a")),
        keys::count(ProxyGroup { layout: layout.id, is_behind: false }, one),
        keys::opening(one, two, three),
        keys::head(one),
        keys::index(one, 7),
        keys::page(one),
        keys::size(one),
        keys::replay(one, two),
        keys::flushing(one),
        keys::flushed(one),
        keys::moving(Key::new(b"user:1").unwrap()),
        keys::sweeping(one, 7),
        keys::missed(Key::new(b"user:1").unwrap(), one),
    ];
    let all =
        all.map(|key| key.as_key().bytes().strip_prefix(b"\x01mcring\x011:").unwrap().to_vec());
    assert_eq!(
        String::from_utf8(all.join(&b' ')).unwrap(),
        "notice:580af4ba8487bd73 stamp:b4cffaf235b155d0 count:a0ec3b899f5c302b \
         opening:0e79741dbb14c3c1 head:0000000000000001 index:0000000000000001:7 \
         page:0000000000000001 size:0000000000000001 replay:83712875020228dc \
         flushing:0000000000000001 flushed:0000000000000001 moving:3b577afd7fed9501 \
         sweeping:0000000000000001:7 missed:3b577afd7fed9501:0000000000000001"
    );
}

#[test]
fn each_flaw_is_told_apart() {
    let notice = seed("notice/edit");
    assert_eq!(Notice::parse(&notice[..notice.len() - 1]), Err(Flaw::Damaged));
    assert_eq!(Notice::parse(b"mcring notice 2\n{}"), Err(Flaw::OtherFormat));
    assert_eq!(Notice::parse(&vec![b' '; 2 << 20]), Err(Flaw::TooLarge));
}

#[test]
fn list_that_is_withdrawn_as_a_second_writer_joins_counts_as_lost() {
    let withdrawn = list(1, 1, ListState::Withdrawn);
    assert_eq!(withdrawn.need(), None);
    assert_eq!(withdrawn.merged(list(1, 2, ListState::Open)).need(), Some(ListState::Lost));
}

fn any_notice() -> impl Strategy<Value = Notice> {
    use ListState::*;
    let states = proptest::sample::select(&[Open, Unswept, Lost, Withdrawn, Closed]);
    let lists = proptest::collection::btree_map(0..3_u64, (0..2_u64, states), 0..3);
    let edits = proptest::collection::vec(proptest::sample::select(&["b", "c"]), 0..3);
    (edits, 0..3_u32, lists).prop_map(|(edits, swept, lists)| {
        let edit = |plan: Plan, names| plan.announcing(layout(names), false).switched(true);
        Notice {
            server: Id(0),
            plan: edits.into_iter().fold(Plan::first(layout("a")), edit).swept(swept),
            proposals: Vec::new(),
            lists: lists.into_iter().map(|(id, (writer, state))| list(id, writer, state)).collect(),
        }
    })
}

proptest! {
    #![proptest_config(Cases { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Cases::default() })]

    #[test]
    fn proxies_that_read_the_same_notices_in_any_order_stop_writing(
        notices in proptest::collection::vec(any_notice(), 1..4),
    ) {
        let (mut one, mut other) = (Board::default(), Board::default());
        notices.iter().for_each(|notice| _ = one.learn(notice, None, Instant::now()));
        notices.iter().rev().for_each(|notice| _ = other.learn(notice, None, Instant::now()));
        prop_assert!(!one.is_news_to(&other.notice_for(Id(0)).unwrap()));
        prop_assert!(!other.is_news_to(&one.notice_for(Id(0)).unwrap()));
    }
}
