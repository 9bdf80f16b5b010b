//! A plan as a picture.
//!
//! A real ring is thousands of slivers, so each ring is drawn with every server's arcs gathered into one, and
//! a close-up shows a short piece as it really is.

mod elements;
mod panel;

use std::fmt::{self, Display, Formatter};

use self::{
    elements::{rect, text},
    panel::{MARGIN, Panel, WIDTH},
};
use crate::cli::plan::comparison::{Outcome, PoolPlan};

const HEADING: f64 = 70.0;

pub(super) struct Drawing<'a>(pub &'a [PoolPlan<'a>]);

impl Display for Drawing<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let panels: Vec<Option<Panel<'_>>> = self
            .0
            .iter()
            .map(|pool| match &pool.outcome {
                Outcome::Compared(.., change) => Some(Panel::new(change)),
                _ => None,
            })
            .collect();
        let height =
            |panel: &Option<Panel<'_>>| HEADING + panel.as_ref().map_or(0.0, Panel::height);
        let total = panels.iter().map(height).sum::<f64>() + MARGIN / 2.0;
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{total}" viewBox="0 0 {WIDTH} {total}" font-family="sans-serif" font-size="14" fill="#1d2733">"##
        )?;
        rect(f, (0.0, 0.0), (WIDTH, total), "#fff")?;
        let mut top = 0.0;
        for (pool, panel) in self.0.iter().zip(&panels) {
            text(
                f,
                (MARGIN, top + 36.0),
                r#"font-size="22" font-weight="bold""#,
                format_args!("Pool {}", pool.name),
            )?;
            // The whole summary of a pool with copies is too long for one line.
            let (summary, copies) = match &pool.outcome {
                Outcome::Compared(.., change) => (change.of_owners(), change.of_copies()),
                outcome => (outcome.summary(), None),
            };
            text(f, (MARGIN, top + 60.0), r#"font-size="16""#, summary)?;
            if let Some(copies) = copies {
                text(f, (MARGIN, top + 80.0), r#"font-size="16""#, copies)?;
            }
            if let Some(panel) = panel {
                writeln!(f, r#"<g transform="translate(0 {})">{panel}</g>"#, top + HEADING)?;
            }
            top += height(panel);
        }
        writeln!(f, "</svg>")
    }
}
