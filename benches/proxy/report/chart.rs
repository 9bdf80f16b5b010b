//! Draws the race as SVG: for each layout, throughput and CPU as ratios to the baseline.
//!
//! It has its own background, so that it reads on a light page or a dark one. Every name in it is a fixed word or
//! has passed `Entrant::parse_other`, so none needs escaping.

use super::{CPU, Column, RATE, Row, Table};

const PANELS: [(Column, &str, &str); 2] = [
    (RATE, "Requests a second", "longer is better"),
    (CPU, "CPU per request", "shorter is better"),
];
const MARGIN: f64 = 20.0;
const CASE_WIDTH: f64 = 80.0;
const PANEL_WIDTH: f64 = 370.0;
/// Kept free at the end of the longest bar, for its label.
const LABEL_WIDTH: f64 = 130.0;
const WIDTH: f64 = 2.0 * (MARGIN + PANEL_WIDTH) + CASE_WIDTH;
const BAR: f64 = 14.0;
const GAP: f64 = 10.0;
const OTHER_COLOURS: [&str; 3] = ["#e69f00", "#009e73", "#cc79a7"];

pub fn chart(tables: &[Table]) -> String {
    let races: Vec<_> = tables.iter().filter(|table| table.scenario == "race").collect();
    let mut svg = Svg { body: String::new(), y: MARGIN };
    for race in &races {
        svg.layout(race, &races);
    }
    let Svg { body, y: height } = svg;
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {WIDTH} {height}' width='{WIDTH}' role='img' \
         font-family='system-ui, sans-serif' font-size='11' fill='#1f2328'>\n\
         <title>Requests a second and CPU per request, by workload</title>\n\
         <rect width='100%' height='100%' rx='6' fill='#fff'/>\n{body}</svg>\n"
    )
}

struct Svg {
    body: String,
    /// Where the next thing goes.
    y: f64,
}

impl Svg {
    fn layout(&mut self, race: &Table, all: &[&Table]) {
        let title = format!("Layout: {}. Bars are ratios to {}.", race.layout, race.baseline());
        self.text(MARGIN, self.y + 12.0, "font-size='15' font-weight='600'", &title);
        let top = self.y + 48.0;
        for (index, (column, title, hint)) in PANELS.into_iter().enumerate() {
            let x = MARGIN + CASE_WIDTH + PANEL_WIDTH * index as f64;
            self.text(x, top - 10.0, "font-size='13'", &format!("{title} ({hint})"));
            // One scale for all layouts, so that their bars can be compared.
            let ratios = all
                .iter()
                .flat_map(|race| race.rows.iter().filter_map(move |row| race.ratio(row, column)));
            let unit = (PANEL_WIDTH - LABEL_WIDTH) / ratios.fold(1.0, f64::max);
            self.y = top;
            for case in race.rows.chunk_by(|a, b| a.case == b.case) {
                if index == 0 {
                    let middle = self.y + BAR * case.len() as f64 / 2.0 + 4.0;
                    self.text(MARGIN, middle, "font-size='13'", &case[0].case);
                }
                for (place, row) in case.iter().enumerate() {
                    self.bar(x, unit, row, place, race.ratio(row, column).unwrap_or(0.0));
                }
                self.y += GAP;
            }
        }
        self.y += GAP;
    }

    fn bar(&mut self, x: f64, unit: f64, row: &Row, place: usize, ratio: f64) {
        let (colour, style) = match row.subject.as_str() {
            "mcring" => ("#0072b2", "font-weight='700'"),
            "twemproxy" => ("#6e7781", ""),
            "mcproxy" => ("#a8b1ba", ""),
            "direct" => ("#e1e6eb", ""),
            _ => (OTHER_COLOURS[(place + 1) % OTHER_COLOURS.len()], ""),
        };
        let (y, width, height) = (self.y, unit * ratio, BAR - 2.0);
        self.body += &format!(
            "<rect x='{x}' y='{y}' width='{width:.1}' height='{height}' fill='{colour}'/>\n"
        );
        self.text(x + width + 5.0, y + 10.0, style, &format!("{ratio:.2} {}", row.subject));
        self.y += BAR;
    }

    fn text(&mut self, x: f64, y: f64, style: &str, text: &str) {
        self.body += &format!("<text x='{x:.1}' y='{y}' {style}>{text}</text>\n");
    }
}
