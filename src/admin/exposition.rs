//! Prometheus's text format, version 0.0.4.

use std::fmt::{Display, Write};

use crate::telemetry::Histogram;

#[derive(Default)]
pub struct Exposition(String);

/// A metric whose heading has been written. The format wants its samples together, which the borrow ensures.
pub struct Family<'a> {
    out: &'a mut String,
    prefix: &'static str,
    name: &'static str,
}

/// Escaped, and ready to go between the braces.
#[derive(Clone, Default)]
pub struct Labels(String);

impl Exposition {
    /// `name` lacks the `mcring_`. One that ends in `_total` is a counter, and any other a gauge.
    pub fn metric(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family("mcring", name, kind_of(name), help)
    }

    /// The same for one of the `process_` metrics, which have the same names in every program.
    pub fn of_process(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family("process", name, kind_of(name), help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family("mcring", name, "histogram", help)
    }

    pub fn finish(mut self) -> String {
        self.0.shrink_to_fit();
        self.0
    }

    fn family(
        &mut self,
        prefix: &'static str,
        name: &'static str,
        kind: &str,
        help: &str,
    ) -> Family<'_> {
        let _ = writeln!(self.0, "# HELP {prefix}_{name} {help}\n# TYPE {prefix}_{name} {kind}");
        Family { out: &mut self.0, prefix, name }
    }
}

fn kind_of(name: &str) -> &'static str {
    if name.ends_with("_total") { "counter" } else { "gauge" }
}

impl Family<'_> {
    /// The only sample of a metric that has no labels.
    pub fn is(mut self, value: impl Display) {
        self.sample(&Labels::default(), value);
    }

    pub fn sample(&mut self, labels: &Labels, value: impl Display) {
        self.line("", labels, value);
    }

    pub fn buckets(&mut self, labels: &Labels, counts: &[u64; Histogram::BUCKETS], seconds: f64) {
        let mut total = 0;
        for (bucket, count) in counts.iter().enumerate() {
            total += count;
            let bound = Histogram::bound(bucket).map_or("+Inf".into(), |bound| bound.to_string());
            self.line("_bucket", &labels.and("le", &bound), total);
        }
        self.line("_sum", labels, seconds);
        self.line("_count", labels, total);
    }

    fn line(&mut self, suffix: &str, Labels(labels): &Labels, value: impl Display) {
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        let _ = writeln!(
            self.out,
            "{}_{}{suffix}{open}{labels}{close} {value}",
            self.prefix, self.name
        );
    }
}

impl Labels {
    pub fn of(name: &str, value: &str) -> Self {
        Self::default().and(name, value)
    }

    pub fn and(&self, name: &str, value: &str) -> Self {
        let comma = if self.0.is_empty() { "" } else { "," };
        let value = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        Self(format!("{}{comma}{name}=\"{value}\"", self.0))
    }
}
