//! The few SVG elements that a picture is made of.

use std::{
    f64::consts::TAU,
    fmt::{self, Display, Formatter, Write},
};

/// The point at `turn`, a fraction of the way clockwise from the top.
pub(super) fn point(radius: f64, turn: f64) -> (f64, f64) {
    (radius * (turn * TAU).sin(), -radius * (turn * TAU).cos())
}

pub(super) fn sector(
    f: &mut Formatter<'_>,
    (inner, outer): (f64, f64),
    (start, end): (f64, f64),
    colour: &str,
) -> fmt::Result {
    if end <= start {
        return Ok(());
    }
    // In two halves, because an SVG arc cannot be a whole circle.
    let radius = f64::midpoint(inner, outer);
    let [(x0, y0), (x1, y1), (x2, y2)] =
        [start, f64::midpoint(start, end), end].map(|turn| point(radius, turn));
    let (arc, width) = (format!("A{radius} {radius} 0 0 1"), outer - inner);
    writeln!(
        f,
        r#"<path d="M{x0:.2} {y0:.2} {arc} {x1:.2} {y1:.2} {arc} {x2:.2} {y2:.2}" fill="none" stroke="{colour}" stroke-width="{width}"/>"#
    )
}

pub(super) fn rect(
    f: &mut Formatter<'_>,
    (x, y): (f64, f64),
    (width, height): (f64, f64),
    colour: &str,
) -> fmt::Result {
    writeln!(
        f,
        r#"<rect x="{x:.1}" y="{y:.1}" width="{width:.1}" height="{height:.1}" fill="{colour}"/>"#
    )
}

/// The only place where words enter the picture, so the only one that must escape them.
pub(super) fn text(
    f: &mut Formatter<'_>,
    (x, y): (f64, f64),
    attributes: &str,
    content: impl Display,
) -> fmt::Result {
    write!(f, r#"<text x="{x:.1}" y="{y:.1}" {attributes}>"#)?;
    content.to_string().chars().try_for_each(|character| match character {
        '&' | '<' | '>' => write!(f, "&#{};", u32::from(character)),
        '\u{FFFE}' | '\u{FFFF}' => f.write_char(char::REPLACEMENT_CHARACTER),
        _ => f.write_char(character),
    })?;
    writeln!(f, "</text>")
}
