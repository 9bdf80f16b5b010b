use super::{entry::MARK_COST, *};

const TTL: Duration = Duration::from_secs(60);

fn journal(max_size: usize, flush_on_overflow: bool) -> Journal {
    Journal::new(JournalConfig { max_size, flush_on_overflow, stand_in_ttl: TTL })
}

fn key(name: &str) -> Key<'_> {
    Key::new(name.as_bytes()).unwrap()
}

fn serial(journal: &Journal, name: &str) -> Serial {
    let KeyState::Stale(serial) = journal.key_state(1, key(name)) else {
        panic!("{name} is not stale")
    };
    serial
}

#[test]
fn delete_clears_only_what_was_recorded_before_it() {
    let mut journal = journal(1 << 20, true);
    journal.mark(1, key("k"), None);
    let first = serial(&journal, "k");
    journal.mark(1, key("k"), None);
    journal.deleted(1, key("k"), first);
    journal.deleted(1, key("k"), serial(&journal, "k"));
    assert!(journal.is_clean(1));
    assert_eq!(journal.size(), (0, 0));
}

#[test]
fn unconfirmed_key_outlasts_a_flush() {
    let mut journal = journal(1 << 20, true);
    let (writes, guard) = Unconfirmed::new();
    journal.mark(1, key("late"), Some(writes));
    journal.mark(1, key("plain"), None);
    journal.owe_flush(1);
    assert_eq!(journal.key_state(1, key("other")), KeyState::Blocked);
    journal.flushed(1, journal.owed_flush(1).unwrap());
    assert_eq!(journal.key_state(1, key("plain")), KeyState::Clean);
    assert_eq!(journal.key_state(1, key("late")), KeyState::Blocked);
    drop(guard);
    serial(&journal, "late");
}

#[test]
fn overflow_falls_on_the_longest_list() {
    for (flush, verdict) in [(true, Overflow::Flush), (false, Overflow::Forgotten)] {
        let mut journal = journal(1000, flush);
        journal.mark(1, key("k"), None);
        (0..20).for_each(|n| journal.mark(2, key(&n.to_string()), None));
        journal.keep_to_limit(Instant::now());
        assert_eq!((journal.take_overflow(1), journal.take_overflow(2)), (None, Some(verdict)));
        assert_eq!(journal.owed_flush(2).is_some(), flush);
        assert_eq!(journal.size(), (1, 1 + MARK_COST));
    }
}

#[test]
fn stand_in_copies_that_fitted_still_fit_as_marks() {
    let mut journal = journal(1 << 20, true);
    (0..20).for_each(|n| journal.note_copy(1, &key(&n.to_string()).into()));
    let as_copies = journal.size();
    journal.begin_review();
    assert_eq!(journal.size(), as_copies);
    while let Some((server, key)) = journal.next_to_review() {
        journal.mark(server, key.as_key(), None);
    }
    assert_eq!(journal.size(), as_copies);
}

#[test]
fn stand_in_with_unlisted_copies_is_stale_until_they_expire() {
    let (mut journal, now) = (journal(100, true), Instant::now());
    (0..20).for_each(|n| journal.note_copy(1, &key(&n.to_string()).into()));
    journal.keep_to_limit(now);
    assert!(!journal.has_unlisted_stale(1, now));
    journal.outdate_unlisted();
    assert!(journal.has_unlisted_stale(1, now + TTL));
    assert!(!journal.has_unlisted_stale(1, now + TTL + CLOCK_SLACK));
}
