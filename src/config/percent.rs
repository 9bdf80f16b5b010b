//! A share as people read it.

use std::fmt;

/// Displays a fraction as a percentage. A share that is not zero never prints as zero.
pub(crate) struct Percent(pub f64);

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 * 100.0 {
            tiny if tiny > 0.0 && tiny < 0.005 => f.write_str("<0.01%"),
            percent => write!(f, "{percent:.2}%"),
        }
    }
}
