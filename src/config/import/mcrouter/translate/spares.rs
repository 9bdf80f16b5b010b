//! Turns the failover around a branch into a spare, or into stand-ins from its own pool.

use std::{collections::HashSet, rc::Rc};

use super::{
    grouping::group,
    layout::{Copies, OnEject, Pool},
    walk::{Branch, Walk},
};
use crate::config::error::Result;

/// The servers in `taken` hold the keys anyway, and so cannot be the spare.
pub(super) fn on_eject(branch: &Branch, taken: &HashSet<usize>, walk: Walk<'_>) -> Result<OnEject> {
    let (mut candidates, mut seen) = (Vec::new(), HashSet::new());
    for fallback in
        branch.fallbacks.iter().filter(|fallback| seen.insert(Rc::as_ptr(&fallback.handle)))
    {
        let others = walk.each(&fallback.handle.children[fallback.next..], "set")?;
        candidates.extend(others.into_iter().map(|other| (other, fallback)));
    }
    let Some(&(_, first)) = candidates.first() else {
        return Ok(if branch.layout.copies == Copies::Count(1) {
            OnEject::Fail
        } else {
            OnEject::Rehash
        });
    };
    let mut line = &first.handle.line;
    candidates.retain(|(other, _)| !other.layout.meets(taken));
    let mut cap = None;
    if let Some((other, fallback)) = candidates.first() {
        let lifetime =
            other.lifetime.as_ref().map(|&(_, seconds)| seconds).filter(|&seconds| seconds > 0);
        (line, cap) = (&fallback.handle.line, fallback.cap.into_iter().chain(lifetime).min());
    }
    let spares = group(candidates.into_iter().map(|(other, _)| other).collect(), &HashSet::new());
    let Some(mut spare) = spares.into_iter().next().map(|spare| spare.layout) else {
        if branch.layout.copies == Copies::Count(1) {
            walk.notes.add(
                line,
                "this failover needs no spare: the pool's other servers stand in for one \
                 that is ejected",
            );
        }
        return Ok(OnEject::Rehash);
    };
    spare.copies = Copies::Count(1);
    let uncapped = if cap.is_none() {
        ", and an item lives there for at most journal.stand_in_ttl"
    } else {
        ""
    };
    walk.notes.add(
        line,
        format_args!(
            "{} becomes a spare: it is asked only while a server is ejected, not after \
             each failure or miss{uncapped}",
            spare.describe()
        ),
    );
    Ok(OnEject::Spare(Box::new(Pool { layout: spare, on_eject: OnEject::Fail, mirror: None }), cap))
}
