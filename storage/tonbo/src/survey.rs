//! A table version as the pipeline sees it: one field with one group.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use arrow_schema::{DataType, TimeUnit};
use compactd_policy::{Fragment, Group, Span};
use compactd_storage::{Error, ErrorKind, Field, Reading, Result, Store};
use parquet::arrow::parquet_to_arrow_schema;
use parquet::file::statistics::Statistics;

use crate::codec::guard::guarded;
use crate::codec::manifest::{OWN_NAME, Sst, Stats, Table, Version, sst_key};
use crate::codec::{footer, keys};
use crate::settings::Settings;
use crate::version::content::{Listing, Stamp};

/// The host gives each key column of even the smallest file a bloom filter of this size, which a merge does not keep.
const HOST_BLOOM_BYTES: u64 = 1 << 20;
/// The manifest has no size for a sidecar.
const TOMBSTONE_BYTES: u64 = 8;

/// The range of the time column in one data file, for as long as that is the same file.
#[derive(Clone)]
pub struct TimeSpan {
    entry: Sst,
    stamp: Option<Stamp>,
    /// `None` if it has only tombstones, or cannot be read.
    span: Option<Span>,
}

/// By data path.
pub type TimeSpans = BTreeMap<String, TimeSpan>;

/// Reads the footers of the files that `known` does not have as they are now.
async fn time_spans(store: &Store, version: &Version, column: &str, known: &TimeSpans) -> Result<TimeSpans> {
    let listing = Listing::read(store).await?;
    let mut times = TimeSpans::new();
    for (_, sst) in version.all() {
        let stamp = listing.stamp(&sst_key(&sst.data_path)?);
        let span = match known.get(&sst.data_path) {
            Some(known) if known.entry == *sst && known.stamp == stamp => known.span,
            _ => match time_span(store, sst, column).await {
                // One bad file must not hide the table. The merge that meets it sets it aside by name.
                Err(error) if error.kind() == ErrorKind::Refused => None,
                Err(error) if error.kind() == ErrorKind::Unavailable && store.directory().is_some() => None,
                span => span?,
            },
        };
        times.insert(sst.data_path.clone(), TimeSpan { entry: sst.clone(), stamp, span });
    }
    Ok(times)
}

/// A merge cuts its outputs by key, so they can overlap in time however often they are merged. This shortens the
/// `times` of the `merged` SSTs so that no two of them overlap unless their `keys` do too.
fn part_times(mut times: Vec<Span>, keys: &[Span], mut merged: Vec<usize>) -> Vec<Span> {
    merged.sort_by_key(|&sst| times[sst].last);
    for (position, &sst) in merged.iter().enumerate() {
        for &earlier in &merged[..position] {
            if !keys[sst].overlaps(keys[earlier]) {
                times[sst].first = times[sst].first.max(times[earlier].last.saturating_add(1));
            }
        }
        times[sst].last = times[sst].last.max(times[sst].first);
    }
    times
}

