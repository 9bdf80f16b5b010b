//! Figures, and the three forms in which they are shown: a table, JSON and a chart.

mod chart;
mod figures;
mod table;

use serde_json::{Value, json};

pub use self::{
    chart::chart,
    figures::*,
    table::{Row, Table},
};
use crate::{options::Options, rig::Host};

pub fn json(options: &Options, host: &Host, tables: &[Table]) -> Value {
    let mut results = json!({});
    for table in tables {
        for row in &table.rows {
            let entry = &mut results[&table.scenario][&table.layout][&row.case][&row.subject];
            for &(column, value) in &row.figures {
                entry[column.name] = value.into();
                if let Some(ratio) = table.ratio(row, column) {
                    entry[format!("{} ratio", column.name)] = ratio.into();
                }
            }
        }
    }
    json!({
        "host": host.description,
        "threads": options.threads,
        "rounds": options.rounds,
        "seconds": options.round.as_secs_f64(),
        "scale": options.scale,
        "results": results,
    })
}
