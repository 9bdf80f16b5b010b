//! The kinds of figure, and their medians.

/// A kind of figure.
#[derive(Clone, Copy, PartialEq)]
pub struct Column {
    /// With its unit. It is the heading in a table and the key in JSON.
    pub name: &'static str,
    pub decimals: usize,
}

pub const fn column(name: &'static str, decimals: usize) -> Column {
    Column { name, decimals }
}

pub const RATE: Column = column("req/s", 0);
pub const CPU: Column = column("cpu_us/req", 2);
pub const P50: Column = column("p50_us", 0);
pub const P99: Column = column("p99_us", 0);
pub const PEAK: Column = column("peak_MiB", 1);
pub const HITS: Column = column("hit_%", 2);
pub const ERRORS: Column = column("errors", 0);

pub type Figures = Vec<(Column, f64)>;

/// Each figure's median over rounds that all have the same columns.
pub fn medians(rounds: &[Figures]) -> Figures {
    let median = |(index, &(column, _)): (usize, &(Column, f64))| {
        let mut values: Vec<f64> = rounds.iter().map(|round| round[index].1).collect();
        values.sort_by(f64::total_cmp);
        (column, values[(values.len() - 1) / 2].midpoint(values[values.len() / 2]))
    };
    rounds.first().into_iter().flatten().enumerate().map(median).collect()
}