pub async fn describe(
    store: &Store,
    table: &Table,
    version: &Version,
    settings: &Settings,
    times: &mut TimeSpans,
) -> Result<Field> {
    let ssts = || version.all().map(|(_, sst)| sst);
    let mut spans = keys::spans(ssts());
    if let Some(column) = &settings.time_column {
        *times = time_spans(store, version, column, times).await?;
        let latest = times.values().filter_map(|time| time.span).map(|span| span.last).max().unwrap_or(0);
        let of_time = |sst: &Sst| times[&sst.data_path].span.unwrap_or(Span { first: latest, last: latest });
        let merged = ssts().enumerate().filter(|(_, sst)| sst.data_path.contains(OWN_NAME));
        spans = part_times(ssts().map(of_time).collect(), &spans, merged.map(|(position, _)| position).collect());
    }

    let stats: Vec<Stats> = ssts().map(|sst| sst.stats.clone().unwrap_or_default()).collect();
    let fragment = |((sst, stats), span): ((&Sst, &Stats), Span)| {
        let mut identity = DefaultHasher::new();
        (&table.table_id, sst).hash(&mut identity);
        let padding = if sst.data_path.contains(OWN_NAME) {
            0
        } else {
            HOST_BLOOM_BYTES * table.primary_key_columns.len() as u64
        };
        let data = stats.bytes.checked_sub(padding).unwrap_or(stats.bytes);
        let size =
            data.saturating_add(stats.tombstones.saturating_mul(TOMBSTONE_BYTES)).clamp(1, settings.max_sst_size);
        Fragment { size, span, identity: identity.finish(), bytes: stats.bytes, is_held: false }
    };
    let fragments: Vec<Fragment> = ssts().zip(&stats).zip(spans).map(fragment).collect();
    let groups = Vec::from_iter((!fragments.is_empty()).then(|| Group {
        key: "ssts".to_owned(),
        fragments,
        capacity: settings.max_sst_size,
    }));
    let total =
        |count: fn(&Stats) -> u64| stats.iter().map(|stats| count(stats) as f64).fold(0.0, |sum, count| sum + count);
    Ok(Field {
        name: table.name.clone(),
        modality: format!("key={}", table.primary_key_columns.join(",")),
        kind: "table",
        cells: groups.len() as u64,
        groups: groups.into(),
        lacks_time: settings.time_column.is_none().then_some("for a table, set `time_column`"),
        readings: vec![
            Reading::new(
                "stored_rows",
                "Rows in the table's SSTs, older versions included.",
                total(|stats| stats.rows),
            ),
            Reading::new("stored_tombstones", "Tombstones that the dataset keeps.", total(|stats| stats.tombstones)),
        ],
        ..Field::default()
    })
}

/// In nanoseconds, from the file's footer.
async fn time_span(store: &Store, sst: &Sst, column: &str) -> Result<Option<Span>> {
    let key = sst_key(&sst.data_path)?;

    let len = store.len_of(&key).await?.ok_or_else(|| Error::missing(&key))?;
    let tail = store.get_range(&key, footer::tail(&key, len)?).await?;
    let footer = footer::decode(&key, &store.get_range(&key, footer::place(&key, len, &tail)?).await?)?;

    let file = footer.file_metadata();
    let schema = guarded(&key, || parquet_to_arrow_schema(file.schema_descr(), file.key_value_metadata()))?;
    let nanos_per_unit: u64 = match schema.field_with_name(column).map(|field| field.data_type()) {
        Ok(DataType::Timestamp(TimeUnit::Second, _)) => 1_000_000_000,
        Ok(DataType::Timestamp(TimeUnit::Millisecond, _) | DataType::Date64) => 1_000_000,
        Ok(DataType::Timestamp(TimeUnit::Microsecond, _)) => 1_000,
        Ok(DataType::Timestamp(TimeUnit::Nanosecond, _) | DataType::Int64 | DataType::UInt64) => 1,
        _ => {
            let names: Vec<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
            return Err(Error::usage(format!(
                "`time_column`: `{column}` is no timestamp or 64-bit integer column; the table has {}",
                names.join(", ")
            )));
        }
    };
    let chunks = footer
        .row_groups()
        .iter()
        .flat_map(|group| group.columns())
        .filter(|chunk| chunk.column_path().parts() == [column]);
    let nanos = |time: &i64| (*time.max(&0) as u64).saturating_mul(nanos_per_unit);
    let span = |statistics: &Statistics| match statistics {
        Statistics::Int64(range) => {
            Some(Span { first: nanos(range.min_opt()?), last: nanos(range.max_opt()?).max(nanos(range.min_opt()?)) })
        }
        _ => None,
    };
    Ok(chunks.filter_map(|chunk| span(chunk.statistics()?)).reduce(Span::join))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn spans<const N: usize>(ranges: [(u64, u64); N]) -> Vec<Span> {
        ranges.map(|(first, last)| Span { first, last }).to_vec()
    }

    #[test]
    fn merged_ssts_overlap_in_time_only_if_they_share_keys() {
        let times = spans([(10, 50), (10, 40), (10, 50), (10, 60), (10, 60)]);
        let keys = spans([(0, 1), (2, 3), (4, 5), (0, 5), (6, 7)]);
        let parted = part_times(times, &keys, vec![0, 1, 2, 3]);
        assert_eq!(parted, spans([(41, 50), (10, 40), (51, 51), (10, 60), (10, 60)]));
    }
}
