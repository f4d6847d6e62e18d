//! CPU per bond against committee size, on logarithmic axes.

use std::time::Duration;

const LINES: [(&str, &str); 3] = [
    ("bare cryptography", "#777"),
    ("many at once", "#0072b2"),
    ("one at a time", "#d55e00"),
];

fn x(members: u16) -> f64 {
    80.0 + 300.0 * (f64::from(members) / 3.0).log10()
}

fn y(ms: f64) -> f64 {
    310.0 - 90.0 * ms.log10()
}

pub(crate) fn svg(points: &[(u16, [Duration; 3])]) -> String {
    let text = |x: f64, y: f64, anchor, fill, text: String| {
        format!("<text x='{x:.0}' y='{y:.0}' text-anchor='{anchor}' fill='{fill}'>{text}</text>")
    };
    let mut parts = vec![
        "<svg xmlns='http://www.w3.org/2000/svg' width='580' height='360' font-family='sans-serif' font-size='13'>".to_owned(),
        "<rect width='580' height='360' fill='white'/>".to_owned(),
        text(10.0, 18.0, "start", "black", "CPU per bond, all processes".into()),
        text(310.0, 350.0, "middle", "black", "members".into()),
    ];
    for ms in [1.0, 10.0, 100.0, 1_000.0] {
        parts.push(format!("<path d='M70 {:.0}H550' stroke='#ddd'/>", y(ms)));
        parts.push(text(64.0, y(ms) + 4.0, "end", "black", format!("{ms} ms")));
    }
    parts.extend(
        points
            .iter()
            .map(|&(members, _)| text(x(members), 330.0, "middle", "black", members.to_string())),
    );
    for (line, (name, colour)) in LINES.into_iter().enumerate() {
        let path = points.iter().map(|(members, times)| {
            format!(
                "{:.1},{:.1} ",
                x(*members),
                y(times[line].as_secs_f64() * 1e3)
            )
        });
        parts.push(format!(
            "<polyline points='{}' fill='none' stroke='{colour}' stroke-width='2'/>",
            path.collect::<String>()
        ));
        parts.push(text(
            90.0,
            100.0 - 18.0 * line as f64,
            "start",
            colour,
            name.into(),
        ));
    }
    parts.join("\n") + "\n</svg>\n"
}
