//! The results as an SVG dot plot, on a logarithmic scale.

use super::mounts::Kind;
use super::setting::Row;

const WIDTH: f64 = 860.0;
const LEFT: f64 = 270.0;
const TOP: f64 = 78.0;
const LINE: f64 = 30.0;
const TICKS: [f64; 8] = [0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0];

fn x(ratio: f64) -> f64 {
    let steps = (ratio.clamp(0.5, 64.0) / 0.5).log2();
    LEFT + steps / 7.0 * (WIDTH - LEFT - 30.0)
}

/// Ours are solid and the peers' are rings.
fn dot(kind: Kind, x: f64, y: f64) -> String {
    let (colour, solid, lift) = match kind {
        Kind::Plain | Kind::Strict | Kind::UncachedRoot => return String::new(),
        Kind::InPlace => ("#009e73", true, -5.0),
        Kind::Outputs => ("#000000", true, -5.0),
        Kind::FullRoot => ("#0072b2", true, 5.0),
        Kind::SafeRoot => ("#56b4e9", true, 5.0),
        Kind::Overlayfs => ("#555555", false, 0.0),
        Kind::Bindfs => ("#e69f00", false, 0.0),
        Kind::FuseOverlayfs => ("#d55e00", false, 0.0),
        Kind::Mergerfs => ("#cc79a7", false, 0.0),
    };
    let (fill, y) = (if solid { colour } else { "none" }, y - lift);
    format!(
        r#"<circle cx="{x:.1}" cy="{y:.1}" r="4.5" fill="{fill}" stroke="{colour}" stroke-width="2"/>"#
    )
}

fn label(text: &str, x: f64, y: f64, anchor: &str) -> String {
    format!(
        r#"<text x="{x:.1}" y="{:.1}" text-anchor="{anchor}">{text}</text>"#,
        y + 4.0
    )
}

pub fn draw(rows: &[Row]) -> String {
    let bottom = TOP + LINE * (rows.len() as f64 - 0.5);
    let height = bottom + 34.0;
    let mut parts = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        label(
            "Time as a multiple of the plain directory's. Further left is faster.",
            20.0,
            18.0,
            "start",
        ),
    ];
    let mut legend = Vec::new();
    for (kind, _) in rows.iter().flat_map(|(_, ratios)| ratios) {
        if !legend.contains(kind) && !dot(*kind, 0.0, 0.0).is_empty() {
            legend.push(*kind);
        }
    }
    for (kind, place) in legend.iter().zip(0..) {
        let left = 26.0 + 117.0 * f64::from(place);
        parts.extend([
            dot(*kind, left, 44.0),
            label(kind.name(), left + 12.0, 44.0, "start"),
        ]);
    }
    for tick in TICKS {
        let (at, colour) = (x(tick), if tick == 1.0 { "#333" } else { "#ddd" });
        parts.push(format!(
            r#"<path d="M{at:.1} {} V{bottom}" stroke="{colour}"/>"#,
            TOP - LINE / 2.0
        ));
        parts.push(label(&format!("{tick}×"), at, bottom + 14.0, "middle"));
    }
    for ((title, ratios), line) in rows.iter().zip(0..) {
        let y = TOP + LINE * f64::from(line);
        parts.push(format!(
            r##"<path d="M{LEFT} {y} H{}" stroke="#eee"/>"##,
            x(64.0)
        ));
        parts.push(label(
            title.trim_end_matches(", generated"),
            LEFT - 12.0,
            y,
            "end",
        ));
        parts.extend(
            ratios
                .iter()
                .rev()
                .map(|&(kind, ratio)| dot(kind, x(ratio), y)),
        );
    }
    parts.push("</svg>\n".to_owned());
    parts.retain(|part| !part.is_empty());
    parts.join("\n")
}
