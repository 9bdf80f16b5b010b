//! Measures several subjects in turn, round after round, so that a noisy spell falls on all alike.

use crate::{
    error::Result,
    load::{Load, Shape, Tally},
    report::{CPU, ERRORS, Figures, HITS, P50, P99, PEAK, RATE, Table, column, medians},
    rig::{Process, Rig},
};

/// A proxy that already holds its items, and the load to put on it.
pub struct Setup {
    subject: String,
    proxy: Process,
    shape: Shape,
}

impl Setup {
    /// Stores the shape's items through `proxy`.
    pub fn filled(subject: &str, proxy: Process, shape: Shape) -> Result<Self> {
        Load::fill(proxy.port, shape).map_err(|error| proxy.blame(error))?;
        Ok(Self { subject: subject.to_owned(), proxy, shape })
    }

    pub fn proxy(&self) -> &Process {
        &self.proxy
    }

    pub fn subject(&self) -> &str {
        &self.subject
    }

    pub fn round(&self, rig: &Rig) -> Result<(Figures, Tally)> {
        let mut load = Load::connect(self.proxy.port, self.shape)?;
        let (before, control_before) = (self.proxy.cpu_time()?, self.proxy.main_thread_time()?);
        let mut tally = load.run_for(rig.options.round)?;
        let cpu = self.proxy.cpu_time()?.saturating_sub(before);
        let control = self.proxy.main_thread_time()?.saturating_sub(control_before);
        let mut figures = vec![
            (RATE, tally.rate()),
            (CPU, cpu.as_secs_f64() * 1e6 / tally.requests as f64),
            (P50, tally.percentile(50)),
            (P99, tally.percentile(99)),
            (PEAK, self.proxy.peak_mib()?),
        ];
        if self.shape.may_fail {
            figures.push((HITS, tally.hit_percent()));
            figures.push((column("control_%", 1), 100.0 * control.div_duration_f64(cpu)));
        }
        Ok((figures, tally))
    }
}

/// Adds a row for each setup.
pub fn measure_in_turn(rig: &Rig, table: &mut Table, case: &str, setups: &[Setup]) -> Result {
    let round = |setup: &Setup| {
        Ok(setup.round(rig).map_err(|error| setup.proxy.blame(format!("{case}: {error}")))?.0)
    };
    for (setup, figures) in setups.iter().zip(alternate(rig, setups, round)?) {
        table.add(case, &setup.subject, figures);
    }
    Ok(())
}

/// Each subject's medians.
pub fn alternate<T>(
    rig: &Rig,
    subjects: &[T],
    mut round: impl FnMut(&T) -> Result<Figures>,
) -> Result<Vec<Figures>> {
    let mut rounds = vec![Vec::new(); subjects.len()];
    for _ in 0..rig.options.rounds.get() {
        for (subject, rounds) in subjects.iter().zip(&mut rounds) {
            rounds.push(round(subject)?);
        }
    }
    Ok(rounds.iter().map(|rounds| medians(rounds)).collect())
}

/// For a phase that happens only once, such as a sweep.
pub fn phase_figures(proxy: &Process, tally: Result<Tally>) -> Result<Figures> {
    let mut tally = tally.map_err(|error| proxy.blame(error))?;
    Ok(vec![
        (column("seconds", 1), tally.elapsed.as_secs_f64()),
        (HITS, tally.hit_percent()),
        (column("misses", 0), tally.misses as f64),
        (ERRORS, tally.errors as f64),
        (RATE, tally.rate()),
        (P99, tally.percentile(99)),
        (PEAK, proxy.peak_mib()?),
    ])
}
