//! Lines and aligned columns of text.

use std::io::{self, Write};

use crate::admin::status::printable;

/// Writes a line that may hold a client's or a server's text.
pub(super) fn line(out: &mut impl Write, text: &str) -> io::Result<()> {
    writeln!(out, "{}", printable(text))
}

/// Writes `rows` indented, with the first `text_columns` set to the left and the figures after them to the right.
pub(super) fn write(
    out: &mut impl Write,
    text_columns: usize,
    rows: &[Vec<String>],
) -> io::Result<()> {
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let width = |column| {
        rows.iter()
            .filter_map(|row| row.get(column))
            .map(|cell: &String| cell.chars().count())
            .max()
    };
    let widths: Vec<usize> = (0..columns).filter_map(width).collect();
    for row in rows {
        let cell =
            |(column, (cell, &width)): (usize, (&String, &usize))| match column < text_columns {
                true => format!("  {cell:<width$}"),
                false => format!("  {cell:>width$}"),
            };
        let line: String = row.iter().zip(&widths).enumerate().map(cell).collect();
        writeln!(out, "{}", line.trim_end())?;
    }
    Ok(())
}
