//! The items that a fleet keeps on the servers.

use tokio::time::Instant;

use crate::{
    placement::{Member, Placement},
    pool::fleet::{
        Board, Fill, Note, Notice, RoutePlan,
        hint_items::{self, Head, Progress},
    },
};

/// Larger rings are legal, and only slow to build.
const SMALL_RING: u64 = 10_000;

/// A notice that is accepted can be written again, merged, acted on and served by.
pub fn notice(input: &[u8]) {
    let Ok(notice) = Notice::parse(input) else { return };
    assert_eq!(Notice::parse(&notice.to_bytes()).as_ref(), Ok(&notice));
    for layout in
        notice.plan.layouts().chain(notice.proposals.iter().map(|proposal| &proposal.layout))
    {
        let members: Vec<_> =
            layout.servers.iter().map(|it| Member::named(&it.name, it.weight)).collect();
        assert!(members.iter().all(|member| !member.label.contains(char::is_control)));
        if layout.scheme.ring_points(&members) < SMALL_RING && members.len() < 10 {
            let zones: Vec<_> = layout.servers.iter().map(|it| it.zone.as_deref()).collect();
            let placement =
                Placement::new(&layout.scheme, &members).with_replicas(layout.replicas, &zones);
            assert!(placement.owner(input) < members.len());
            assert!(placement.copies(input).iter().all(|&copy| copy < members.len()));
        }
    }
    let mut board = Board::default();
    board.learn(&notice, None, Instant::now());
    // Whatever a proxy writes ends the writing, and is of use to the next.
    let written = board.notice_for(notice.server).unwrap();
    assert!(!board.is_news_to(&written));
    board.advance(notice.plan.switched(true));
    assert!(Notice::parse(&board.notice_for(notice.server).unwrap().to_bytes()).is_ok());
}

/// An item of a list of hints that is accepted has been read whole, and names only keys that clients can have.
pub fn hints(input: &[u8]) {
    let body = input.splitn(2, |&byte| byte == b'\n').nth(1).unwrap_or_default();
    if let Ok(keys) = hint_items::parse_page(input) {
        assert!(keys.iter().all(|key| !key.as_key().is_reserved()));
        assert_eq!(
            keys.iter().flat_map(|key| hint_items::page_entry(key.as_key())).collect::<Vec<_>>(),
            body
        );
    }
    if let Ok(pages) = hint_items::parse_index(input) {
        let entries: Vec<_> = pages.into_iter().flat_map(hint_items::index_entry).collect();
        assert_eq!(entries, body.to_ascii_lowercase());
    }
    if let Ok(head) = Head::parse(input) {
        assert!(head.round - head.replayed <= 1000 && head.round.checked_add(1).is_some());
        assert_eq!(Head::parse(&head.to_bytes()), Ok(head));
    }
    if let Ok(mut plan) = RoutePlan::parse(input) {
        assert_eq!(RoutePlan::parse(&plan.to_bytes()).map(|it| it.digest()), Ok(plan.digest()));
        for proposal in plan.proposals.clone() {
            plan.switch_to(&proposal);
        }
        let (prefix, legs) = plan.current.table.find(body);
        assert!(
            body.starts_with(prefix.as_bytes()) && legs.iter().all(|leg| leg.strip <= prefix.len())
        );
        assert!(
            plan.left.iter().all(|(prefix, left)| left.iter().all(|leg| leg.strip <= prefix.len()))
        );
    }
    if let Ok(note) = Note::parse(input) {
        assert_eq!(Note::parse(&note.to_bytes()), Ok(note));
    }
    if let Ok(fill) = Fill::parse(input) {
        assert_eq!(Fill::parse(&fill.to_bytes()), Ok(fill));
    }
    if let Ok(progress) = Progress::parse(input) {
        assert_eq!(Progress::parse(&progress.to_bytes()), Ok(progress));
    }
}
