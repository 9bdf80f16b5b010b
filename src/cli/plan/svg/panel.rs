//! The picture of one pool: its rings before and after the edit, a close-up, and the largest moves.

use std::{
    f64::consts::TAU,
    fmt::{self, Display, Formatter},
};

use super::elements::{point, rect, sector, text};
use crate::{
    cli::plan::comparison::{self, FEW_SERVERS, Flow},
    config::{Change, Percent},
    placement::Stretch,
};

pub(super) const WIDTH: f64 = 1280.0;
pub(super) const MARGIN: f64 = 40.0;
const RINGS: f64 = 610.0;
const CLOSE_UP: f64 = 150.0;
const LINE: f64 = 22.0;
/// The radii of the servers' band, and of the band outside it that marks what moves.
const SERVER_BAND: (f64, f64) = (92.0, 136.0);
const MOVING_BAND: (f64, f64) = (140.0, 152.0);
const LABEL_RADIUS: f64 = 162.0;
const MOVES_SHOWN: usize = 6;
/// How many bold characters fit across the picture.
const LINE_LENGTH: usize = 130;

const MOVING: &str = "#d62839";
const PALETTE: [&str; FEW_SERVERS] =
    ["#3b78b8", "#f0a93b", "#4aa579", "#8f6bb8", "#5fc0d6", "#9c7254", "#c9c94f", "#e79ac4"];
/// For untouched servers, when there are too many to give each a colour.
const GREYS: [&str; 3] = ["#cfd6dd", "#b2bcc6", "#97a3b0"];

/// The picture of one pool, drawn downwards from y = 0.
pub(super) struct Panel<'a> {
    change: &'a Change<'a>,
    /// The lines of the warning, if there is one.
    warning: Vec<String>,
    colours: Vec<&'static str>,
    close_up: Vec<Stretch>,
    flows: Vec<Flow>,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Before,
    After,
}

impl Display for Panel<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let top = self.warning_height();
        let style = format!(r#"fill="{MOVING}" font-weight="bold""#);
        for (index, line) in self.warning.iter().enumerate() {
            text(f, (MARGIN, 34.0 + index as f64 * LINE), &style, line)?;
        }
        for (side, x) in [(Side::Before, WIDTH * 0.25), (Side::After, WIDTH * 0.75)] {
            writeln!(f, r#"<g transform="translate({x} {})">"#, top + RINGS / 2.0 - 10.0)?;
            self.ring(f, side)?;
            writeln!(f, "</g>")?;
        }
        let bottom = top + RINGS;
        let has_positions =
            |side: usize| self.change.servers.iter().any(|it| it.positions[side].is_some());
        let legend = match has_positions(0) && has_positions(1) {
            true => "the servers go clockwise in the order of the list",
            false => "each server's arcs are gathered into one",
        };
        rect(f, (MARGIN, bottom - 23.0), (28.0, 10.0), MOVING)?;
        text(
            f,
            (MARGIN + 36.0, bottom - 13.0),
            "",
            format_args!("keys that move. Above, {legend}."),
        )?;
        self.draw_close_up(f, bottom)?;
        self.largest_moves(f, bottom + self.close_up_height())
    }
}

impl<'a> Panel<'a> {
    pub fn new(change: &'a Change<'a>) -> Self {
        let crowded = change.servers.len() > FEW_SERVERS;
        let (mut palette, mut greys) = (PALETTE.into_iter().cycle(), GREYS.into_iter().cycle());
        let colours =
            change.servers.iter().filter_map(|server| match crowded && server.untouched {
                true => greys.next(),
                false => palette.next(),
            });
        // Long enough to show several moves, and short enough that its arcs can be told apart.
        let mut moving = 0;
        let close_up = change.stretches().into_iter().flatten().take(240).enumerate().map_while(
            |(index, stretch)| {
                moving += usize::from(stretch.from != stretch.to);
                (index < 60 || moving < 6).then_some(stretch)
            },
        );
        Self {
            change,
            warning: change
                .reshuffle
                .iter()
                .flat_map(|it| wrap(&format!("Warning: {it}.")))
                .collect(),
            colours: colours.collect(),
            close_up: close_up.collect(),
            flows: comparison::flows(change),
        }
    }

