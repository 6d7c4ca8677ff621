//! Draws flash time as SVG: a group of bars for each row, in proportion to UBIFS's.

use crate::SUBJECTS;
use crate::figures::Figures;

const COLOURS: [&str; SUBJECTS.len()] =
    ["#0072b2", "#767676", "#b8b8b8", "#e69f00", "#56b4e9", "#cc79a7", "#009e73"];
/// Where the bars start, and the length of UBIFS's.
const LEFT: usize = 170;
const UNIT: usize = 280;
/// Longer bars are cut off here.
const LONGEST: f64 = 2.0;
const BAR: usize = 10;
const TOP: usize = 56;
const ROW: usize = BAR * (SUBJECTS.len() + 1);

pub fn svg(figures: &Figures) -> String {
    let rows = figures.rows(true).filter_map(|row| Some((row, figures.cost(row, &SUBJECTS[1])?)));
    let rows: Vec<_> = rows.collect();
    let (width, height) = (LEFT + 2 * UNIT + 90, TOP + rows.len() * ROW);
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" font-family="sans-serif">"#
        ),
        format!(r#"<rect width="{width}" height="{height}" fill="white"/>"#),
        text(10, 20, 14, "Flash time on a simulated chip, against UBIFS. Shorter is better."),
        bar(LEFT + UNIT, TOP - 4, 1.0, height - TOP, "#ddd"),
    ];
    for ((subject, colour), x) in SUBJECTS.iter().zip(COLOURS).zip((LEFT..).step_by(105)) {
        parts.extend([bar(x, 32, 10.0, 10, colour), text(x + 15, 41, 12, subject.title)]);
    }
    for ((row, peer), top) in rows.into_iter().zip((TOP..).step_by(ROW)) {
        parts.push(text(10, top + 2 * BAR + 4, 12, row));
        for ((subject, colour), y) in SUBJECTS.iter().zip(COLOURS).zip((top..).step_by(BAR)) {
            let Some(ms) = figures.cost(row, subject).map(|it| it.flash_ms()) else { continue };
            let ratio = ms / peer.flash_ms();
            let length = ratio.min(LONGEST) * UNIT as f64;
            let label = format!("{}{ms:.0} ms", if ratio > LONGEST { "… " } else { "" });
            parts.push(bar(LEFT, y, length, BAR - 1, colour));
            parts.push(text(LEFT + length as usize + 4, y + BAR - 2, 9, &label));
        }
    }
    parts.join("\n") + "\n</svg>\n"
}

fn bar(x: usize, y: usize, width: f64, height: usize, colour: &str) -> String {
    format!(r#"<rect x="{x}" y="{y}" width="{width:.1}" height="{height}" fill="{colour}"/>"#)
}

fn text(x: usize, y: usize, size: usize, words: &str) -> String {
    format!(r#"<text x="{x}" y="{y}" font-size="{size}">{words}</text>"#)
}
