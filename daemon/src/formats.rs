//! The formats that this build knows, and finding out which one a store holds.

use std::sync::Arc;

use compactd_actors::Runtime;
use compactd_storage::{Collection, Dataset, Error, ErrorKind, Format, OpenOptions, Result, SettingsSchema, Store};

const FORMATS: &[&dyn Format] = &[
    &compactd_dreamdb::DreamDb,
    #[cfg(feature = "tonbo")]
    &compactd_tonbo::Tonbo,
    #[cfg(feature = "rfdb")]
    &compactd_rfdb::Rfdb,
];

/// The keys of the formats that this build leaves out. A config file that has them loads in every build.
const LEFT_OUT: &[SettingsSchema] = &[
    #[cfg(not(feature = "tonbo"))]
    SettingsSchema::left_out("tonbo", &["time_column", "max_sst_size", "tombstone_margin", "history_commits"]),
    #[cfg(not(feature = "rfdb"))]
    SettingsSchema::left_out("rfdb", &["level0_threshold"]),
];

/// How many names an error lists.
const SHOWN: usize = 30;

pub fn schemas() -> Vec<SettingsSchema> {
    FORMATS.iter().map(|format| format.schema()).chain(LEFT_OUT.iter().copied()).collect()
}

/// The dataset, and the schema of the format that it has turned out to have.
pub async fn open(store: &Store, options: &OpenOptions) -> Result<(Arc<dyn Dataset>, SettingsSchema)> {
    let location = store.location();
    let mut mistake = None;
    for format in FORMATS {
        match format.open(store, options).await {
            Ok(Some(dataset)) => return Ok((dataset, format.schema())),
            Ok(None) => {}
            Err(error) if error.kind() == ErrorKind::Usage => mistake = Some(error.to_string()),
            Err(error) => return Err(error),
        }
    }
    let (_, names) = detect(store).await?;
    let mistake = mistake.unwrap_or_else(|| format!("there is no Ref `{}` in {location}", options.ref_name));
    Err(Error::usage(format!("{mistake}; these exist: {}", listing(&names))))
}

/// The collection of a store, with the store's format and Refs.
pub async fn collection(store: Store, runtime: &Runtime) -> Result<(Collection, &'static dyn Format, Vec<String>)> {
    let (format, names) = detect(&store).await?;
    Ok((Collection::new(format, store, runtime.clock.clone(), runtime.entropy.clone()), format, names))
}

/// As [`refs`], but a store without a dataset is an error.
pub async fn detect(store: &Store) -> Result<(&'static dyn Format, Vec<String>)> {
    let location = store.location();
    if let Some(found) = refs(store).await.map_err(|error| error.within(location))? {
        return Ok(found);
    }
    let formats: Vec<&str> = FORMATS.iter().map(|format| format.name()).collect();
    let directories = store.directories("").await?;
    let content = if directories.is_empty() { "no directories".to_owned() } else { listing(&directories) };
    Err(Error::usage(format!("{location} holds no dataset (looked for {}); it has: {content}", formats.join(", "))))
}

/// The datasets in a store, and the format that they have.
pub async fn refs(store: &Store) -> Result<Option<(&'static dyn Format, Vec<String>)>> {
    for &format in FORMATS {
        let names = format.refs(store).await?;
        if !names.is_empty() {
            return Ok(Some((format, names)));
        }
    }
    Ok(None)
}

pub fn listing(names: &[String]) -> String {
    let more = if names.len() > SHOWN { format!(" and {} more", names.len() - SHOWN) } else { String::new() };
    names[..names.len().min(SHOWN)].join(", ") + &more
}
