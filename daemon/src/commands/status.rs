//! `compactd status`: fragment counts per field.

use compactd_actors::FieldSummary;
use compactd_storage::{Lineage, Purpose, Result};
use serde_json::json;

use super::gc;
use crate::cli::{Global, Status};
use crate::context::Context;
use crate::output::{self, bytes, counted};

const BAR_WIDTH: u64 = 40;

pub async fn run(global: &Global, arguments: Status) -> Result<()> {
    let mut context = Context::new(global, arguments.target.sources()?)?;
    if !arguments.no_health {
        context.purpose = Purpose::Inspection;
    }
    let dataset = context.open().await?;
    let survey = dataset.survey().await?;
    let fields: Vec<FieldSummary> = survey
        .fields
        .iter()
        .map(|field| FieldSummary { heat: None, ..FieldSummary::of(field, context.runtime.clock.now()) })
        .collect();
    let (url, ref_name) = (context.target().location.to_string(), &context.target().ref_name);
    let space = if arguments.reclaimable { Some(gc::scan(&context, &arguments.keep).await?.space) } else { None };
    let mut document = json!({"url": url, "ref": ref_name, "format": dataset.format(), "version": survey.version, "locked": survey.locked, "branch_notes": survey.branch_notes, "lineage": survey.lineage, "fields": fields});
    if let Some(space) = space {
        document["store_bytes"] = space.store_bytes.into();
        document["live_bytes"] = space.live_bytes.into();
        document["reclaimable_bytes"] = space.reclaimable_bytes.into();
        document["trash_bytes"] = space.trash_bytes.into();
    }
    output::report(context.json, &document, || {
        let heading = format!("{url} ({}), Ref {ref_name}\nversion {}\n", dataset.format(), survey.version);
        let lineage = survey.lineage.map(|lineage| {
            format!("lineage {:.1}% of {}\n", 100.0 * lineage.share_of(lineage.used), bytes(lineage.limit))
        });
        let reclaimable = space.map(|space| {
            let [store, live, reclaimable] = [space.store_bytes, space.live_bytes, space.reclaimable_bytes].map(bytes);
            format!("store {store}, live {live}, reclaimable {reclaimable}\n")
        });
        heading
            + &lineage.unwrap_or_default()
            + &reclaimable.unwrap_or_default()
            + &survey.locked.map(|reason| format!("locked: {reason}\n")).unwrap_or_default()
            + &survey.branch_notes.iter().map(|note| format!("held: {note}\n")).collect::<String>()
            + &fields.iter().map(|field| describe(field, survey.lineage)).collect::<String>()
    })
}

fn describe(field: &FieldSummary, lineage: Option<Lineage>) -> String {
    let mut text = format!("\n{} ({})\n", field.field, field.modality);
    if let Some(worst) = &field.worst_cell {
        let (cells, fragments) = (counted(field.cells, "cell"), counted(field.fragments, "fragment"));
        text += &format!(
            "  {cells}, {fragments}, {}; worst cell {} with {}\n",
            bytes(field.bytes),
            worst.key,
            worst.fragments
        );
        text += "  fragments     cells\n";
    } else if field.skipped.is_none() && field.refused.is_none() && field.advice.is_none() {
        text += "  empty\n";
    }
    let tallest = field.histogram.iter().map(|bar| bar.cells).max().unwrap_or(1);
    for bar in field.histogram.iter().skip_while(|bar| bar.cells == 0) {
        let range = if bar.up_to <= 2 { bar.up_to.to_string() } else { format!("{}-{}", bar.up_to / 2 + 1, bar.up_to) };
        let line = format!(
            "  {range:>9} {:>9}  {}",
            bar.cells,
            "█".repeat((bar.cells * BAR_WIDTH).div_ceil(tallest) as usize)
        );
        text += &format!("{}\n", line.trim_end());
    }
    for reading in field.readings.iter().filter(|reading| reading.value != 0.0 || reading.name.ends_with("_ratio")) {
        text += &format!("  {}: {}\n", reading.name.replace('_', " "), (reading.value * 1000.0).round() / 1000.0);
    }
    text.extend(field.advice.map(|advice| format!("  action: {advice}\n")));
    let uncuttable =
        field.uncuttable.as_ref().zip(lineage).map(|(kept, lineage)| {
            format!("{:.1}% of the limit: {}", 100.0 * lineage.share_of(kept.bytes), kept.reason)
        });
    for (label, note) in [
        ("left alone", &field.skipped),
        ("held", &field.held),
        ("lineage that cannot be cut", &uncuttable),
        ("REFUSED", &field.refused),
    ] {
        text.extend(note.iter().map(|note| format!("  {label}: {note}\n")));
    }
    text
}