    fn warning_height(&self) -> f64 {
        if self.warning.is_empty() { 0.0 } else { (self.warning.len() + 1) as f64 * LINE }
    }

    fn close_up_height(&self) -> f64 {
        if self.close_up.is_empty() { 0.0 } else { CLOSE_UP }
    }

    pub fn height(&self) -> f64 {
        let lines = match self.flows.len() {
            0 => 0,
            moves => moves.min(MOVES_SHOWN + 1) + 2,
        };
        self.warning_height() + RINGS + self.close_up_height() + lines as f64 * LINE
    }

    /// Draws one ring around the origin.
    fn ring(&self, f: &mut Formatter<'_>, side: Side) -> fmt::Result {
        let mut moving = vec![0.0; self.change.servers.len()];
        for step in &self.change.moves {
            moving[side.pick(step.from, step.to)] += step.share;
        }
        let servers = self.change.servers.iter().enumerate();
        let mut servers: Vec<_> =
            servers.filter(|(_, server)| side.pick(server.old, server.new).is_some()).collect();
        servers.sort_by_key(|(_, server)| side.pick(server.positions[0], server.positions[1]));
        let (mut start, mut last_label) = (0.0, f64::MIN);
        for &(index, server) in &servers {
            let share = side.pick(server.before, server.after);
            let middle = start + share / 2.0;
            let marked = f64::min(moving[index], share);
            sector(f, SERVER_BAND, (start, start + share), self.colours[index])?;
            // Widened to a hairline at least, or a fiftieth of a fiftieth would not show.
            let half = if marked > 0.0 { (marked / 2.0).max(share.min(0.001) / 2.0) } else { 0.0 };
            sector(f, MOVING_BAND, (middle - half, middle + half), MOVING)?;
            if (middle - last_label) * TAU * LABEL_RADIUS >= 12.0 {
                let weight = if server.untouched { "normal" } else { "bold" };
                label(f, middle, servers.len() > FEW_SERVERS, weight, &server.title, share)?;
                last_label = middle;
            }
            start += share;
        }
        let centred = r#"text-anchor="middle""#;
        text(
            f,
            (0.0, -4.0),
            &format!(r#"{centred} font-size="22" font-weight="bold""#),
            side.pick("Before", "After"),
        )?;
        text(
            f,
            (0.0, 20.0),
            centred,
            format_args!("{} server{}", servers.len(), if servers.len() == 1 { "" } else { "s" }),
        )
    }

    fn draw_close_up(&self, f: &mut Formatter<'_>, top: f64) -> fmt::Result {
        let Some(end) = self.close_up.last().map(|stretch| stretch.last as f64 + 1.0) else {
            return Ok(());
        };
        let title = format_args!(
            "Close-up: the first {} of the ring, unrolled",
            Percent(end / u64::MAX as f64)
        );
        text(f, (MARGIN, top + 24.0), r#"font-weight="bold""#, title)?;
        let left = MARGIN + 60.0;
        let scale = (WIDTH - MARGIN - left) / end;
        for (name, y) in [("before", 58.0), ("moves", 85.0), ("after", 112.0)] {
            text(f, (MARGIN, top + y), "", name)?;
        }
        for stretch in &self.close_up {
            let x = left + stretch.first as f64 * scale;
            let width = ((stretch.last - stretch.first) as f64 * scale).max(1.0);
            rect(f, (x, top + 38.0), (width + 0.5, 30.0), self.colours[stretch.from])?;
            rect(f, (x, top + 92.0), (width + 0.5, 30.0), self.colours[stretch.to])?;
            if stretch.from != stretch.to {
                rect(f, (x, top + 74.0), (width + 0.5, 12.0), MOVING)?;
            }
        }
        Ok(())
    }

    fn largest_moves(&self, f: &mut Formatter<'_>, top: f64) -> fmt::Result {
        if self.flows.is_empty() {
            return Ok(());
        }
        let y = |line: usize| top + (line + 1) as f64 * LINE;
        let share = |f: &mut Formatter<'_>, line, share| {
            text(f, (MARGIN + 56.0, y(line)), r#"text-anchor="end""#, Percent(share))
        };
        text(f, (MARGIN, y(0)), r#"font-weight="bold""#, "Largest moves, as shares of all keys")?;
        let (shown, rest) = self.flows.split_at(self.flows.len().min(MOVES_SHOWN));
        for (line, flow) in (1..).zip(shown) {
            share(f, line, flow.share)?;
            for ((x, word), end) in
                [(MARGIN + 72.0, "from"), (MARGIN + 420.0, "to")].into_iter().zip(flow.ends)
            {
                let title = shorten(comparison::title(self.change, end), 34);
                rect(
                    f,
                    (x, y(line) - 11.0),
                    (12.0, 12.0),
                    end.map_or(GREYS[1], |server| self.colours[server]),
                )?;
                text(f, (x + 18.0, y(line)), "", format_args!("{word} {title}"))?;
            }
        }
        if !rest.is_empty() {
            share(f, shown.len() + 1, rest.iter().map(|flow| flow.share).sum())?;
            text(
                f,
                (MARGIN + 72.0, y(shown.len() + 1)),
                "",
                format_args!("in {} smaller moves", rest.len()),
            )?;
        }
        Ok(())
    }
}

impl Side {
    fn pick<T>(self, before: T, after: T) -> T {
        if self == Self::Before { before } else { after }
    }
}

/// Writes a server's name and share outside the ring: along a spoke if there are many, or else level.
fn label(
    f: &mut Formatter<'_>,
    turn: f64,
    spoke: bool,
    weight: &str,
    title: &str,
    share: f64,
) -> fmt::Result {
    let (x, y) = point(LABEL_RADIUS, turn);
    let (anchor, upright) = if turn < 0.5 { ("start", -90.0) } else { ("end", 90.0) };
    let style = format!(r#"text-anchor="{anchor}" font-weight="{weight}""#);
    if spoke {
        let angle = turn * 360.0 + upright;
        let style = format!(
            r#"{style} font-size="10" transform="translate({x:.1} {y:.1}) rotate({angle:.1})""#
        );
        return text(
            f,
            (0.0, 3.5),
            &style,
            format_args!("{} {}", shorten(title, 14), Percent(share)),
        );
    }
    let y = y * 1.1;
    text(f, (x, y - 3.0), &format!(r#"{style} font-size="12""#), shorten(title, 21))?;
    text(f, (x, y + 13.0), &format!(r#"{style} font-size="12""#), Percent(share))
}

/// Breaks a sentence between words, which SVG does not do by itself.
fn wrap(sentence: &str) -> Vec<String> {
    let mut lines = Vec::<String>::new();
    for word in sentence.split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < LINE_LENGTH => line.extend([" ", word]),
            _ => lines.push(word.to_owned()),
        }
    }
    lines
}

/// Cuts a title to `limit` characters. Servers' names mostly differ before their domain, or else at their end.
fn shorten(title: &str, limit: usize) -> String {
    let characters: Vec<char> = title.chars().collect();
    if characters.len() <= limit {
        return title.to_owned();
    }
    let (name, port) = title.split_at(title.rfind(':').unwrap_or(title.len()));
    let port = if port == ":11211" { "" } else { port };
    let host = name
        .split_once('.')
        .map(|(host, _)| host)
        .filter(|host| host.contains(char::is_alphabetic));
    match host.map(|host| format!("{host}…{port}")) {
        Some(short) if short.chars().count() <= limit => short,
        _ => format!("…{}", characters[characters.len() + 1 - limit..].iter().collect::<String>()),
    }
}
