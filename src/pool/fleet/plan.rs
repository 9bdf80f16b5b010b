//! The layout that a fleet has agreed to serve by, and the ones before it.
//!
//! Each step gives the same plan whichever proxy takes it, and a plan only moves forwards. So any proxy may
//! take a step, and of two plans the one that has come further wins.

use std::cmp::Reverse;

use serde::{Deserialize, Serialize};

use super::{Description, Id};

/// Twice as many as a proxy keeps before it hurries a sweep along.
const MAX_OLD: usize = 16;
const MAX_LEFT: usize = 16;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plan {
    /// Stays the same through every edit.
    pub fleet: Id,
    /// Counts the switches.
    pub number: u32,
    pub current: Description,
    /// The fleet is about to switch to this.
    pub next: Option<Description>,
    /// The last switch, or the one that is coming, did not wait for every proxy.
    pub forced: bool,
    /// Layouts that are still being handed over from, newest first, each with the number that it had.
    pub old: Vec<(u32, Description)>,
    /// The layouts that the fleet has had, newest first.
    pub left: Vec<Id>,
}

impl Plan {
    /// For a proxy that finds no fleet. It gives way to any plan that has seen an edit.
    pub fn first(current: Description) -> Self {
        let (old, left) = Default::default();
        Self { fleet: current.shape, number: 0, current, next: None, forced: false, old, left }
    }

    pub fn announcing(&self, next: Description, forced: bool) -> Self {
        Self { next: Some(next), forced, ..self.clone() }
    }

    /// The plan after the switch that has been announced.
    pub fn switched(mut self, with_handover: bool) -> Self {
        let Some(next) = self.next.take() else { return self };
        let before = std::mem::replace(&mut self.current, next);
        self.left.retain(|&id| id != before.id && id != self.current.id);
        self.left.insert(0, before.id);
        self.left.truncate(MAX_LEFT);
        if with_handover {
            self.old.insert(0, (self.number, before));
            self.old.truncate(MAX_OLD);
        }
        Self { number: self.number.saturating_add(1), ..self }
    }

    /// The plan once the old layout with this number has been swept, and so every older one too.
    pub fn swept(&self, number: u32) -> Self {
        let old = self.old.iter().filter(|(old, _)| *old > number).cloned().collect();
        Self { old, ..self.clone() }
    }

    pub fn hands_over_from(&self, number: u32) -> bool {
        self.old.iter().any(|(old, _)| *old == number)
    }

    pub fn layouts(&self) -> impl Iterator<Item = &Description> {
        self.next.iter().chain([&self.current]).chain(self.old.iter().map(|(_, old)| old))
    }

    /// Ties between plans that were made apart are broken by their ids.
    pub(super) fn is_further_than(&self, other: &Self) -> bool {
        let progress = |plan: &Self| {
            let next = plan.next.as_ref().map(|next| next.id);
            (plan.number, plan.current.id, plan.fleet, next, Reverse(plan.old.len()), plan.forced)
        };
        progress(self) > progress(other)
    }

    pub(super) fn is_sound(&self) -> bool {
        let numbers = || [self.number].into_iter().chain(self.old.iter().map(|(old, _)| *old));
        self.old.len() <= MAX_OLD
            && self.left.len() <= MAX_LEFT
            // The fleet has to be able to count on from any plan.
            && self.number.saturating_add(self.next.is_some().into()) < u32::MAX / 2
            && self.next.as_ref() != Some(&self.current)
            && numbers().is_sorted_by(|newer, older| newer > older)
    }
}
