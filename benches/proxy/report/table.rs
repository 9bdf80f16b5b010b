//! One scenario's figures. Within a case, each subject is compared with a baseline from the same run.

use std::fmt;

use super::{Column, Figures, RATE};

#[derive(Default)]
pub struct Table {
    pub scenario: String,
    pub layout: String,
    pub rows: Vec<Row>,
    /// The subjects that ratios are taken against. Of several, the one with the best figure counts.
    baselines: Vec<String>,
    compared: Vec<Column>,
}

pub struct Row {
    pub case: String,
    pub subject: String,
    pub figures: Figures,
}

impl Row {
    pub fn figure(&self, wanted: Column) -> Option<f64> {
        self.figures.iter().find(|(column, _)| *column == wanted).map(|&(_, value)| value)
    }
}

impl Table {
    pub fn comparing(columns: &[Column], baseline: &str) -> Self {
        Self::against_best(columns, &[baseline])
    }

    pub fn against_best(columns: &[Column], baselines: &[&str]) -> Self {
        let baselines = baselines.iter().map(|&name| name.to_owned()).collect();
        Self { baselines, compared: columns.to_vec(), ..Self::default() }
    }

    /// What ratios are taken against, in words.
    pub fn baseline(&self) -> String {
        match &self.baselines[..] {
            [only] => format!("\"{only}\""),
            several => format!("the better of {}", several.join(" and ")),
        }
    }

    pub fn add(&mut self, case: &str, subject: &str, figures: Figures) {
        self.rows.push(Row { case: case.to_owned(), subject: subject.to_owned(), figures });
    }

    pub fn ratio(&self, row: &Row, column: Column) -> Option<f64> {
        let is_base = |base: &&Row| base.case == row.case && self.baselines.contains(&base.subject);
        let bases = self.rows.iter().filter(is_base).filter_map(|base| base.figure(column));
        let ratio =
            row.figure(column)? / bases.reduce(if column == RATE { f64::max } else { f64::min })?;
        (self.compared.contains(&column) && ratio.is_finite()).then_some(ratio)
    }

    fn cells(&self) -> Vec<Vec<String>> {
        let mut lines = vec![vec![String::new(); 2]];
        lines.extend(self.rows.iter().map(|row| vec![row.case.clone(), row.subject.clone()]));
        let mut push = |heading: &str, decimals: usize, figure: &dyn Fn(&Row) -> Option<f64>| {
            lines[0].push(heading.to_owned());
            for (line, row) in lines[1..].iter_mut().zip(&self.rows) {
                let figure = figure(row).filter(|figure| figure.is_finite());
                line.push(figure.map_or("-".into(), |figure| format!("{figure:.decimals$}")));
            }
        };
        let mut shown = Vec::new();
        for &(column, _) in self.rows.iter().flat_map(|row| &row.figures) {
            if !shown.contains(&column) {
                shown.push(column);
                push(column.name, column.decimals, &|row| row.figure(column));
                if self.compared.contains(&column) {
                    push("x", 2, &|row| self.ratio(row, column));
                }
            }
        }
        lines
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, {} layout", self.scenario, self.layout)?;
        if !self.compared.is_empty() {
            write!(f, "; x is the ratio to {}", self.baseline())?;
        }
        writeln!(f)?;
        let lines = self.cells();
        for line in &lines {
            for (index, cell) in line.iter().enumerate() {
                let width = lines.iter().map(|line| line[index].chars().count()).max().unwrap_or(0);
                match index {
                    0 | 1 => write!(f, "  {cell:width$}")?,
                    _ => write!(f, "  {cell:>width$}")?,
                }
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
