//! A simulated run as an SVG chart: what reads cost on the left, what writes cost on the right.

use compactd_policy::Strategy;
use compactd_policy::simulation::{Outcome, Step};

/// Told apart with any kind of colour vision, in the order of the strategies.
const COLOURS: [&str; Strategy::ALL.len()] = ["#d55e00", "#0072b2", "#009e73", "#cc79a7", "#000000"];
const WIDTH: f64 = 360.0;
const HEIGHT: f64 = 220.0;
const TOP: f64 = 40.0;
const MAX_POINTS: usize = 250;

pub fn draw(outcomes: &[(Strategy, Outcome)]) -> String {
    let mut svg = String::from(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 880 340" font-family="sans-serif" font-size="12" fill="dimgray">"#,
    );
    svg += "\n<rect width=\"880\" height=\"340\" fill=\"white\"/>\n";
    svg += &panel(50.0, "Fragments per read (lower is faster)", outcomes, |step| step.mean_fragments);
    svg += &panel(490.0, "Bytes rewritten per byte appended (lower is cheaper)", outcomes, |step| {
        step.write_amplification
    });
    for (position, (strategy, _)) in outcomes.iter().enumerate() {
        let (x, colour) = (50 + 130 * position, COLOURS[*strategy as usize % COLOURS.len()]);
        svg += &format!(
            "<rect x=\"{x}\" y=\"314\" width=\"18\" height=\"4\" fill=\"{colour}\"/><text x=\"{}\" y=\"320\">{strategy}</text>\n",
            x + 24
        );
    }
    svg + "</svg>\n"
}

/// The scale is logarithmic, since the strategies differ by orders of magnitude.
fn panel(left: f64, title: &str, outcomes: &[(Strategy, Outcome)], value: fn(&Step) -> f64) -> String {
    let steps = || outcomes.iter().flat_map(|(_, outcome)| &outcome.steps);
    let decades = steps().map(value).fold(10.0, f64::max).log10().ceil();
    let appends = outcomes.first().map_or(1, |(_, outcome)| outcome.steps.len());
    let y = |value: f64| TOP + HEIGHT * (1.0 - value.max(1.0).log10() / decades);
    let (right, bottom) = (left + WIDTH, TOP + HEIGHT);

    let mut svg = format!("<text x=\"{left}\" y=\"24\" font-weight=\"bold\" fill=\"black\">{title}</text>\n");
    let ticks = (0..=decades as i32).flat_map(|power| [1.0, 3.0].map(|digit| digit * 10f64.powi(power)));
    for tick in ticks.filter(|&tick| y(tick) >= TOP - 0.5) {
        let (y, label_x) = (y(tick), left - 6.0);
        svg += &format!(
            "<path d=\"M{left} {y:.1}H{right}\" stroke=\"gainsboro\"/><text x=\"{label_x}\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\">{tick}</text>\n"
        );
    }
    svg += &format!(
        "<text x=\"{left}\" y=\"{0}\">0</text><text x=\"{right}\" y=\"{0}\" text-anchor=\"end\">{appends} appends</text>\n",
        bottom + 18.0
    );
    let stride = appends.div_ceil(MAX_POINTS);
    for (strategy, outcome) in outcomes {
        let point = |(position, steps): (usize, &[Step])| {
            let mean = steps.iter().map(value).sum::<f64>() / steps.len() as f64;
            format!("{:.1},{:.1} ", left + WIDTH * (position * stride) as f64 / appends as f64, y(mean))
        };
        let (points, colour) = (
            outcome.steps.chunks(stride).enumerate().map(point).collect::<String>(),
            COLOURS[*strategy as usize % COLOURS.len()],
        );
        svg += &format!(
            "<polyline fill=\"none\" stroke=\"{colour}\" stroke-width=\"1.5\" points=\"{}\"/>\n",
            points.trim_end()
        );
    }
    svg
}
